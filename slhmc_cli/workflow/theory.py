"""The actions, networks and samplers that a run file describes."""

import importlib.util
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ..actions.action import Action, Smeared, Sum
from ..actions.fermion import (
    Determinant,
    FermionAction,
    Pseudofermion,
    Term,
    determinants,
    with_extra_poles,
)
from ..actions.gauge import GaugeAction
from ..actions.rational import PartialFractions
from ..actions.staggered import Staggered
from ..backend.lattice import Lattice
from ..errors import InputError
from ..network.ape import Ape
from ..network.layer import Layer, Network
from ..network.loops import make_loop
from ..network.nested import Hex, Hyp
from ..network.stout import Flow, Stout
from ..network.weights import Parameter, Weights
from ..sampling.hmc import HybridMonteCarlo
from ..sampling.integrator import Integrator, TimeScale
from ..spec.memory import chain_bytes, require_memory
from ..spec.resolve import weight_names
from ..spec.schema import EffectiveSpec, LayerSpec, LoopSpec, MdSpec, RunSpec

# Of the rational approximation in the force, unless md.rational_order says otherwise.
_FORCE_ERROR = 1e-7


def _layer_from_file(path: Path) -> type[Layer]:
    source = importlib.util.spec_from_file_location(f"slhmc_layer_{path.stem}", path)
    assert source and source.loader
    module = importlib.util.module_from_spec(source)
    try:
        source.loader.exec_module(module)
    except Exception as error:
        raise InputError(f"cannot load the layer in {path}: {error!r}") from None
    classes = [item for item in vars(module).values() if isinstance(item, type)]
    found = [c for c in classes if issubclass(c, Layer) and c.__module__ == module.__name__]
    if len(found) != 1:
        raise InputError(f"{path} must define exactly one subclass of Layer, not {len(found)}")
    return found[0]


def build_network(
    lattice: Lattice,
    layers: Sequence[LayerSpec],
    custom_loops: Mapping[str, LoopSpec],
    find_input: Callable[[str], Path] = Path,
) -> Network:
    custom = {name: (loop.path, loop.symmetrize) for name, loop in custom_loops.items()}

    def build(spec: LayerSpec) -> Layer:
        weights = Weights(
            lattice, weight_names(spec), spec.weights or (), spec.sharing, spec.frozen
        )
        loops = [make_loop(lattice, name, custom) for name in spec.loops or ()]
        if spec.type == "flow":
            assert spec.time and spec.steps and spec.integrator
            return Flow(weights, loops, spec.time, spec.steps, spec.integrator)
        if spec.type.endswith(".py"):
            return _layer_from_file(find_input(spec.type))(weights, loops)
        return {"stout": Stout, "ape": Ape, "hyp": Hyp, "hex": Hex}[spec.type](weights, loops)

    return Network([build(spec) for spec in layers])


class Model:
    """The trainable parts of the effective action."""

    def __init__(self, theory: "Theory", spec: EffectiveSpec) -> None:
        train = theory.spec.train
        self.spec = spec
        self.network = theory.network(spec.layers)
        self.gauge_network = theory.network(spec.gauge_layers)
        names = ["scale", *(f"mass_{mass!r}" for mass in spec.extra_masses)]
        self.scale = Parameter(names, [spec.scale, *spec.extra_scales], not (train and train.scale))
        self.beta = Parameter(["beta"], [spec.beta], frozen=not (train and train.beta))
        self.parameters: dict[str, Parameter] = {}
        for name, network in [("layer", self.network), ("gauge_layer", self.gauge_network)]:
            for index, layer in enumerate(network.layers, 1):
                self.parameters[f"{name}{index}"] = layer.weights
        self.parameters |= {"scale": self.scale, "beta": self.beta}

    def assign(self, spec: EffectiveSpec) -> None:
        """Take the numbers of a spec with the same layers."""
        for parameter, rows in zip(self.parameters.values(), spec.numbers(), strict=True):
            parameter.values[:] = [np.resize(row, parameter.values.shape[1]) for row in rows]

    def current_spec(self) -> EffectiveSpec:
        def filled(specs: Sequence[LayerSpec], network: Network) -> tuple[LayerSpec, ...]:
            tables = (layer.weights.values.tolist() for layer in network.layers)
            return tuple(
                replace(spec, weights=tuple(tuple(row) if row[1:] else row[0] for row in rows))
                for spec, rows in zip(specs, tables, strict=True)
            )

        return replace(
            self.spec,
            scale=self.scale.values.item(0),
            extra_scales=tuple(self.scale.values[1:, 0].tolist()),
            beta=self.beta.values.item(),
            layers=filled(self.spec.layers, self.network),
            gauge_layers=filled(self.spec.gauge_layers, self.gauge_network),
        )

    def numbers(self) -> dict[str, float]:
        """What a training history shows: each trained number, but only the mean over links."""
        shown: dict[str, float] = {}
        for owner, parameter in self.parameters.items():
            for name, row in zip(parameter.names, parameter.values, strict=True):
                label = owner if name == owner else f"{owner}:{name}"
                if len(row) == 4 and not parameter.frozen:
                    shown |= {f"{label}:{a}": v for a, v in zip("xyzt", row.tolist(), strict=True)}
                elif not parameter.frozen:
                    shown[label] = float(np.mean(row))
        return shown


class Theory:
    def __init__(
        self, spec: RunSpec, threads: int = 1, find_input: Callable[[str], Path] = Path
    ) -> None:
        require_memory(chain_bytes(spec), "this lattice.size with its layers")
        self.spec, self._find_input = spec, find_input
        self.lattice = Lattice(spec.lattice.size, spec.lattice.colors, threads)
        beta = Parameter(["beta"], [spec.gauge.beta], frozen=True)
        self.gauge = GaugeAction(self.lattice, beta, spec.gauge.rectangle)
        self.smearing = self.network(spec.fermion.layers if spec.fermion else ())
        self._pseudofermions: dict[tuple[int, int, Determinant], Pseudofermion] = {}

    def network(self, layers: Sequence[LayerSpec]) -> Network:
        return build_network(self.lattice, layers, self.spec.loops, self._find_input)

    @cached_property
    def operator(self) -> Staggered:
        assert self.spec.fermion
        signs = [1 if kind == "periodic" else -1 for kind in self.spec.fermion.boundary]
        return Staggered(self.lattice, signs, self.spec.md.max_iterations)

    @property
    def iterations(self) -> int:
        """Of all solves so far."""
        return self.operator.iterations if self.spec.fermion else 0

    def pseudofermions(self, hasenbusch: Sequence[float] = ()) -> list[tuple[int, Pseudofermion]]:
        """Each with its species. Actions for the same determinant share one field."""
        fermion, found = self.spec.fermion, []
        for species, mass in enumerate(fermion.mass if fermion else ()):
            assert fermion
            for index, factor in enumerate(
                determinants(mass, fermion.flavors[species], hasenbusch)
            ):
                if (key := (species, index, factor)) not in self._pseudofermions:
                    field = Pseudofermion(self.operator, factor, fermion.rational_error)
                    self._pseudofermions[key] = field
                found.append((species, self._pseudofermions[key]))
        return found

    def _inverse(self, factor: Determinant, order: int | None) -> PartialFractions:
        """Order 0 is the Metropolis test's accuracy, and None what a force needs."""
        assert self.spec.fermion
        error = _FORCE_ERROR if order is None else self.spec.fermion.rational_error
        return factor.fractions(-factor.power, error, order or None)

    def _fermion_action(self, fields: Sequence[Pseudofermion], md: MdSpec) -> Action:
        terms = [
            Term(field, *(self._inverse(field.determinant, n) for n in (0, md.rational_order)))
            for field in fields
        ]
        return Smeared(FermionAction(self.operator, terms, md.tolerance), self.smearing)

    def target_scales(self, md: MdSpec) -> list[TimeScale]:
        fields = [field for _, field in self.pseudofermions(md.hasenbusch)]
        groups = [(fields, md.steps)]
        if md.hasenbusch and md.hasenbusch_substeps > 1:
            groups = [
                ([f for f in fields if f.determinant.heavier], md.steps),
                ([f for f in fields if not f.determinant.heavier], md.hasenbusch_substeps),
            ]
        scales = [TimeScale(self._fermion_action(fs, md), steps) for fs, steps in groups if fs]
        return [*scales, TimeScale(self.gauge, md.gauge_substeps * (1 if scales else md.steps))]

    def effective_scales(self, md: MdSpec, model: Model) -> list[TimeScale]:
        spec, terms = model.spec, []
        gauge = Smeared(
            GaugeAction(self.lattice, model.beta, spec.rectangle or 0), model.gauge_network
        )
        for species, field in self.pseudofermions():
            assert spec.mass
            factor = replace(field.determinant, mass=spec.mass[species])
            fractions = self._inverse(factor, spec.rational_order or md.rational_order)
            terms.append(with_extra_poles(Term(field, fractions, fractions), spec.extra_masses))
        if not terms:
            return [TimeScale(gauge, md.steps * md.gauge_substeps)]
        fermions = FermionAction(self.operator, terms, md.tolerance, model.scale)
        return [
            TimeScale(Smeared(fermions, model.network), md.steps),
            TimeScale(gauge, md.gauge_substeps),
        ]

    def target(self, md: MdSpec) -> Action:
        return Sum([scale.action for scale in self.target_scales(md)])

    def effective(self, md: MdSpec, model: Model) -> Action:
        return Sum([scale.action for scale in self.effective_scales(md, model)])

    def sampler(self, md: MdSpec, model: Model | None = None) -> HybridMonteCarlo:
        """SLHMC with a model, HMC without."""
        if self.spec.fermion:
            self.operator.most_iterations = md.max_iterations
        if model:
            md = replace(md, hasenbusch=())
        scales = self.effective_scales(md, model) if model else self.target_scales(md)
        return HybridMonteCarlo(self.target(md), Integrator(md.integrator, scales, md.length))
