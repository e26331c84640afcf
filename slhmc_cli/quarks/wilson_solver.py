"""Solves with the Wilson operator M itself, and the choice of their method.

Each method corrects a solution in single precision, until its true residual is small enough.
BiCGStab is tried first, for as long as multigrid would take. Where either stalls, the next one
starts again, and the last is conjugate gradient on K, which names an exceptional field.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backend.groups.group import Field
from ..backend.kernels.batches import multiply_twisted
from ..backend.kernels.biconjugate import stabilised_biconjugate_gradient
from ..errors import InputError
from .effort import MIXED_WORK, SINGLE_WORK, Effort, Moment
from .multigrid import SMALLEST_VOLUME, WORTHWHILE_VOLUME, Costs, Multigrid, aggregate_volume
from .solver import TIGHT_TOLERANCE, LinearSolver, Method, Solver
from .spinors import apply_gamma5
from .timeslices import refine_on_every_slice
from .wilson import Wilson
from .wilson_batches import Batches, TwistedSchur, flat

_NO_SHIFT = np.zeros(1)
# What one correction in single precision can gain, in digits.
_MOST_DIGITS = 5.6
# Multigrid has stalled beyond so many cycles a digit.
_MOST_CYCLES = 15
# Products with M in an iteration of BiCGStab or of conjugate gradient, with its sums.
_ITERATION_WORK = 2.3
# A subspace remembers the trajectory's past, which shows in the force at the size of the tolerance.
# These keep that within what `check` allows, in double and in single precision.
_REVERSIBLE_TOLERANCES = 1e-9, 1e-6
# So many forces share a trajectory's set-up, at least.
_FORCES = 10
_EARLY_SHARE = 0.75


@dataclass(frozen=True)
class _Correction:
    """`solve` turns the `source` into the `result`, given a fall. It says if it got there."""

    source: Field
    result: Field
    solve: Callable[[float], bool]


class _Shared:
    """By the solvers of one quark in both precisions."""

    def __init__(self, batches: Batches) -> None:
        self.batches, self.costs = batches, Costs(batches.lattice)
        self.multigrid: Multigrid | None = None

    @cached_property
    def shadow(self) -> Field:
        """With a point source as its own shadow, BiCGStab would break down at once."""
        lattice = self.batches.lattice
        return self.batches.draw(lattice.zeros(lattice.sites // 2, 1, 8 * lattice.colors), 0)

    def upkeep(self, moment: Moment) -> float:
        return self.multigrid.upkeep(moment) if self.multigrid else self.costs.set_up


class WilsonSolver(Solver):
    operator: Wilson

    def __init__(
        self, operator: Wilson, effort: Effort | None = None, like: "WilsonSolver | None" = None
    ) -> None:
        super().__init__(operator, effort)
        self._shared: _Shared = like._shared if like else _Shared(Batches(self.lattice.double))
        self._batches, method = self._shared.batches, self.effort.method
        volume = aggregate_volume(self.lattice)
        if method == "multigrid" and volume < SMALLEST_VOLUME:
            raise InputError(
                'md.solver = "multigrid" needs a larger lattice, of 8⁴ or so'
                if volume
                else 'md.solver = "multigrid" needs single precision, which this CPU has only if '
                "every extent is a multiple of 4; set SLHMC_LANES=4"
            )
        self._may_coarsen = volume >= WORTHWHILE_VOLUME and method == "auto"
        is_shared = self.lattice.is_large or self._may_coarsen or method == "multigrid"
        self.batch = self._batches.width if is_shared and method != "cg" else 1
        # What BiCGStab has cost beyond multigrid's solves, for these links and this mass.
        self._excess: tuple[object, float] = None, 0.0

    def _count(self, iterations: int, products: float) -> None:
        self.effort.iterations += iterations
        weight = SINGLE_WORK if self._batches.lattice.is_single else 1
        self.effort.work += products * weight / 2

    def _residual_of(self, out: Field, source: Field, solution: Field, twist: float = 0.0) -> Field:
        operator = self.operator
        multiply_twisted(operator.stencil)(self.lattice, out, solution, *operator.fields, twist)
        return np.subtract(source, out, out=out)

    def _correct(
        self,
        solutions: Sequence[Field],
        sources: Sequence[Field],
        tolerance: float,
        correction: _Correction,
        twist: float = 0.0,
    ) -> bool:
        """From zero. Returns whether the true residuals have reached the tolerance."""
        dot, rest, before = self.operator.dot, self._residual, math.inf
        lengths = wholes = [dot(source, source) ** 0.5 for source in sources]
        for k, (solution, source) in enumerate(zip(solutions, sources, strict=True)):
            solution.fill(0.0)
            self._batches.put(correction.source[:, k], np.divide(source, lengths[k] or 1, out=rest))
        while True:
            worst = np.max([a / (b or 1) for a, b in zip(lengths, wholes, strict=True)])
            if not tolerance < worst < before / 2:
                return bool(worst <= tolerance)
            # A batch's residual is the mean of its sources', and the worst of them must do.
            digits = math.log10(worst / tolerance * (1.1 if len(sources) == 1 else 1.5))
            passes = 1 if self.lattice.is_single else math.ceil(digits / _MOST_DIGITS)
            if not correction.solve(10 ** (-digits / passes)):
                return False
            for k, solution in enumerate(solutions):
                self._batches.get(rest, correction.result[:, k])
                solution += np.multiply(rest, lengths[k], out=rest)
            if self.lattice.is_single:  # Its true residual would be mostly rounding.
                return True
            before, lengths = worst, []
            for k, (solution, source) in enumerate(zip(solutions, sources, strict=True)):
                self._residual_of(rest, source, solution, twist)
                lengths.append(dot(rest, rest) ** 0.5)
                rest /= lengths[k] or 1
                self._batches.put(correction.source[:, k], rest)

    def _biconjugate(self, sources: int, work_a_digit: float) -> _Correction:
        fields, memory = self.operator.batch_fields(), self._batches.take(7, sources)
        *vectors, work = map(flat, memory)
        memory[5], terms = self._shared.shadow, fields.lattice.zeros(len(work))
        kernel = stabilised_biconjugate_gradient(fields.stencil(sources))
        allowed, done = 0.0, 0

        def solve(fall: float) -> bool:
            nonlocal allowed, done
            allowed -= math.log10(fall) * work_a_digit / _ITERATION_WORK
            most = int(min(allowed, self.effort.most_iterations)) - done
            kernel(fields.lattice, *vectors, terms, *fields.parts(work), fall, most, self._report)
            done += (iterations := int(self._report[0]))
            self._count(sources * iterations, sources * iterations * _ITERATION_WORK)
            return bool(self._report[1] <= fall)

        return _Correction(memory[1], memory[0], solve)

    def _coarsened(self, sources: int, twist: float = 0.0) -> _Correction:
        shared, fields = self._shared, self.operator.batch_fields(for_multigrid=True)
        multigrid = shared.multigrid = shared.multigrid or Multigrid(self._batches)
        self._count(0, multigrid.upkeep(self.operator.moment))
        multigrid.follow(fields, self.operator.moment)
        solver, work = multigrid.solver(sources)

        def solve(fall: float) -> bool:
            most = min(int(_MOST_CYCLES * (1 - math.log10(fall))), self.effort.most_iterations)
            cycles, cost = multigrid.solve(solver, TwistedSchur(fields, twist, work), fall, most)
            self._count(sources * cycles, sources * cost)
            return cycles < most

        return _Correction(solver.residual, solver.solution, solve)

    def _by_normal_equations(self, out: Field, source: Field, tolerance: float) -> None:
        """M⁻¹ = γ5 M K⁻¹ γ5. Unlike K⁻¹ M†, it cannot converge by leaving out a zero mode."""
        np.copyto(out, source)
        (solution,) = super().solve(apply_gamma5(out), _NO_SHIFT, tolerance)
        if tolerance <= TIGHT_TOLERANCE:
            self.verify(out, solution, 0.0)
        apply_gamma5(self.operator.apply(out, solution))

    def _try_biconjugate(
        self, solutions: Sequence[Field], sources: Sequence[Field], tolerance: float
    ) -> bool:
        costs, count, digits = self._shared.costs, len(sources), -math.log10(tolerance)
        if not self._may_coarsen:
            return self._correct(solutions, sources, tolerance, self._biconjugate(count, math.inf))
        case = self.operator.moment, self.operator.mass
        excess = self._excess[1] if self._excess[0] == case else 0.0
        allowed = costs.digit + (self._shared.upkeep(case[0]) - excess) / count / digits
        self._excess, before = (case, math.inf), self.effort.work
        if not allowed > 0:
            return False
        if count > 1:
            # Half of one solve shows which wins. Its digits are the quicker ones.
            trial = self._biconjugate(1, _EARLY_SHARE * allowed)
            if not self._correct(solutions[:1], sources[:1], tolerance**0.5, trial):
                return False
            allowed *= 2
        if not self._correct(solutions, sources, tolerance, self._biconjugate(count, allowed)):
            return False
        spent = (self.effort.work - before) * 2 / SINGLE_WORK
        self._excess = case, excess + max(0.0, spent - costs.digit * digits * count)
        return True

    def invert(self, sources: Sequence[Field], tolerance: float) -> list[Field]:
        """M⁻¹ source for each of them, in new memory."""
        count, method = len(sources), self.effort.method
        if 1 < count != self.batch:
            step = self.batch if count > self.batch else 1
            parts = (sources[start : start + step] for start in range(0, count, step))
            return [solution for part in parts for solution in self.invert(part, tolerance)]
        solutions = [self.operator.new_vectors() for _ in sources]
        if method in ("auto", "bicgstab") and self._try_biconjugate(solutions, sources, tolerance):
            return solutions
        is_possible = self._may_coarsen or method == "multigrid"
        if is_possible and self._correct(solutions, sources, tolerance, self._coarsened(count)):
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

    def _in_two_steps(self, source: Field, shift: float, tolerance: float) -> bool:
        """K + μ² = γ5 (M − i μ γ5) γ5 (M + i μ γ5)."""
        tolerance = min(tolerance, _REVERSIBLE_TOLERANCES[self.lattice.is_single])
        solution, between, twist = self._solutions[0], self._image, shift**0.5
        np.copyto(solution, source)
        for out, given, own in [(between, solution, -twist), (solution, between, twist)]:
            method = self._coarsened(1, own)
            if not self._correct([out], [apply_gamma5(given)], tolerance, method, own):
                return False
        self._report[2:], self._holds_image = 0.0, False
        return True

    def _affordable_iterations(self, tolerance: float, is_shared: bool) -> int:
        """Those of conjugate gradient that cost as much as multigrid would."""
        costs, upkeep = self._shared.costs, self._shared.upkeep(self.operator.moment)
        if tolerance > TIGHT_TOLERANCE:
            upkeep = min(upkeep, costs.refresh + costs.set_up / _FORCES)
        digits = -math.log10(min(tolerance, _REVERSIBLE_TOLERANCES[self.lattice.is_single]))
        products = 2 * digits * costs.digit + upkeep * (not is_shared)
        weight = MIXED_WORK if self._suits_single(0.0, tolerance) else 1
        weight = SINGLE_WORK if self.lattice.is_single else weight
        return int(products / _ITERATION_WORK * SINGLE_WORK / weight)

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
            is_shared = tolerance <= TIGHT_TOLERANCE and any(choices.values())
            system = f"{self.operator.mass:.4g} {shifts.item():.4g} {tolerance:g} {is_shared}"
            if system not in choices:
                most = self._affordable_iterations(tolerance, is_shared)
                choices[system] = not self.reaches(source, shifts, tolerance, most)
                if not choices[system]:
                    return self._solutions[:1]
            is_chosen = choices[system]
        if is_chosen and self._in_two_steps(source, shifts.item(), tolerance):
            return self._solutions[:1]
        return super().solve(source, shifts, tolerance, ceiling, floor)
