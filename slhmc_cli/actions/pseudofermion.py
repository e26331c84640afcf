"""Pseudofermion actions: S = c Σ φ† f(K) φ, with each f a sum of partial fractions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np
from numpy.random import Generator

from ..backend.groups.group import Field, Matrices
from ..backend.kernels.noise import draw_normal
from ..errors import SolveError
from ..network.weights import NO_SLOPES, Parameter, Slopes
from ..quarks.dirac import Quark, sites_of
from ..quarks.rational import PartialFractions
from ..quarks.solver import Solver
from .action import Action, Point
from .determinant import Determinant

_LOWEST_FLOOR = 1e-9
T = TypeVar("T")


def _within_range(
    solver: Solver, determinant: Determinant, solve: Callable[[Determinant], T]
) -> tuple[T, Determinant]:
    """`solve`, again on a wider range for as long as K has an eigenvalue beyond it.

    That range is not remembered, so the result depends on nothing but the links and φ.
    """
    while True:
        result = solve(determinant)
        if not (solver.passed_floor or solver.passed_ceiling) or (
            solver.passed_floor and determinant.spectrum[0] < _LOWEST_FLOOR
        ):
            return result, determinant
        determinant = determinant.widened(solver.passed_floor, solver.passed_ceiling)


class AuxiliaryField:
    """The φ of one species, on the sites of its `parity`."""

    # Whether it stands for one of Hasenbusch's ratios.
    is_ratio = False

    def __init__(self, operator: Quark, species: int) -> None:
        self.operator, self.species, self.parity = operator, species, operator.parities[0]
        self.field = operator.new_vectors()

    def assign(self, vectors: Matrices) -> None:
        """From those sites of an array [x, y, z, t, …]."""
        own = vectors[tuple(self.operator.lattice.coordinates[:, sites_of(self.parity)])]
        np.copyto(self.field, self.operator.pack(own))


class Pseudofermion(AuxiliaryField):
    """The field φ on even sites that stands for one determinant."""

    def __init__(
        self,
        solver: Solver,
        determinant: Determinant,
        error: float,
        species: int = 0,
        report_excess: Callable[[], None] = lambda: None,
    ) -> None:
        super().__init__(solver.operator, species)
        self.determinant, self._solver, self._error = determinant, solver, error
        self._report_excess, self.is_ratio = report_excess, determinant.heavier is not None

    def _draw_noise(self, generator: Generator, parity: int) -> None:
        draw_normal(self._solver.lattice, self.field, generator, 0.5**0.5, parity)

    def raised_to(self, power: float) -> tuple[PartialFractions, list[Field]]:
        """R^power within the error, and the solution for φ at each of its poles."""
        solver = self._solver
        if power == -1:
            exact = self.determinant.fractions(power, self._error)
            return exact, solver.solve_tightly(self.field, exact.shifts)

        def solve(wider: Determinant) -> tuple[PartialFractions, list[Field]]:
            fractions = wider.fractions(power, self._error)
            return fractions, solver.solve_tightly(self.field, fractions.shifts, *wider.bounds)

        result, needed = _within_range(solver, self.determinant, solve)
        if solver.passed_floor:
            raise SolveError(
                f"no rational function reaches the lowest eigenvalue "
                f"{solver.operator.describe(0)}{solver.operator.diagnosis()}"
            )
        if needed != self.determinant:
            self._report_excess()
        return result

    def refresh(self, generator: Generator) -> None:
        """Draw φ with weight exp(−φ† R^−power φ), on the links that the operator holds."""
        solver, determinant = self._solver, self.determinant
        solver.operator.select(self.species)
        if determinant.power == 1 and determinant.heavier is None:
            self._draw_noise(generator, solver.operator.image_parity)
            from_image = solver.adjoint_image(self.field)
            self._draw_noise(generator, parity=0)
            self.field *= determinant.mass
            self.field += from_image
            return
        self._draw_noise(generator, parity=0)
        masses = determinant.mass, determinant.heavier or 0.0
        if determinant.power == 1 and solver.apply_root(self.field, *masses):
            return
        root, solutions = self.raised_to(determinant.power / 2)
        self.field *= root.constant
        for residue, solution in zip(root.residues, solutions, strict=True):
            self.field += residue * solution


@dataclass(frozen=True)
class Term:
    """φ† f(K) φ. The force may use a cheaper f than the value: the Metropolis test corrects it."""

    pseudofermion: Pseudofermion
    # None stands for the pseudofermion's own determinant, on whatever range the links need.
    for_value: PartialFractions | None
    for_force: PartialFractions
    # For each pole, the row of the action's `scale` that multiplies it.
    rows: Any = 0
    # The mass that both fractions were made for, if the action's `mass_factors` multiply it.
    mass: float = 0.0
    # If the fractions hold only on its range: their determinant, and the term for another range.
    approximated: tuple[Determinant, Callable[[Determinant], "Term"]] | None = None

    @cached_property
    def _poles(self) -> list[tuple[float, int]]:
        residues = self.for_force.residues
        rows = np.broadcast_to(self.rows, len(residues))
        return list(zip(residues.tolist(), rows.tolist(), strict=True))

    def factors(self, scale: Parameter) -> list[float]:
        """What multiplies each pole of the force."""
        return [residue * scale.values.item(row) for residue, row in self._poles]

    @cached_property
    def local_power(self) -> float:
        """Of the operator's local determinant, which cancels in a Hasenbusch ratio."""
        determinant = self.pseudofermion.determinant
        return determinant.power if determinant.heavier is None else 0.0


def with_extra_poles(term: Term, masses: Sequence[float]) -> Term:
    """Add Σ_j c_j / (K + M_j²), with c_j in row j of the scale. All poles share one solve."""
    own = term.for_force
    shifts, residues = (
        np.append(own.shifts, np.square(masses)),
        np.append(own.residues, np.ones(len(masses))),
    )
    rows, order = (
        np.append(np.zeros(len(own.shifts), int), np.arange(len(masses)) + 1),
        np.argsort(shifts),
    )
    merged = PartialFractions(own.constant, residues[order], shifts[order])
    return replace(term, for_value=merged, for_force=merged, rows=rows[order])


class FermionAction(Action):
    def __init__(
        self,
        solver: Solver,
        terms: Sequence[Term],
        force_tolerance: float,
        scale: Parameter | None = None,
        mass_factors: Parameter | None = None,
    ) -> None:
        self.lattice, self._solver, self._operator = solver.lattice, solver, solver.operator
        self._terms, self._force_tolerance = terms, force_tolerance
        self._scale = scale or Parameter(["scale"], [1.0], frozen=True)
        # An operator that holds the masses has these among its own parameters.
        self._mass_factors = None if "mass_factors" in self._operator.parameters else mass_factors
        solver.reserve(max(len(term.for_force.shifts) for term in terms))

    def _shifts(self, term: Term, fractions: PartialFractions) -> Field:
        if not self._mass_factors:
            return fractions.shifts
        factor = self._mass_factors.values.item(term.pseudofermion.species)
        return fractions.shifts + (factor**2 - 1) * term.mass**2

    def _solve_at_poles(
        self, term: Term, field: Field, for_force: bool, *bounds: float
    ) -> tuple[Term, list[Field]]:
        if for_force:
            shifts = self._shifts(term, term.for_force)
            return term, self._solver.solve(field, shifts, self._force_tolerance, *bounds)
        assert term.for_value
        return term, self._solver.solve_tightly(field, self._shifts(term, term.for_value), *bounds)

    def _solve(self, term: Term, field: Field, for_force: bool) -> tuple[Term, list[Field]]:
        """The term on the range that these links need, and the solutions at its poles."""
        if not term.approximated:
            return self._solve_at_poles(term, field, for_force)
        usual, make = term.approximated

        def solve_for(wider: Determinant) -> tuple[Term, list[Field]]:
            own = term if wider is usual else make(wider)
            return self._solve_at_poles(own, field, for_force, *wider.bounds)

        return _within_range(self._solver, usual, solve_for)[0]

    def _add_slopes(
        self, slopes: Slopes, term: Term, factors: list[float], solutions: list[Field]
    ) -> None:
        if self._scale in slopes:
            slopes[self._scale][:, 0] += self._forms(term, term.for_force, solutions)
        if (masses := self._mass_factors) and masses in slopes:
            row, squares = term.pseudofermion.species, [self._operator.dot(x, x) for x in solutions]
            slopes[masses][row] -= 2 * masses.values[row] * term.mass**2 * np.dot(factors, squares)

    def _forms(self, term: Term, fractions: PartialFractions, solutions: list[Field]) -> Field:
        """The part of the action that each row of the scale multiplies."""
        dot, field = self._operator.dot, term.pseudofermion.field
        poles = fractions.residues * [dot(field, solution) for solution in solutions]
        forms = np.bincount(np.zeros(len(poles), int) + term.rows, poles)
        forms[0] += fractions.constant * dot(field, field)
        forms[0] += term.local_power * self._operator.local_action()
        return cast(Field, forms)

    def value(self, point: Point) -> float:
        self._operator.load_at(point.links, point.moment)
        total = 0.0
        for term in self._terms:
            phi = term.pseudofermion
            self._operator.select(phi.species)
            if term.for_value:
                term, solutions = self._solve(term, phi.field, for_force=False)
                fractions = cast(PartialFractions, term.for_value)
            else:
                fractions, solutions = phi.raised_to(-phi.determinant.power)
            total += (self._forms(term, fractions, solutions) @ self._scale.values).item()
        return total

    def gradient(self, point: Point, out: Field, slopes: Slopes = NO_SLOPES) -> None:
        operator, solver = self._operator, self._solver
        operator.load_at(point.links, point.moment)
        accumulate = False
        for term in self._terms:
            operator.select(term.pseudofermion.species)
            field = operator.taken(term.pseudofermion.field)
            term, solutions = self._solve(term, field, for_force=True)
            factors = term.factors(self._scale)
            for k, image in enumerate(solver.images(solutions)):
                # With X = (K + σ)⁻¹ φ, the change of φ† X is −2 Re ⟨M X, dM X⟩.
                operator.gradient(out, image, solutions[k], -2 * factors[k], accumulate, slopes)
                accumulate = True
            operator.add_local_gradient(term.local_power * self._scale.values.item(0), slopes)
            if slopes:
                self._add_slopes(slopes, term, factors, solutions)
        operator.finish_gradient(out, slopes)

    def refresh(self, point: Point, generator: Generator) -> None:
        self._operator.load_at(point.links, point.moment)
        for term in self._terms:
            term.pseudofermion.refresh(generator)
