"""The quarks of a run: their operator, their pseudofermions, and the actions of those."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

from ..actions.action import Action, Smeared
from ..actions.determinant import Determinant, determinants
from ..actions.pseudofermion import FermionAction, Pseudofermion, Term, with_extra_poles
from ..backend.layout.lattice import Lattice
from ..network.layer import Network
from ..observables.meter import Species
from ..quarks.rational import PartialFractions
from ..quarks.solver import Solver
from ..sampling.integrator import TimeScale
from ..spec.parts import QUARKS
from ..spec.quark_keys import FermionSpec, OperatorSpec
from ..spec.schema import MdSpec
from .lookup import code_of
from .model import Model

# Of the rational approximation in the force, unless md.rational_order says otherwise.
_FORCE_ERROR = 1e-7
_EXCESS = (
    "the quark operator has an eigenvalue above {:.3g}, where its rational functions end. Wider "
    "ones are used on such fields, so results stay exact, but those trajectories take longer"
)


def make_solver(lattice: Lattice, spec: OperatorSpec, most_iterations: int) -> Solver:
    assert spec.action and spec.boundary
    signs = [1 if kind == "periodic" else -1 for kind in spec.boundary]
    return Solver(code_of(QUARKS[spec.action])(lattice, signs, **spec.options()), most_iterations)


def species_of(spec: OperatorSpec) -> list[Species]:
    return list(map(Species, spec.mass or (), spec.powers))


class Fermions:
    def __init__(
        self, solver: Solver, spec: FermionSpec, smearing: Network, warn: Callable[[str], None]
    ) -> None:
        self.solver, self.operator = solver, solver.operator
        self.spec, self.smearing = spec, smearing
        warn_once = cache(warn)
        # No method: a cycle of references would keep one stage's fields alive through the next.
        self._report_excess = lambda: warn_once(_EXCESS.format(solver.operator.spectrum[1]))
        self._pseudofermions: dict[tuple[int, int, Determinant], Pseudofermion] = {}

    def pseudofermions(self, hasenbusch: Sequence[float] = ()) -> list[Pseudofermion]:
        """Actions for the same determinant share one field."""
        found = []
        for number, species in enumerate(species_of(self.spec)):
            factors = determinants(species.mass, species.power, self.operator.spectrum, hasenbusch)
            for index, factor in enumerate(factors):
                if (key := (number, index, factor)) not in self._pseudofermions:
                    self._pseudofermions[key] = Pseudofermion(
                        self.solver, factor, self.spec.rational_error, number, self._report_excess
                    )
                found.append(self._pseudofermions[key])
        return found

    def _inverse(self, factor: Determinant, order: int | None) -> PartialFractions:
        """Order 0 is the Metropolis test's accuracy, and None what a force needs."""
        error = _FORCE_ERROR if order is None else self.spec.rational_error
        return factor.fractions(-factor.power, error, order or None)

    def _action(self, fields: Sequence[Pseudofermion], md: MdSpec) -> Action:
        terms = [Term(f, None, self._inverse(f.determinant, md.rational_order)) for f in fields]
        return Smeared(FermionAction(self.solver, terms, md.tolerance), self.smearing)

    def target_scales(self, md: MdSpec) -> list[TimeScale]:
        fields = self.pseudofermions(md.hasenbusch)
        groups = [(fields, md.steps)]
        if md.hasenbusch and md.hasenbusch_substeps > 1:
            groups = [
                ([f for f in fields if f.determinant.heavier], md.steps),
                ([f for f in fields if not f.determinant.heavier], md.hasenbusch_substeps),
            ]
        return [TimeScale(self._action(fs, md), steps) for fs, steps in groups if fs]

    def effective_scales(self, md: MdSpec, model: Model) -> list[TimeScale]:
        spec, solver, terms = model.spec, model.solver or self.solver, []
        assert spec.mass
        for field in self.pseudofermions():
            mass = spec.mass[field.species]
            factor = replace(field.determinant, mass=mass, spectrum=solver.operator.spectrum)
            fractions = self._inverse(factor, spec.rational_order or md.rational_order)
            term = Term(field, fractions, fractions, mass=mass)
            terms.append(with_extra_poles(term, spec.extra_masses))
        action = FermionAction(solver, terms, md.tolerance, model.scale, model.mass_factors)
        return [TimeScale(Smeared(action, model.network), md.steps)]
