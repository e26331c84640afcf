"""The quarks of a run: their operator, their pseudofermions, and the actions of those."""

from collections.abc import Sequence
from dataclasses import replace

from ..actions.action import Action, Smeared
from ..actions.determinant import Determinant, determinants
from ..actions.pseudofermion import FermionAction, Pseudofermion, Term, with_extra_poles
from ..actions.rational import PartialFractions
from ..backend.layout.lattice import Lattice
from ..network.layer import Network
from ..observables.meter import MeasuredQuarks, Species
from ..quarks.dirac import DiracOperator
from ..quarks.solver import Solver
from ..sampling.integrator import TimeScale
from ..spec.parts import QUARKS
from ..spec.schema import FermionSpec, MdSpec
from .lookup import code_of
from .model import Model

# Of the rational approximation in the force, unless md.rational_order says otherwise.
_FORCE_ERROR = 1e-7


class Fermions:
    def __init__(
        self, lattice: Lattice, spec: FermionSpec, smearing: Network, most_iterations: int
    ) -> None:
        signs = [1 if kind == "periodic" else -1 for kind in spec.boundary]
        self.operator: DiracOperator = code_of(QUARKS[spec.action])(lattice, signs)
        self.solver = Solver(self.operator, most_iterations)
        self.spec, self.smearing = spec, smearing
        self._species = list(map(Species, spec.mass, spec.powers))
        self._pseudofermions: dict[tuple[int, int, Determinant], Pseudofermion] = {}

    def measured(self) -> MeasuredQuarks:
        return MeasuredQuarks(self.solver, self.smearing, self._species)

    def pseudofermions(self, hasenbusch: Sequence[float] = ()) -> list[tuple[int, Pseudofermion]]:
        """Each with its species. Actions for the same determinant share one field."""
        found = []
        for number, species in enumerate(self._species):
            factors = determinants(species.mass, species.power, self.operator.spectrum, hasenbusch)
            for index, factor in enumerate(factors):
                if (key := (number, index, factor)) not in self._pseudofermions:
                    field = Pseudofermion(self.solver, factor, self.spec.rational_error)
                    self._pseudofermions[key] = field
                found.append((number, self._pseudofermions[key]))
        return found

    def _inverse(self, factor: Determinant, order: int | None) -> PartialFractions:
        """Order 0 is the Metropolis test's accuracy, and None what a force needs."""
        error = _FORCE_ERROR if order is None else self.spec.rational_error
        return factor.fractions(-factor.power, error, order or None)

    def _action(self, fields: Sequence[Pseudofermion], md: MdSpec) -> Action:
        terms = [
            Term(field, *(self._inverse(field.determinant, n) for n in (0, md.rational_order)))
            for field in fields
        ]
        return Smeared(FermionAction(self.solver, terms, md.tolerance), self.smearing)

    def target_scales(self, md: MdSpec) -> list[TimeScale]:
        fields = [field for _, field in self.pseudofermions(md.hasenbusch)]
        groups = [(fields, md.steps)]
        if md.hasenbusch and md.hasenbusch_substeps > 1:
            groups = [
                ([f for f in fields if f.determinant.heavier], md.steps),
                ([f for f in fields if not f.determinant.heavier], md.hasenbusch_substeps),
            ]
        return [TimeScale(self._action(fs, md), steps) for fs, steps in groups if fs]

    def effective_scales(self, md: MdSpec, model: Model) -> list[TimeScale]:
        spec, terms = model.spec, []
        assert spec.mass
        for species, field in self.pseudofermions():
            factor = replace(field.determinant, mass=spec.mass[species])
            fractions = self._inverse(factor, spec.rational_order or md.rational_order)
            terms.append(with_extra_poles(Term(field, fractions, fractions), spec.extra_masses))
        action = FermionAction(self.solver, terms, md.tolerance, model.scale)
        return [TimeScale(Smeared(action, model.network), md.steps)]
