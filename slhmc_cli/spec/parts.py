"""The parts that a run file can name, in one table for each kind.

A row holds what must be known without Numba: to check a run file, to estimate its memory and to
find its data. Its `code` names, as `module:name` in this package, what `assembly` calls to make
the part. `link_fields` is the memory that the part keeps, in fields of links.
"""

import re
from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass, field, replace
from typing import Any

from ..observables.column_names import GLUEBALL, HADRON, POTENTIAL
from ..quarks.coefficients import ASQTAD, HISQ_FIRST_LEVEL, HISQ_SECOND_LEVEL, PATHS
from .measure_keys import CondensateSpec, FlowSpec, IntervalSpec, OwnSpec, PionSpec, WilsonLoopsSpec
from .spectrum_keys import GlueballSpec, HadronsSpec, PotentialSpec
from .values import Parser, number


@dataclass(frozen=True)
class LayerKind:
    """By its `style`, `code` is one of these.

    "function": a function of `nn`, with its options as keywords. Its weights are named arrays.
    "formula": a function of `nn.smearing`, of the links and of rows of weights.
    "class": a `Layer`, called with its weights, its loops and, as keywords, its options.
    """

    code: str
    # For each stage, where the options make several. A function gets the options.
    link_fields: float | Callable[..., float]
    # Their names, with the values that make the layer the identity; None means one for each loop.
    weights: Mapping[str, float] | None = None
    # The keys of a layer that apply to this kind only, with their defaults.
    options: Mapping[str, Any] = field(default_factory=dict)
    # "SU(N)" or "U(N)" if it projects its output onto that; else it stays in that of its input.
    group: str | None = None
    style: str = "class"
    # The same network as an action, a predictor's features and a glueball operator, if it can.
    action_code: str = ""
    features_code: str = ""
    operator_code: str = ""
    # Whether it may have more weights than a training has samples.
    is_deep: bool = False


def _lcnn_fields(
    channels: tuple[int, ...], kernel: int, shifts: str, inputs: Sized, **_: Any
) -> float:
    """It keeps each block's input, and the way back holds the gradients of one block's shifts."""
    widths = 3 + 3 * len(inputs), *channels[:-1]
    steps = (kernel - 1) * (8 if shifts == "both" else 4)
    return (sum(widths) + (steps + 3) * max(widths)) / 4 + steps / 2 + 6


USUAL_FLOW_STEPS = 4
_NESTED = {"alpha1": 0.0, "alpha2": 0.0, "alpha3": 0.0}
_FAT = {name: float(name == "link") for name in PATHS[:5]}
LAYERS = {
    "stout": LayerKind("network.stout:Stout", 2.75),
    "ape": LayerKind("nn.smearing:ape", 4, {"w1": 1.0, "w2": 0.0}, {}, "SU(N)", "formula"),
    "hyp": LayerKind("nn.smearing:hyp", 22, _NESTED, {}, "SU(N)", "formula"),
    "nhyp": LayerKind("nn.smearing:nhyp", 22, _NESTED, {}, "U(N)", "formula"),
    "fat7": LayerKind("network.fattening:Fat7", 7, _FAT, group="U(N)"),
    "hex": LayerKind("nn.smearing:hex", 22, _NESTED, style="formula"),
    "flow": LayerKind(
        "network.stout:Flow",
        2.75,
        options={"time": 1.0, "steps": USUAL_FLOW_STEPS, "integrator": "rk3"},
    ),
    "lcnn": LayerKind(
        "nn.lcnn:layer",
        _lcnn_fields,
        options={"channels": (4, 4), "kernel": 2, "shifts": "both", "inputs": ("plaquette",)},
        style="function",
        action_code="nn.lcnn:action",
        features_code="nn.lcnn:traces",
        operator_code="nn.lcnn:operator",
        is_deep=True,
    ),
    "cask": LayerKind(
        "nn.cask:layer", lambda reach, **_: 25 + 44 * reach, options={"reach": 2}, style="function"
    ),
}
# With `spatial`, these take the place of their namesakes. The others are told of it.
_TWO_LEVELS = {"alpha1": 0.0, "alpha2": 0.0}
_FLAT = {name: weight for name, weight in _FAT.items() if name != "staple7"}
SPATIAL_LAYERS = {
    "ape": replace(LAYERS["ape"], code="nn.spatial:ape"),
    "hyp": replace(LAYERS["hyp"], code="nn.spatial:hyp", weights=_TWO_LEVELS),
    "nhyp": replace(LAYERS["nhyp"], code="nn.spatial:nhyp", weights=_TWO_LEVELS),
    "hex": replace(LAYERS["hex"], code="nn.spatial:hex", weights=_TWO_LEVELS),
    "fat7": replace(LAYERS["fat7"], code="nn.spatial:fat", weights=_FLAT, style="formula"),
}
# The networks that only a coupling layer can have. It also takes the functions among the others.
COUPLINGS = {
    "smoother": LayerKind(
        "nn.smoother:smoother",
        lambda depth, **_: 1.5 + 5 * (depth - 1),
        options={"depth": None, "harmonics": None},
        style="function",
    )
}
# These stand for a layer in a user's own file. A function's memory is checked when it is traced.
OWN_LAYER, OWN_FUNCTION = LayerKind("", 2.75), LayerKind("", 4, style="function", is_deep=True)


@dataclass(frozen=True)
class Family:
    """Kinds of one family have the same pseudofermions, so one can drive another's dynamics."""

    mass: Parser
    # A pseudofermion, in colour vectors on the even sites.
    vector_size: int
    # Smearing then shifts the spectrum, and the mass is part of the operator.
    has_spin: bool = True
    # Whether it applies its own propagator, where the others have rational functions of K.
    is_chiral: bool = False
    takes_kappa: bool = False
    # Where Hasenbusch masses are twisted ones, and so any of them is heavier: some that often do.
    twisted_masses: tuple[float, ...] = ()
    # The condition number of K, for the lightest mass.
    condition: Callable[[float], float] = lambda mass: 1e6


quark_mass = number(1e-6, 1e3)
STAGGERED = Family(quark_mass, 1, has_spin=False, condition=lambda mass: 1 + 16 / mass**2)
WILSON = Family(number(-3, 1e3), 4, takes_kappa=True, twisted_masses=(0.05, 0.15, 0.4))
# Its propagator is divided by 1 − m.
CHIRAL = Family(number(1e-6, 0.999), 8, is_chiral=True)


@dataclass(frozen=True)
class QuarkKind:
    """`code` is a `Quark`, called with the lattice, the boundary signs and its options."""

    code: str
    # How many flavours one pseudofermion stands for.
    flavors: int
    # The keys that apply to this kind only, with their defaults.
    options: Mapping[str, Any] = field(default_factory=dict)
    # Those of its `parameters` that are keys of [effective], with their usual values.
    weights: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    link_fields: float = 1.5
    family: Family = STAGGERED
    # Further keys that `code` takes, where a table has them.
    takes: tuple[str, ...] = ()
    # Those of its `parameters` that `train.sign` trains.
    sign_numbers: tuple[str, ...] = ()
    # The working memory of its solves, in spinor fields on all sites, for each slice of a wall.
    spinor_fields: float = 0
    # Whether it also works on a lattice in single precision.
    has_single: bool = True
    # The lengths of the hops of D, if SLMC can take its determinant.
    hops: tuple[int, ...] = ()
    # What an iteration costs, in those of naive staggered quarks, and a force apart from its
    # solves, in forces of the plaquette action.
    work: tuple[float, float] = 1, 0.5
    # What solves for a Dirac operator.
    solver: str = "quarks.solver:Solver"


QUARKS = {
    "staggered": QuarkKind("quarks.staggered:Staggered", flavors=4, hops=(1,)),
    "asqtad": QuarkKind(
        "quarks.improved:Asqtad",
        4,
        {"u0": 1.0},
        {"path_weights": ASQTAD},
        9,
        hops=(1, 3),
        work=(1.9, 20),
    ),
    "hisq": QuarkKind(
        "quarks.improved:Hisq",
        4,
        {"naik_epsilon": (0.0,)},
        {"first_path_weights": HISQ_FIRST_LEVEL, "path_weights": HISQ_SECOND_LEVEL},
        11,
        hops=(1, 3),
        work=(1.9, 42),
    ),
    "wilson": QuarkKind(
        "quarks.wilson:Wilson",
        2,
        {"csw": 0.0},
        link_fields=2.5,
        family=WILSON,
        takes=("mass",),
        spinor_fields=4,
        hops=(1,),
        work=(5, 1),
        solver="quarks.wilson_solver:WilsonSolver",
    ),
    "domain_wall": QuarkKind(
        "quarks.wall:DomainWall",
        2,
        {"height": 1.4, "slices": 8, "b": (1.5,), "c": (0.5,)},
        link_fields=2.5,
        family=CHIRAL,
        sign_numbers=("height", "b", "c"),
        spinor_fields=8,
        work=(7, 1),
    ),
    "overlap": QuarkKind(
        "quarks.overlap:Overlap",
        2,
        {"height": 1.4, "modes": 8},
        link_fields=4.5,
        family=CHIRAL,
        takes=("rational_error", "poles", "residues"),
        sign_numbers=("height", "poles", "residues"),
        spinor_fields=220,
        has_single=False,
        work=(7, 1),
    ),
}


@dataclass(frozen=True)
class UpdateKind:
    """`code` gives an `Update`, from the theory, its keys and the trained model, if any."""

    code: str
    # It keys the update's random numbers and locks, so it is unique and never changes.
    number: int
    # Whether it needs an [effective] table, and training.
    learned: bool = False
    # Whether it needs a trained [bias], which `code` gets last. It uses an [effective] table too.
    biased: bool = False
    # The keys of its table under [produce]: those of [md], if it has dynamics, and its own.
    has_dynamics: bool = True
    own_keys: tuple[str, ...] = ()
    link_fields: float = 0
    # Whether it needs an [slmc] table, whose trained action is then its model.
    gluonic: bool = False


# The slowest come first, since streams start in this order.
UPDATES = {
    "tempered": UpdateKind(
        "assembly.samplers:tempered",
        3,
        biased=True,
        own_keys=("bias_step", "sweeps", "overrelaxation"),
        link_fields=8,
    ),
    "biased": UpdateKind(
        "assembly.samplers:biased", 2, biased=True, own_keys=("bias_step", "sweeps"), link_fields=2
    ),
    "slhmc": UpdateKind("assembly.samplers:hybrid_monte_carlo", 1, learned=True),
    "slmc": UpdateKind(
        "assembly.samplers:self_learning",
        5,
        own_keys=("sweeps", "overrelaxation"),
        link_fields=3,
        gluonic=True,
    ),
    "transformed": UpdateKind("assembly.samplers:transformed", 6, link_fields=4),
    "hmc": UpdateKind("assembly.samplers:hybrid_monte_carlo", 0),
    "heatbath": UpdateKind(
        "assembly.samplers:heatbath", 4, has_dynamics=False, own_keys=("overrelaxation",)
    ),
}


def learned_updates() -> set[str]:
    return {name for name, kind in UPDATES.items() if kind.learned}


def biased_updates() -> set[str]:
    return {name for name, kind in UPDATES.items() if kind.biased}


@dataclass(frozen=True)
class MeasurementKind:
    """`code` is a `Meter`, and `keys` are those of its table under [measure]."""

    code: str
    keys: type[IntervalSpec] = IntervalSpec
    # A pattern for the names of its columns. Without it, none can be the target of a predictor.
    columns: str = ""
    # Whether a run that can make it does so unasked.
    by_default: bool = False
    needs_quarks: bool = False
    link_fields: float = 0


# This is the order of a history's columns and of their random numbers: add new rows at the end.
MEASUREMENTS = {
    "plaquette": MeasurementKind(
        "observables.gluonic:PlaquetteMeter", columns="plaquette", by_default=True
    ),
    "polyakov": MeasurementKind(
        "observables.gluonic:PolyakovMeter", columns="polyakov_(re|im|abs)", by_default=True
    ),
    "condensate": MeasurementKind(
        "observables.condensate:CondensateMeter",
        CondensateSpec,
        r"chiral_condensate(_\d+|_squared)?",
        by_default=True,
        needs_quarks=True,
    ),
    "pion": MeasurementKind(
        "observables.hadrons:PionMeter",
        PionSpec,
        r"(pion|axial|midpoint)(_\d+)?_t\d+",
        needs_quarks=True,
    ),
    "flow": MeasurementKind(
        "observables.flow:FlowMeter",
        FlowSpec,
        r"(energy(_temporal|_spatial)?|charge)_t\d[\d.e-]*",
        link_fields=7.75,
    ),
    "wilson_loops": MeasurementKind(
        "observables.gluonic:WilsonLoopMeter",
        WilsonLoopsSpec,
        r"wilson_loop_\d+x\d+",
        link_fields=1,
    ),
    "index": MeasurementKind(
        "observables.index:IndexMeter", columns="index", needs_quarks=True, link_fields=6
    ),
    "own": MeasurementKind("observables.own:OwnMeter", OwnSpec, r"own_\w+", link_fields=4),
    "hadrons": MeasurementKind(
        "observables.hadrons:HadronMeter", HadronsSpec, HADRON.pattern, needs_quarks=True
    ),
    "potential": MeasurementKind(
        "observables.static_quarks:PotentialMeter", PotentialSpec, POTENTIAL.pattern, link_fields=12
    ),
    "glueball": MeasurementKind(
        "observables.glueballs:GlueballMeter", GlueballSpec, GLUEBALL.pattern, link_fields=6
    ),
}


def measurement_of(column: str) -> str | None:
    """The name of the measurement that gives such a column."""
    return next((k for k, kind in MEASUREMENTS.items() if re.fullmatch(kind.columns, column)), None)
