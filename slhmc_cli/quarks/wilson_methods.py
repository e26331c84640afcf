"""Three methods that solve with the Wilson operator M itself.

BiCGStab and multigrid correct a solution in single precision, until its true residual is small
enough. They give up where they stall. Conjugate gradient on K names an exceptional field instead.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backend.groups.group import Field
from ..backend.kernels.batches import multiply_twisted
from ..backend.kernels.biconjugate import stabilised_biconjugate_gradient
from .effort import MIXED_WORK, SINGLE_WORK, Effort, Moment
from .multigrid import Costs, Multigrid
from .solver import TIGHT_TOLERANCE, Solver
from .spinors import apply_gamma5
from .wilson import Wilson
from .wilson_batches import Batches, TwistedSchur, flat

_NO_SHIFT = np.zeros(1)
# What one correction in single precision can gain, in digits.
_MOST_DIGITS = 5.6
# Multigrid has stalled beyond so many cycles a digit.
_MOST_CYCLES = 15
# Products with M in an iteration of BiCGStab or of conjugate gradient, with its sums.
ITERATION_WORK = 2.3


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


class WilsonMethods(Solver):
    operator: Wilson

    def __init__(
        self, operator: Wilson, effort: Effort | None = None, like: "WilsonMethods | None" = None
    ) -> None:
        super().__init__(operator, effort)
        self._shared: _Shared = like._shared if like else _Shared(Batches(self.lattice.double))
        self._batches = self._shared.batches
        self._product_weight = SINGLE_WORK if self._batches.lattice.is_single else 1

    def _count(self, iterations: int, products: float) -> None:
        self.effort.iterations += iterations
        self.effort.work += products * self._product_weight / 2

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
            allowed -= math.log10(fall) * work_a_digit / ITERATION_WORK
            most = int(min(allowed, self.effort.most_iterations)) - done
            kernel(fields.lattice, *vectors, terms, *fields.parts(work), fall, most, self._report)
            done += (iterations := int(self._report[0]))
            self._count(sources * iterations, sources * iterations * ITERATION_WORK)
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

    def _by_normal_equations(
        self, out: Field, source: Field, tolerance: float, most_work: float = math.inf
    ) -> bool:
        """M⁻¹ = γ5 M K⁻¹ γ5. Unlike K⁻¹ M†, it cannot converge by leaving out a zero mode."""
        np.copyto(out, source)
        arguments = apply_gamma5(out), _NO_SHIFT, tolerance
        if most_work == math.inf:
            super().solve(*arguments)
        elif not self.reaches(*arguments, self._iterations_worth(most_work, tolerance)):
            return False
        if tolerance <= TIGHT_TOLERANCE:
            self.verify(out, self._solutions[0], 0.0)
        apply_gamma5(self.operator.apply(out, self._solutions[0]))
        return True

    def _products_since(self, work: float) -> float:
        return (self.effort.work - work) * 2 / self._product_weight

    def _iterations_worth(self, products: float, tolerance: float) -> int:
        weight = MIXED_WORK if self._suits_single(0.0, tolerance) else 1
        weight = SINGLE_WORK if self.lattice.is_single else weight
        return int(products / ITERATION_WORK * SINGLE_WORK / weight)
