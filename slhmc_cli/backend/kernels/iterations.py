"""Conjugate gradient for (M†M + σ) x = b: with many shifts at once, or one in mixed precision.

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
    larger,
    loop,
    repeat_while,
    sqrt,
    to_double,
    to_single,
    when,
)
from ..layout.grid import Grid
from .launch import kernel
from .stencil import SingleStencil, SingleVectors, Sitewise, Stencil, stencil_kernel
from .views import Integer, Links, Real, Reals, SingleLinks, Vectors

MOST_SHIFTS = 64


@dataclass
class _System:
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

        return self.grid.total(self.count, square, self.image.memory.kind)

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

        alpha = norm / self.grid.total(self.count, curvature, self.image.memory.kind)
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


def _finish(grid: Grid, report: Memory, iterations: Value, norm: Value, source_norm: Value) -> None:
    with when(grid.thread.equals(0)):
        report[0] = iterations.as_real()
        report[1] = choose(source_norm.equals(0.0), 0.0, sqrt(norm / source_norm))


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
    """Shifts must ascend. The solutions are stacked in their order.

    The report goes on with a 1 if the solve has met an eigenvalue of M†M below `floor`, and with
    one for an eigenvalue above `ceiling`. α and β make up Lanczos' matrix T, and all pivots of
    T − floor and of ceiling − T are positive unless it has.
    """
    length, shift = stencil.count(grid), shifts[0] if stencil.is_shifted else 0.0
    system = _System(grid, stencil, solutions, directions, residual, image, shift)
    # The residual of shift i is zeta[i] times that of the first.
    zeta, zeta_before = (Memory.on_stack(DOUBLE, MOST_SHIFTS) for _ in range(2))
    for i in loop(0, count):
        zeta[i] = zeta_before[i] = 1.0

    def start(index: Value) -> Any:
        b = residual[index] = source[index]
        for i in loop(0, count):
            solutions[i * length + index], directions[i * length + index] = b * 0.0, b
        return b

    source_norm = system.total(start)
    goal = source_norm * tolerance * tolerance
    norm = Variable(source_norm)
    alpha_before, beta_before, iterations = Variable(1.0), Variable(0.0), Variable(0)
    bounds = [
        (bound, sign, Variable(1.0), Variable(0.0)) for bound, sign in [(floor, -1.0), (ceiling, 1)]
    ]
    with repeat_while(lambda: (norm.get() > goal) & (iterations.get() < most_iterations)):
        alpha, new_norm = system.step(norm.get())
        beta, coupling = new_norm / norm.get(), beta_before.get() / alpha_before.get()
        system.turn(alpha, beta)
        for bound, sign, pivot, is_passed in bounds:
            diagonal = (bound + system.shift - 1.0 / alpha - coupling) * sign
            pivot.set(diagonal - coupling / (alpha_before.get() * pivot.get()))
            is_passed.set(choose(pivot.get() < 0.0, 1.0, is_passed.get()))
        for i in loop(1, count):
            with when(zeta[i] > 0.0):
                memory = alpha * coupling
                growth = alpha * (shifts[i] - system.shift) + memory * (
                    1.0 - zeta[i] / zeta_before[i]
                )
                ratio = 1.0 / (1.0 + growth)
                zeta_before[i], factor = zeta[i], zeta[i] * ratio
                for index in grid.sweep(length):
                    slot = i * length + index
                    p = directions[slot]
                    solutions[slot] = solutions[slot] + p * (alpha * ratio)
                    directions[slot] = residual[index] * factor + p * (beta * ratio * ratio)
                # Once converged a shift stays out, even if the first residual rises again.
                zeta[i] = choose(factor * factor * new_norm > goal, factor, 0.0)
        norm.set(new_norm)
        alpha_before.set(alpha)
        beta_before.set(beta)
        iterations.add(1)
    _finish(grid, report, iterations.get(), norm.get(), source_norm)
    with when(grid.thread.equals(0)):
        report[2], report[3] = (is_passed.get() for *_, is_passed in bounds)


def _joined(low: Any, high: Any) -> Any:
    return type(low)([to_single(a, b) for a, b in zip(low.parts, high.parts, strict=True)])


@kernel
def round_links(grid: Grid, out: SingleLinks, links: Links) -> None:
    count = grid.wide().sites * 4
    for link in grid.sweep(count):
        out[link] = _joined(links[link], links[link + count])


@stencil_kernel
def mixed_conjugate_gradient(
    grid: Grid,
    solution: Vectors,
    residual: Vectors,
    image: Vectors,
    stencil: Stencil,
    source: Vectors,
    correction: SingleVectors,
    single_direction: SingleVectors,
    single_residual: SingleVectors,
    single_image: SingleVectors,
    single_stencil: SingleStencil,
    shift: Real,
    tolerance: Real,
    reliable_fall: Real,
    most_iterations: Integer,
    report: Reals,
) -> None:
    """Iterates in single precision, on a source scaled to length one.

    Whenever |r| has fallen by `reliable_fall`, the correction so far is added to the solution and
    r is replaced by the true residual in double precision. The search direction is kept. Only a
    true residual ends the solve.
    """
    double = _System(grid, stencil, solution, solution, residual, image, shift)
    single = _System(
        grid.wide(),
        single_stencil,
        correction,
        single_direction,
        single_residual,
        single_image,
        shift,
    )
    count = single.count

    def start(index: Value) -> Any:
        solution[index] = source[index] * 0.0
        return source[index]

    source_norm = double.total(start)
    length = sqrt(larger(source_norm, 1e-300))

    def rounded(field: Vectors, index: Value) -> Any:
        return _joined(field[index] * (1.0 / length), field[index + count] * (1.0 / length))

    for index in grid.sweep(count):
        single_direction[index] = single_residual[index] = rounded(source, index)
        correction[index] = source[index] * 0.0
    goal, norm = tolerance * tolerance, Variable(source_norm / (length * length))
    true_norm, iterations = Variable(norm.get()), Variable(0)

    def true_residual() -> Value:
        times = stencil.times(grid, solution)
        for index in grid.sweep(double.count):
            image[index] = times(index)
        product = double.product(solution)

        def update(index: Value) -> Any:
            r = residual[index] = source[index] - product(index)
            return r

        return double.total(update)

    with repeat_while(lambda: (norm.get() > goal) & (iterations.get() < most_iterations)):
        alpha, estimate = single.step(norm.get())
        new_norm, remaining = Variable(estimate), Variable(alpha)
        threshold = larger(true_norm.get() * reliable_fall * reliable_fall, goal)
        with when((estimate > threshold) ^ 1):
            for index in grid.sweep(count):
                step = correction[index] + single_direction[index] * alpha
                for half in range(2):
                    widened = type(step)([to_double(part, half) for part in step.parts])
                    solution[index + half * count] = (
                        solution[index + half * count] + widened * length
                    )
                correction[index] = step * 0.0
            new_norm.set(true_residual() / source_norm)
            true_norm.set(new_norm.get())
            remaining.set(0.0)
            for index in grid.sweep(count):
                single_residual[index] = rounded(residual, index)
        single.turn(remaining.get(), new_norm.get() / norm.get())
        norm.set(new_norm.get())
        iterations.add(1)
    _finish(grid, report, iterations.get(), norm.get() * source_norm, source_norm)
