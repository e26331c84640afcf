"""(K + σ)⁻¹ for any operator, with K = M†M. A solve that fails is an error."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache

import numpy as np

from ..backend.groups.group import Field
from ..backend.kernels.iterations import conjugate_gradient
from ..backend.kernels.mixed_iterations import mixed_conjugate_gradient, relaxed_conjugate_gradient
from ..backend.kernels.stencil import unshifted
from ..backend.layout.single_lattice import as_singles
from ..errors import SolveError
from .dirac import DiracOperator
from .effort import MIXED_WORK, SINGLE_WORK, Effort
from .linear import LinearOperator

# Of solves that decide the Metropolis test or give a measurement, whatever the force uses.
TIGHT_TOLERANCE = 1e-11
# The solver's own residual keeps falling when rounding has stopped the true one.
_STALLED_RESIDUAL = 1e-8
# Single precision pays up to this condition number. It is used only for tolerances well below its
# own rounding, so that it cannot be what limits reversibility, and well above that of doubles.
_SINGLE_CONDITION, _SINGLE_TOLERANCES = 2e5, (1e-12, 1e-8)
# With several shifts, single precision takes the residual down by the first of these, or by the
# second times the condition number. Its rounding then stays below the tolerance.
_LAST_FALLS = 1e-5, 3e-8
# In iterations: what a further shift adds to one, and what is done with each solution.
_SHIFT_WORK, _SOLUTION_WORK = 0.025, 2.0


@lru_cache(maxsize=64)
def _mixed_limits(falls: tuple[float, float], condition: float, most: int) -> tuple[float, int]:
    """The fall between true residuals, and the iterations: twice the bound for exact arithmetic."""
    return min(0.1, max(falls[0], falls[1] * condition)), min(most, int(30 * condition**0.5))


class LinearSolver:
    """Returned vectors are overwritten by the next call of their method, and by the next solve.

    The solutions lie end to end in `stack`.
    """

    def __init__(self, operator: LinearOperator, effort: Effort | None = None) -> None:
        """Solvers that are given one `effort` count together."""
        self.operator, self.lattice = operator, operator.lattice
        self.effort = effort or Effort()
        self._residual, self._image = operator.new_vectors(), operator.new_vectors()
        self._report = np.zeros(4)
        # That of a solve of which its own are steps, and which mends their rounding.
        self.outer_tolerance = math.inf
        self._solutions: list[Field] = []
        self._can_mix = self.lattice.layout.has_wide_sites and not self.lattice.is_single
        self.reserve(1)

    @property
    def passed_floor(self) -> bool:
        """Whether the last solve that was given a floor has met an eigenvalue of K below it."""
        return bool(self._report[2])

    @property
    def passed_ceiling(self) -> bool:
        """Whether the last solve that was given a ceiling has met an eigenvalue of K above it."""
        return bool(self._report[3])

    def reserve(self, count: int) -> None:
        """Make room for this many shifts."""
        if count > len(self._solutions):
            self.stack, self._directions = (self.operator.new_vectors(count) for _ in range(2))
            self._solutions = np.split(self.stack, count)
            if self._can_mix:
                directions, *rest = map(as_singles, (self._directions, self._residual, self._image))
                self._singles = directions[len(self._image) // 2 :], directions, *rest

    def image(self, source: Field) -> Field:
        """M source."""
        return self.operator.apply(self._image, source)

    def images(self, solutions: list[Field]) -> Iterable[Field]:
        """Straight after a solve: M times each of its solutions in turn."""
        # A solve in mixed precision ends on a true residual, which has left that behind.
        return [self._image] if self._holds_image else map(self.image, solutions)

    def adjoint_image(self, source: Field) -> Field:
        """M† source."""
        return self.operator.apply_adjoint(self._residual, source)

    def _converged(self, tolerance: float, weight: float, shifts: int = 1) -> bool:
        """Take the report of the last solve."""
        iterations, residual, _, _ = self._report.tolist()
        self.effort.iterations += int(iterations)
        work = iterations * (1 + _SHIFT_WORK * (shifts - 1)) + _SOLUTION_WORK * shifts
        self.effort.work += work * weight * self.operator.work
        return residual <= tolerance

    def _condition(self, shift: float) -> float:
        low, high = self.operator.spectrum
        return 1 + high / (low + shift) if low + shift else math.inf

    def _suits_single(self, condition: float, tolerance: float) -> bool:
        tightest, loosest = _SINGLE_TOLERANCES
        is_tight = tightest < tolerance and min(tolerance, self.outer_tolerance) <= loosest
        return self._can_mix and is_tight and condition < _SINGLE_CONDITION

    def _solve_mixed(self, source: Field, shift: float, tolerance: float, most: int) -> bool:
        """Whether single-precision iterations were suitable, and succeeded."""
        operator = self.operator
        condition = min(self._condition(shift), operator.usual_condition)
        if not (self._suits_single(condition, tolerance) and (rounded := operator.rounded(True))):
            return False
        fall, most = _mixed_limits(rounded.falls, condition, most)
        doubles = self._solutions[0], self._residual, self._image, *operator.fields, source
        singles, limits = self._singles + rounded.fields, (shift, tolerance, fall, most)
        mixed_conjugate_gradient(operator.stencil, rounded.stencil)(
            self.lattice, *doubles, *singles, *limits, self._report
        )
        return self._converged(tolerance, MIXED_WORK) and self._report.item(0) > 0

    def _solve_shifted(
        self, source: Field, shifts: Field, tolerance: float, most: int, bounds: tuple[float, float]
    ) -> bool:
        operator, limits = self.operator, (tolerance, most, *bounds)
        work = self.stack, self._directions, self._residual, self._image, *operator.fields
        arguments = self.lattice, *work, source, shifts, len(shifts), *limits, self._report
        # The lowest eigenvalue is expected at the floor, where there is one.
        lowest = shifts.item(0) + max(bounds[0] - operator.spectrum[0], 0.0)
        condition = self._condition(lowest) if self._can_mix and len(shifts) > 1 else math.inf
        if self._suits_single(condition, tolerance) and (rounded := operator.rounded(False)):
            fall = max(_LAST_FALLS[0], _LAST_FALLS[1] * condition)
            relaxed_conjugate_gradient(operator.stencil, rounded.stencil)(
                *arguments, *self._singles, *rounded.fields, fall
            )
        else:
            stencil = operator.stencil if shifts.item(-1) else unshifted(operator.stencil)
            conjugate_gradient(stencil)(*arguments)
        return self._converged(tolerance, SINGLE_WORK if self.lattice.is_single else 1, len(shifts))

    def reaches(self, source: Field, shift: Field, tolerance: float, most: int) -> bool:
        """`solve` for one shift, which gives up after so many iterations."""
        before, most = self.effort.iterations, min(most, self.effort.most_iterations)
        self._holds_image = self._solve_mixed(source, shift.item(), tolerance, most)
        left, bounds = most + before - self.effort.iterations, (-math.inf, math.inf)
        return self._holds_image or self._solve_shifted(source, shift, tolerance, left, bounds)

    def solve(
        self,
        source: Field,
        shifts: Field,
        tolerance: float,
        ceiling: float = math.inf,
        floor: float = -math.inf,
    ) -> list[Field]:
        """(K + shift)⁻¹ source for each of the ascending shifts. Non-finite links give NaN."""
        count, most = len(shifts), self.effort.most_iterations
        may_mix = count == 1 and ceiling == math.inf and self._can_mix
        self._holds_image = may_mix and self._solve_mixed(source, shifts.item(), tolerance, most)
        if self._holds_image:
            return self._solutions[:1]
        self.reserve(count)
        if not self._solve_shifted(source, shifts, tolerance, most, (floor, ceiling)):
            if not np.isnan(residual := self._report[1]):
                raise SolveError(
                    f"the solver did not converge {self.operator.describe(shifts[0])}: the "
                    f"residual is {residual:.1e} after {self._report[0]:.0f} iterations, and "
                    f"{tolerance:g} is needed; raise md.max_iterations or the mass"
                    + self.operator.diagnosis()
                )
            self.stack.fill(np.nan)
        return self._solutions[:count]

    def solve_tightly(
        self, source: Field, shifts: Field, ceiling: float = math.inf, floor: float = -math.inf
    ) -> list[Field]:
        """`solve`, with the true residual of the hardest system verified."""
        solutions = self.solve(source, shifts, TIGHT_TOLERANCE, ceiling, floor)
        self.verify(source, solutions[0], shifts[0])
        return solutions

    def verify(self, source: Field, solution: Field, shift: float) -> None:
        error = self.adjoint_image(self.image(solution))
        error -= source - shift * solution
        squares = self.operator.dot(error, error), self.operator.dot(source, source)
        if squares[0] > _STALLED_RESIDUAL**2 * squares[1]:
            raise SolveError(
                f"the solver stalled {self.operator.describe(shift)}: rounding keeps the true "
                f"residual at {(squares[0] / squares[1]) ** 0.5:.1e}; raise the mass"
                + self.operator.diagnosis()
            )

    def solve_one(self, source: Field, shift: Field) -> Field:
        """Tightly."""
        return self.solve_tightly(source, shift)[0]


# How a propagator's systems are solved, such as by `LinearSolver.solve_one`.
Method = Callable[[LinearSolver, Field, Field], Field]


class Solver(LinearSolver):
    operator: DiracOperator

    def __init__(
        self, operator: DiracOperator, effort: Effort | None = None, like: "Solver | None" = None
    ) -> None:
        """It may share memory with one that it is `like`: its quark's in another precision."""
        super().__init__(operator, effort)

    def apply_root(self, field: Field, mass: float, heavier: float) -> bool:
        """field ← B field with B B† = (K + mass²) / (K + heavier²), if one solve can do that."""
        return False

    def propagator(
        self,
        mass: float,
        source: Field,
        parity: int | None = 0,
        method: Method = LinearSolver.solve_one,
    ) -> Iterator[tuple[float, Field]]:
        """The operator's `propagator`."""
        return self.operator.propagator(mass, source, self._inverse(mass, method), parity or 0)

    def whole_propagator(
        self, mass: float, halves: Sequence[Field], method: Method
    ) -> Iterator[tuple[float, Field]]:
        return self.operator.whole_propagator(mass, halves, self._inverse(mass, method))

    def _inverse(self, mass: float, method: Method) -> Callable[[Field], Field]:
        shift = np.array([self.operator.shift_mass(mass) ** 2])
        return lambda source: method(self, source, shift)
