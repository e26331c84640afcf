"""Conjugate gradient for (M†M + σ) x = b, with many shifts at once.

Every solve starts from zero. A guess from earlier steps would make the force depend on the
trajectory's past, and so spoil reversibility. The kernels put the number of iterations and
|r| / |b| in `report`.

An iteration has two global sums. The forms with one get ⟨p, Ap⟩ from a recurrence, which holds
only while successive residuals are orthogonal; single precision and replaced residuals spoil that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..compiler.trace import (
    DOUBLE,
    Memory,
    Value,
    Variable,
    choose,
    loop,
    repeat_while,
    sqrt,
    when,
)
from ..layout.grid import Grid
from .stencil import Sitewise, Stencil, stencil_kernel
from .views import Integer, Real, Reals, Vectors

MOST_SHIFTS = 64


@dataclass
class System:
    """The three passes of an iteration, in the precision of its fields."""

    grid: Grid
    stencil: Stencil
    solution: Vectors
    direction: Vectors
    residual: Vectors
    image: Vectors
    shift: Value | float

    @property
    def count(self) -> Value:
        return self.stencil.count(self.grid)

    def total(self, term: Callable[[Value], Any]) -> Value:
        """Σ |term|² over a vector."""

        def square(index: Value) -> Value:
            result = term(index)
            return result.dot(result)

        return self.grid.total(self.count, square)

    def product(self, source: Vectors) -> Sitewise:
        """(M†M + σ) source, once the image holds M source."""
        adjoint_times = self.stencil.adjoint_times(self.grid, self.image)
        return lambda index: adjoint_times(index) + source[index] * self.shift

    def step(self, norm: Value) -> tuple[Value, Value]:
        """α and the new |r|². |Mp|² is known halfway, so the sweep of M† can update r."""
        times = self.stencil.times(self.grid, self.direction)

        def curvature(index: Value) -> Value:
            image = self.image[index] = times(index)
            p = self.direction[index]  # Loaded any earlier, it would crowd the stencil's registers.
            return image.dot(image) + p.dot(p) * self.shift

        alpha = norm / self.grid.total(self.count, curvature)
        product = self.product(self.direction)

        def update(index: Value) -> Any:
            r = product(index) * -alpha + self.residual[index]
            self.residual[index] = r
            return r

        return alpha, self.total(update)

    def turn(self, alpha: Value, beta: Value) -> None:
        for index in self.grid.sweep(self.count):
            p = self.direction[index]
            self.solution[index] = self.solution[index] + p * alpha
            self.direction[index] = self.residual[index] + p * beta


def finish(grid: Grid, report: Memory, iterations: Value, norm: Value, source_norm: Value) -> None:
    with when(grid.thread.equals(0)):
        report[0] = iterations.as_real()
        report[1] = choose(source_norm.equals(0.0), 0.0, sqrt(norm / source_norm))


class Recurrence:
    """The numbers that one iteration hands to the next. Shifts must ascend.

    α and β make up Lanczos' matrix T. All pivots of T − floor and of ceiling − T are positive
    unless the solve has met an eigenvalue of M†M beyond those bounds.
    """

    def __init__(
        self,
        system: System,
        source: Vectors,
        shifts: Memory,
        count: Value,
        floor: Value,
        ceiling: Value,
    ) -> None:
        self._shifts, self._count, self._stride = shifts, count, system.count
        # The residual of shift i is zeta[i] times that of the first, or zero once it has converged.
        self.zeta, self._zeta_before = (Memory.on_stack(DOUBLE, MOST_SHIFTS) for _ in range(2))
        for i in loop(0, count):
            self.zeta[i] = self._zeta_before[i] = 1.0

        def start(index: Value) -> Any:
            b = system.residual[index] = source[index]
            for i in loop(0, count):
                slot = i * self._stride + index
                system.solution[slot], system.direction[slot] = b * 0.0, b
            return b

        self.source_norm = system.total(start)
        self.norm, self._iterations = Variable(self.source_norm), Variable(0)
        self._alpha, self._beta = Variable(1.0), Variable(0.0)
        self._bounds = [
            (bound, sign, Variable(1.0), Variable(0.0))
            for bound, sign in [(floor, -1.0), (ceiling, 1)]
        ]

    def run(self, system: System, until: Value, goal: Value, most_iterations: Value) -> None:
        """Until |r|² has fallen that far. A shift whose own has reached the goal stays out."""
        norm, iterations = self.norm, self._iterations
        with repeat_while(lambda: (norm.get() > until) & (iterations.get() < most_iterations)):
            alpha, new_norm = system.step(norm.get())
            beta, coupling = new_norm / norm.get(), self._beta.get() / self._alpha.get()
            system.turn(alpha, beta)
            for bound, sign, pivot, is_passed in self._bounds:
                diagonal = (bound + system.shift - 1.0 / alpha - coupling) * sign
                pivot.set(diagonal - coupling / (self._alpha.get() * pivot.get()))
                is_passed.set(choose(pivot.get() < 0.0, 1.0, is_passed.get()))
            for i in loop(1, self._count):
                with when(self.zeta[i] > 0.0):
                    factor = self._follow(system, i, alpha, beta, coupling)
                    self.zeta[i] = choose(factor * factor * new_norm > goal, factor, 0.0)
            norm.set(new_norm)
            self._alpha.set(alpha)
            self._beta.set(beta)
            iterations.add(1)

    def _follow(self, system: System, i: Value, alpha: Value, beta: Value, coupling: Value) -> Any:
        """The iteration of another shift. Returns its new ζ."""
        zeta, memory = self.zeta[i], alpha * coupling
        growth = alpha * (self._shifts[i] - system.shift) + memory * (
            1.0 - zeta / self._zeta_before[i]
        )
        ratio = 1.0 / (1.0 + growth)
        self._zeta_before[i], factor = zeta, zeta * ratio
        for index in system.grid.sweep(system.count):
            slot = i * self._stride + index
            p = system.direction[slot]
            system.solution[slot] = system.solution[slot] + p * (alpha * ratio)
            system.direction[slot] = system.residual[index] * factor + p * (beta * ratio * ratio)
        return factor

    def finish(self, grid: Grid, report: Memory) -> None:
        """The report goes on with a 1 for each bound that was passed."""
        finish(grid, report, self._iterations.get(), self.norm.get(), self.source_norm)
        with when(grid.thread.equals(0)):
            report[2], report[3] = (is_passed.get() for *_, is_passed in self._bounds)


@stencil_kernel
def conjugate_gradient(
    grid: Grid,
    solutions: Vectors,
    directions: Vectors,
    residual: Vectors,
    image: Vectors,
    stencil: Stencil,
    source: Vectors,
    shifts: Reals,
    count: Integer,
    tolerance: Real,
    most_iterations: Integer,
    floor: Real,
    ceiling: Real,
    report: Reals,
) -> None:
    """The solutions are stacked in the order of their shifts."""
    shift = shifts[0] if stencil.is_shifted else 0.0
    system = System(grid, stencil, solutions, directions, residual, image, shift)
    recurrence = Recurrence(system, source, shifts, count, floor, ceiling)
    goal = recurrence.source_norm * tolerance * tolerance
    recurrence.run(system, goal, goal, most_iterations)
    recurrence.finish(grid, report)
