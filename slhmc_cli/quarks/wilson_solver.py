"""The choice among `wilson_methods`, by counted work, so that no clock decides it.

For a propagator, BiCGStab goes first, for as long as another method would take. In the dynamics,
conjugate gradient does. It is also the last resort.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..backend.groups.group import Field
from ..errors import InputError
from .effort import Effort
from .multigrid import SMALLEST_VOLUME, WORTHWHILE_VOLUME, aggregate_volume
from .solver import TIGHT_TOLERANCE, LinearSolver, Method
from .spinors import apply_gamma5
from .timeslices import refine_on_every_slice
from .wilson import Wilson
from .wilson_methods import ITERATION_WORK, WilsonMethods

# On fewer sites than these, multigrid and batches of sources never pay.
BATCHED_VOLUME = 2**14
# A subspace remembers the trajectory's past, which shows in the force at the size of the tolerance.
# These keep that within what `check` allows, in double and in single precision.
_REVERSIBLE_TOLERANCES = 1e-9, 1e-6
# So many forces share a trajectory's set-up, at least.
_FORCES = 10
# Where multigrid needs so much more work than is usual, conjugate gradient gets a second try.
_SURPRISE = 1.15
# Of a method's allowance, what a trial may take: its early digits are the quicker ones.
_EARLY_SHARE = 0.75
# BiCGStab wins where it needs less work a digit than this. Near the critical mass of a small or hot
# lattice it can need many times more than conjugate gradient, which is then tried too.
_PATIENCE = 12 * ITERATION_WORK


@dataclass
class _Findings:
    """What the solves for one field and mass have shown. Work is in products with M."""

    case: object
    # The effort's work before them, and the digits that they have gained together.
    work: float
    digits: float = 0.0
    biconjugate_has_lost: bool = False
    # The work a digit of conjugate gradient, once it has been tried. Infinite if multigrid won.
    normal: float | None = None


class WilsonSolver(WilsonMethods):
    def __init__(
        self, operator: Wilson, effort: Effort | None = None, like: "WilsonSolver | None" = None
    ) -> None:
        super().__init__(operator, effort, like)
        volume, method = aggregate_volume(self.lattice), self.effort.method
        if method == "multigrid" and volume < SMALLEST_VOLUME:
            raise InputError(
                'md.solver = "multigrid" needs a larger lattice, of 8⁴ or so'
                if volume
                else 'md.solver = "multigrid" needs single precision, which this CPU has only if '
                "every extent is a multiple of 4; set SLHMC_LANES=4"
            )
        is_wide = self.lattice.volume >= BATCHED_VOLUME and method != "cg"
        self._may_coarsen = is_wide and volume >= WORTHWHILE_VOLUME and method == "auto"
        shares_links = is_wide and (self.lattice.is_large or self._may_coarsen)
        self.batch = self._batches.width if shares_links or method == "multigrid" else 1
        self._found = _Findings(None, 0.0)

    def _try_biconjugate(
        self, solutions: Sequence[Field], sources: Sequence[Field], tolerance: float, allowed: float
    ) -> bool:
        """It is `allowed` so much work a digit."""
        if len(sources) > 1 and allowed < math.inf:
            # Half of one solve shows which wins.
            trial = self._biconjugate(1, _EARLY_SHARE * allowed)
            if not self._correct(solutions[:1], sources[:1], tolerance**0.5, trial):
                return False
            allowed *= 2
        method = self._biconjugate(len(sources), allowed)
        return self._correct(solutions, sources, tolerance, method)

    def _rival(self, digits: float, sources: int) -> float:
        """Multigrid's work a digit. Its set-up counts less what waiting for it has already cost."""
        if not self._may_coarsen:
            return math.inf
        found, usual = self._found, self._shared.costs.digit(sources)
        excess = max(0.0, self._products_since(found.work) - usual * found.digits)
        upkeep = max(0.0, self._shared.upkeep(self.operator.moment) - excess)
        return usual + upkeep / (digits * sources)

    def _race(self, solutions: Sequence[Field], sources: Sequence[Field], tolerance: float) -> bool:
        """Returns whether they are solved for. If not, multigrid or conjugate gradient has won."""
        found, task, digits = self._found, (solutions, sources, tolerance), -math.log10(tolerance)
        if found.normal is None:
            rival = self._rival(digits, len(sources))
            if self._try_biconjugate(*task, min(rival, _PATIENCE)):
                return True
            before, most = self.effort.work, _EARLY_SHARE * rival * digits
            is_solved = self._by_normal_equations(solutions[0], sources[0], tolerance, most)
            found.normal = self._products_since(before) / digits if is_solved else math.inf
            if is_solved and len(sources) == 1:
                return True
        allowed = min(self._rival(digits, len(sources)), found.normal)
        if allowed > _PATIENCE and not found.biconjugate_has_lost:
            found.biconjugate_has_lost = not self._try_biconjugate(*task, allowed)
            return not found.biconjugate_has_lost
        return False

    def _solve_by_choice(
        self, solutions: Sequence[Field], sources: Sequence[Field], tolerance: float
    ) -> bool:
        if (case := (self.operator.moment, self.operator.mass)) != self._found.case:
            self._found = _Findings(case, self.effort.work)
        task, digits = (solutions, sources, tolerance), -math.log10(tolerance)
        is_solved = self._race(*task) or (
            self._rival(digits, len(sources)) < (self._found.normal or 0.0)
            and self._correct(*task, self._coarsened(len(sources)))
        )
        self._found.digits += digits * len(sources)
        return is_solved

    def invert(self, sources: Sequence[Field], tolerance: float) -> list[Field]:
        """M⁻¹ source for each of them, in new memory."""
        count, method = len(sources), self.effort.method
        if 1 < count != self.batch:
            step = self.batch if count > self.batch else 1
            parts = (sources[start : start + step] for start in range(0, count, step))
            return [solution for part in parts for solution in self.invert(part, tolerance)]
        solutions = [self.operator.new_vectors() for _ in sources]
        task = solutions, sources, tolerance
        if method == "auto" and self._solve_by_choice(*task):
            return solutions
        if method == "bicgstab" and self._try_biconjugate(*task, math.inf):
            return solutions
        if method == "multigrid" and self._correct(*task, self._coarsened(count)):
            return solutions
        for solution, source in zip(solutions, sources, strict=True):
            self._by_normal_equations(solution, source, tolerance)
        return solutions

    def propagator(
        self,
        mass: float,
        source: Field,
        parity: int | None = 0,
        method: Method = LinearSolver.solve_one,
    ) -> Iterator[tuple[float, Field]]:
        halves = self.operator.with_other_half(source, parity or 0)
        (even,) = self.invert([self.operator.reduced(halves)], TIGHT_TOLERANCE)
        return self.operator.completed(even, halves[1])

    def solve_columns(self, outs: Sequence[Field], columns: Sequence[Field]) -> None:
        """out = D⁻¹ column on all sites, accurate on every time slice. They may be the same."""
        operator = self.operator
        sources = [operator.reduced([column[0::2], column[1::2]]) for column in columns]
        solutions = self.invert(sources, TIGHT_TOLERANCE)
        refine_on_every_slice(operator, solutions, sources, self._residual_of, self.invert)
        for out, column, even in zip(outs, columns, solutions, strict=True):
            out[0::2], out[1::2] = (part for _, part in operator.completed(even, column[1::2]))

    def apply_root(self, field: Field, mass: float, heavier: float) -> bool:
        """With the Hermitian Q = γ5 M, B = (Q + i mass) / (Q + i heavier)."""
        solution = self.solve_one(field, np.array([heavier**2]))
        # B = 1 + (mass − heavier) (i Q + heavier) / (K + heavier²)
        image = apply_gamma5(self.image(solution))
        field += (mass - heavier) * heavier * solution
        field[:, 0::2] -= (mass - heavier) * image[:, 1::2]
        field[:, 1::2] += (mass - heavier) * image[:, 0::2]
        return True

    def _reversible(self, tolerance: float) -> float:
        return min(tolerance, _REVERSIBLE_TOLERANCES[self.lattice.is_single])

    def _in_two_steps(self, source: Field, shift: float, tolerance: float) -> bool:
        """K + μ² = γ5 (M − i μ γ5) γ5 (M + i μ γ5)."""
        tolerance = self._reversible(tolerance)
        solution, between, twist = self._solutions[0], self._image, shift**0.5
        np.copyto(solution, source)
        for out, given, own in [(between, solution, -twist), (solution, between, twist)]:
            method = self._coarsened(1, own)
            if not self._correct([out], [apply_gamma5(given)], tolerance, method, own):
                return False
        self._report[2:], self._holds_image = 0.0, False
        return True

    def _multigrid_wins(
        self, source: Field, shifts: Field, tolerance: float, is_shared: bool
    ) -> bool:
        """Either way, the system is then solved."""
        costs, upkeep = self._shared.costs, self._shared.upkeep(self.operator.moment)
        share = upkeep * (not is_shared)
        if tolerance > TIGHT_TOLERANCE:
            # On a time scale of its own, a force refreshes the subspace for itself alone.
            share = costs.refresh + upkeep / _FORCES

        def is_cheaper_than(work: float) -> bool:
            most = self._iterations_worth(work + share, tolerance)
            return self.reaches(source, shifts, tolerance, most)

        usual = -2 * math.log10(self._reversible(tolerance)) * costs.digit(1)
        if is_cheaper_than(usual):
            return False
        before = self.effort.work
        if not self._in_two_steps(source, shifts.item(), tolerance):
            super().solve(source, shifts, tolerance)
            return False
        if (work := self._products_since(before) - upkeep) > _SURPRISE * usual:
            solution, report = self._solutions[0].copy(), self._report.copy()
            if is_cheaper_than(work):
                return False
            self._solutions[0][:], self._report[:] = solution, report
        return True

    def solve(
        self,
        source: Field,
        shifts: Field,
        tolerance: float,
        ceiling: float = math.inf,
        floor: float = -math.inf,
    ) -> list[Field]:
        is_plain, choices = len(shifts) == 1 and ceiling == math.inf, self.effort.choices
        is_chosen = is_plain and self.effort.method == "multigrid"
        if is_plain and self._may_coarsen and self.operator.is_moving:
            # The solves at a trajectory's ends use the subspace of its forces, if those have one.
            is_force = tolerance > TIGHT_TOLERANCE
            is_shared = not is_force and any(
                is_won for system, is_won in choices.items() if system.startswith("force")
            )
            kind = "force" if is_force else "shared" if is_shared else "alone"
            system = f"{kind} {self.operator.mass:.4g} {shifts.item():.4g} {tolerance:g}"
            if system not in choices:
                choices[system] = self._multigrid_wins(source, shifts, tolerance, is_shared)
                return self._solutions[:1]
            is_chosen = choices[system]
        if is_chosen and self._in_two_steps(source, shifts.item(), tolerance):
            return self._solutions[:1]
        return super().solve(source, shifts, tolerance, ceiling, floor)
