"""The staggered operator on given links: its hopping term, solves and gradient."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend import dirac, pointwise, solver
from ..backend.group import Field
from ..backend.lattice import Lattice, aligned_zeros
from ..errors import RunError

# Of solves that decide the Metropolis test or give a measurement, whatever the force uses.
TIGHT_TOLERANCE = 1e-11
# The solver's own residual keeps falling when rounding has stopped the true one.
_STALLED_RESIDUAL = 1e-8
LARGEST_EIGENVALUE = 16.0
# Single precision pays up to this condition number. It is used only for tolerances well below its
# own rounding, so that it cannot be what limits reversibility, and well above that of doubles.
_SINGLE_CONDITION, _SINGLE_TOLERANCES = 2e5, (1e-12, 1e-8)


class Staggered:
    """`load` the links first. Returned vectors are overwritten by the next call of their method."""

    def __init__(
        self,
        lattice: Lattice,
        boundary_signs: Sequence[int] = (1, 1, 1, -1),
        most_iterations: int = 20_000,
    ) -> None:
        self.lattice, self.most_iterations = lattice, most_iterations
        x = lattice.coordinates
        self._phases = aligned_zeros(lattice.sites, 4, x.shape[-1])
        for mu, sign in enumerate(boundary_signs):
            boundary = np.where(x[mu] == lattice.size[mu] - 1, sign, 1)
            self._phases[:, mu] = 0.5 * boundary * (-1) ** x[:mu].sum(axis=0)
        self._links = lattice.new_links()
        self._residual, self._odd = lattice.new_vectors(), lattice.new_vectors()
        self._report = np.zeros(2)
        self._solutions: list[Field] = []
        self.reserve(1)
        self._singles: list[Any] = []
        if lattice.layout.paired_neighbours is not None:
            likes = [self._odd] * 4 + [self._links]
            self._singles = [lattice.in_single_precision(like) for like in likes]

    @property
    def iterations(self) -> int:
        """Of all solves on this lattice so far."""
        return self.lattice.tape.tally

    def reserve(self, count: int) -> None:
        """Make room for this many shifts. Actions do so first: a replay needs fields that stay."""
        if count > len(self._solutions):
            self._stack, self._directions = (self.lattice.new_vectors(count) for _ in range(2))
            self._solutions = np.split(self._stack, count)

    def load(self, links: Field) -> None:
        pointwise.scale_each(self.lattice, self._links, links, self._phases, 0)
        if self._singles:
            solver.round_links(self.lattice, self._singles[-1], self._links)

    def to_odd(self, even: Field) -> Field:
        """H_oe ψ."""
        dirac.hop(self.lattice, self._odd, self._links, even, 1)
        return self._odd

    def to_even(self, odd: Field) -> Field:
        """H_eo ψ."""
        dirac.hop(self.lattice, self._residual, self._links, odd, 0)
        return self._residual

    def dot(self, left: Field, right: Field) -> float:
        return dirac.dot(self.lattice, left, right)

    def _converged(self, tolerance: float) -> bool:
        """Take the report of the last solve."""
        iterations, residual = self._report.tolist()
        self.lattice.tape.tally += int(iterations)
        return residual <= tolerance

    def _solve_mixed(self, source: Field, shift: float, tolerance: float) -> bool:
        """Whether single-precision iterations were suitable, and succeeded."""
        condition, (tightest, loosest) = 1 + LARGEST_EIGENVALUE / shift, _SINGLE_TOLERANCES
        if not (
            self._singles and condition < _SINGLE_CONDITION and tightest < tolerance <= loosest
        ):
            return False
        fields = self._solutions[0], self._residual, self._odd, self._links, source, *self._singles
        fall = min(0.1, max(3e-4, 1e-6 * condition))
        most = min(self.most_iterations, int(30 * condition**0.5))  # twice the bound for exact CG
        solver.mixed_conjugate_gradient(
            self.lattice, *fields, shift, tolerance, fall, most, self._report
        )
        return self.lattice.tape.holds(self._converged, tolerance)

    def solve(self, source: Field, shifts: Field, tolerance: float) -> list[Field]:
        """(K + shift)⁻¹ source for each of the ascending shifts. Non-finite links give NaN."""
        count = len(shifts)
        if count == 1 and self._solve_mixed(source, shifts.item(), tolerance):
            return self._solutions[:1]
        self.reserve(count)
        work = self._stack, self._directions, self._residual, self._odd
        limits = tolerance, self.most_iterations
        solver.conjugate_gradient(
            self.lattice, *work, self._links, source, shifts, count, *limits, self._report
        )
        if not self.lattice.tape.holds(self._converged, tolerance):
            if not np.isnan(residual := self._report[1]):
                raise RunError(
                    f"the solver did not converge at mass {shifts[0] ** 0.5:.4g}: the residual is "
                    f"{residual:.1e} after {self.most_iterations} iterations, and {tolerance:g} is "
                    "needed; raise md.max_iterations or the mass"
                )
            self._stack.fill(np.nan)
        return self._solutions[:count]

    def solve_tightly(self, source: Field, shifts: Field) -> list[Field]:
        """`solve`, with the true residual of the hardest system verified."""
        solutions = self.solve(source, shifts, TIGHT_TOLERANCE)
        error = self.to_even(self.to_odd(solutions[0]))
        error += source - shifts[0] * solutions[0]
        squares = self.dot(error, error), self.dot(source, source)
        if squares[0] > _STALLED_RESIDUAL**2 * squares[1]:
            raise RunError(
                f"the solver stalled at mass {shifts[0] ** 0.5:.4g}: rounding keeps the true "
                f"residual at {(squares[0] / squares[1]) ** 0.5:.1e}; raise the mass"
            )
        return solutions

    def gradient(self, out: Field, solution: Field, factor: float, accumulate: bool) -> None:
        """out = factor · (the gradient of φ†(K + shift)⁻¹φ), or out += that, given its solution."""
        odd = self.to_odd(solution)
        dirac.gradient(self.lattice, out, solution, odd, self._phases, factor, int(accumulate))
