"""The lattice and the actions that a run file describes."""

import gc
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from ..actions.action import Action, Sum, smeared
from ..actions.bias import Bias
from ..actions.charge import NetworkCharge
from ..actions.distribution import Distribution
from ..actions.exact_quarks import ExactQuarks
from ..actions.functional import GluonicAction
from ..actions.gauge import GaugeAction
from ..actions.potential import Potential
from ..actions.pseudofermion import AuxiliaryField
from ..backend.compiler.native import compile_observers
from ..backend.layout.lattice import Lattice
from ..backend.layout.single_lattice import SingleLattice
from ..execution.context import Context
from ..network.weights import Parameter
from ..nn.tracing import Traced
from ..observables.meter import MeasuredQuarks
from ..quarks.effort import Effort
from ..sampling.heatbath import Sweeper
from ..sampling.integrator import TimeScale
from ..spec.coupling_keys import CouplingSpec
from ..spec.gauge_keys import LayerSpec, weights_prefix
from ..spec.md_keys import MdSpec
from ..spec.memory import chain_bytes
from ..spec.quark_keys import EffectiveSpec
from ..spec.schema import BiasSpec, LatticeSpec, RunSpec
from ..spec.solver_rules import memory_advice
from .capacity import require_capacity, require_whole
from .fermions import Fermions, make_fermions, species_of
from .flow_sweeps import try_flows
from .gluon_model import GluonModel
from .model import Model
from .networks import NetworkBuilder
from .own_code import load_layer
from .quarks import Quarks

AnyModel = Model | GluonModel

_TOO_FEW_SHIFTS = (
    'md.precision = "single" needs every lattice.size to be a multiple of 4 on this CPU, or '
    "SLHMC_LANES=4 in the environment. The force is computed in double precision instead"
)

# Lattice sites times N² that make a thread worth its barriers.
_WORK_PER_THREAD = 8192
# From so many sites on, fields matter more than the time that a search for garbage takes.
_WORTH_COLLECTING = 8192


def make_lattice(shape: LatticeSpec, context: Context) -> Lattice:
    """With as many threads as help, and with its compiling reported to the context."""
    ranks = context.ranks
    if shape.volume >= _WORTH_COLLECTING:
        gc.collect()  # Reference cycles would keep the fields of the stage before.
    # Ranks poll together, but one compiles a kernel for all.
    compile_observers[:] = [*[context.poll] * (ranks.size == 1), context.reporter.compiling]
    threads = context.threads_for(shape.volume // ranks.size * shape.colors**2 // _WORK_PER_THREAD)
    return Lattice(shape.size, shape.colors, threads, context.shares_cores, ranks)


def _with_gauge(
    quarks: list[TimeScale], gauge: Action, md: MdSpec, is_fixed: bool
) -> list[TimeScale]:
    return [*quarks, TimeScale(gauge, md.gauge_substeps * (1 if quarks else md.steps), is_fixed)]


def _new_effort(spec: RunSpec) -> Effort:
    return Effort(spec.md.max_iterations, spec.md.solver)


class Theory:
    def __init__(
        self,
        spec: RunSpec,
        context: Context | None = None,
        find_input: Callable[[str], Path] = Path,
        like: "Theory | None" = None,
    ) -> None:
        """With a theory that it is `like` it shares the lattice, and quarks that are the same."""
        self.spec = spec
        self.context = context or Context(threads=1)
        what = "this lattice.size with its layers" + memory_advice(spec)
        require_capacity(spec.lattice, chain_bytes(spec), what, self.context)
        self.lattice: Lattice = like.lattice if like else make_lattice(spec.lattice, self.context)
        self._beta = Parameter(["beta"], [spec.gauge.beta], frozen=True)
        self.gauge = GaugeAction(self.lattice, self._beta, spec.gauge.rectangle)
        self.builder = NetworkBuilder(self.lattice, spec, find_input, self.context.warn_once)
        # Of the solves of all its actions.
        self.effort: Effort = like.effort if like else _new_effort(spec)
        self.fermions: Fermions | None = None
        if like and like.spec.fermion == spec.fermion:
            self.fermions = like.fermions
        elif spec.fermion:
            quarks = Quarks(self.lattice, spec.fermion, self.effort)
            smearing = self.builder.network(spec.fermion.layers, is_fixed=True)
            self.fermions = make_fermions(quarks, spec.fermion, smearing, self.context.warn_once)

    def at(self, spec: RunSpec) -> "Theory":
        """With other couplings."""
        return Theory(spec, self.context, self.builder.find_input, self)

    @cached_property
    def distribution(self) -> Distribution:
        if not self.fermions:
            return Distribution(self.gauge)
        (scale,) = self.fermions.target_scales(MdSpec().exact(), self.lattice)
        return Distribution(self.gauge, scale.action, self.pseudofermions())

    def quenched_at(self, beta: float) -> Distribution:
        coupling = Parameter(["beta"], [beta], frozen=True)
        return Distribution(GaugeAction(self.lattice, coupling, self.spec.gauge.rectangle))

    @cached_property
    def measured_quarks(self) -> MeasuredQuarks | None:
        sea, spec = self.fermions, self.spec.valence or self.spec.fermion
        if not spec:
            return None
        quarks = Quarks(self.lattice, spec, _new_effort(self.spec))
        if sea and sea.spec.operator() == spec.operator():
            quarks = sea.quarks
        if sea and sea.spec.layers == (spec.layers or ()):
            smearing = sea.smearing
        else:
            smearing = self.builder.network(spec.layers or (), is_fixed=True)
        return MeasuredQuarks(quarks.solver(self.lattice), smearing, species_of(spec), spec.signs)

    def observable(self, name: str) -> Traced:
        return self.builder.trace(name, Traced.require_observable)

    def try_functions(self) -> None:
        """Load or trace all of them, so that a mistake in one shows before any long work."""
        for key, layers in self.spec.networks().items():
            if key == "predict.layers":
                continue  # The predictor is made before all else.
            for index, layer in enumerate(layers, 1):
                if layer.is_function and not isinstance(layer, CouplingSpec):
                    job = "operator" if key.startswith("operators") else "action"
                    traced = self.builder.function(layer, job if "terms" in key else "layer")
                    self.builder.bound(layer, f"{weights_prefix(key)}{index}", traced)
                elif layer.is_own and not layer.is_function:
                    load_layer(self.builder.find_input(layer.type))
        for name in self.spec.own_observables:
            self.observable(name)
        try_flows(self.builder)

    def model(self, numbers: EffectiveSpec | None = None) -> Model:
        """The layers are those of the run file; only their numbers may come from elsewhere."""
        effective = self.spec.effective
        assert effective
        is_own = self.spec.has_effective_operator
        quarks = Quarks(self.lattice, effective, self.effort) if is_own else None
        model = Model(effective, self.spec.train, self.builder, quarks)
        if numbers:
            model.assign(numbers)
        return model

    def model_of(self, table: str, numbers: Any = None) -> AnyModel:
        """The same for [effective] or [slmc]."""
        if table == "effective":
            return self.model(numbers)
        assert self.spec.slmc
        model = GluonModel(self.spec.slmc, self.builder)
        if numbers:
            model.assign(numbers)
        return model

    @cached_property
    def exact_target(self) -> Action:
        """With the determinant itself in place of pseudofermions. It has no force."""
        require_whole(self.context)
        assert self.fermions
        spec, operator, smearing = (
            self.fermions.spec,
            self.fermions.operator,
            self.fermions.smearing,
        )
        species = list(zip(spec.mass, spec.powers, strict=True))
        quarks = ExactQuarks(operator, spec.kind.hops, smearing, species, self.context.poll)
        return Sum([self.gauge, quarks])

    def charge(self, layers: Sequence[LayerSpec], scale: float | None = None) -> NetworkCharge:
        return NetworkCharge(
            self.lattice, self.builder.network(layers), Parameter(["scale"], [scale or 1])
        )

    def bias(self, numbers: BiasSpec) -> Bias:
        assert numbers.peak
        potential = Potential(numbers.charge, numbers.peak, numbers.heights)
        return Bias(self.charge(numbers.layers, numbers.scale), potential)

    @cached_property
    def sweeper(self) -> Sweeper:
        return Sweeper(self.lattice, self.spec.gauge.beta, self.spec.gauge.rectangle)

    @property
    def iterations(self) -> int:
        """Of all solves so far."""
        return self.effort.iterations

    def slowest(self, seconds: float) -> float:
        """The longest of the ranks' times, so that all draw the same conclusions from it."""
        return self.lattice.ranks.largest(seconds)

    def pseudofermions(self, hasenbusch: Sequence[float] = ()) -> Sequence[AuxiliaryField]:
        return self.fermions.pseudofermions(hasenbusch) if self.fermions else []

    @cached_property
    def fast_lattice(self) -> Lattice:
        """In single precision, if its extents allow that."""
        return SingleLattice(self.lattice) if self.lattice.layout.has_wide_sites else self.lattice

    def force_lattice(self, md: MdSpec) -> Lattice:
        if md.precision != "single":
            return self.lattice
        if not self.fast_lattice.is_single:
            self.context.warn_once(_TOO_FEW_SHIFTS)
        return self.fast_lattice

    def target_scales(self, md: MdSpec) -> list[TimeScale]:
        """Those in single precision are good for their gradients only."""
        lattice = self.force_lattice(md)
        quarks = self.fermions.target_scales(md, lattice) if self.fermions else []
        gauge = GaugeAction(lattice, self._beta, self.spec.gauge.rectangle)
        return _with_gauge(quarks, gauge, md, is_fixed=True)

    def _gluonic_scales(self, md: MdSpec, model: GluonModel) -> list[TimeScale]:
        lattice = self.force_lattice(md)
        gauge = GaugeAction(lattice, self._beta, self.spec.gauge.rectangle)
        terms = [TimeScale(Sum(model.term_actions(lattice)), md.steps)] if model.terms else []
        return _with_gauge(terms, Sum([gauge, model.loop_action(lattice)]), md, is_fixed=False)

    def effective_scales(self, md: MdSpec, model: AnyModel) -> list[TimeScale]:
        if isinstance(model, GluonModel):
            return self._gluonic_scales(md, model)
        lattice = self.force_lattice(md)
        gauge = GaugeAction(lattice, model.beta, model.spec.rectangle or 0)
        quarks = self.fermions.effective_scales(md, model, lattice) if self.fermions else []
        is_fixed = model.beta.frozen and not model.spec.gauge_layers
        coarsest, *finer = _with_gauge(quarks, smeared(gauge, model.gauge_network), md, is_fixed)
        # Terms stand in for what the quarks lack, so their force is as small and as costly.
        if terms := [GluonicAction(lattice, term) for term in model.terms]:
            coarsest = TimeScale(Sum([coarsest.action, *terms]), coarsest.steps)
        return [coarsest, *finer]

    def target(self, md: MdSpec) -> Action:
        return Sum([scale.action for scale in self.target_scales(md.in_double())])

    def effective(self, md: MdSpec, model: AnyModel) -> Action:
        return Sum([scale.action for scale in self.effective_scales(md.in_double(), model)])
