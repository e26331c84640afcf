"""Conjugate gradients that reach a tolerance of double precision with iterations in single.

Their vectors in single precision lie in the memory of those in double: the residual and the image
in the first half of their namesakes, and each direction before its correction to the solution.
"""

from typing import Any

from ..compiler.trace import DOUBLE, Memory, Value, Variable, larger, loop, repeat_while, sqrt, when
from ..layout.grid import Grid
from .iterations import MOST_SHIFTS, Recurrence, System, finish
from .rounding import rounded, widened
from .stencil import SingleStencil, SingleVectors, Stencil, stencil_kernel
from .views import Integer, Real, Reals, Vectors


def _scaled(field: Vectors, index: Value, count: Value, length: Value) -> Any:
    return rounded(field[index] * (1.0 / length), field[index + count] * (1.0 / length))


def _add(field: Vectors, index: Value, count: Value, correction: Any, length: Value) -> None:
    for half in range(2):
        own = index + count * half
        field[own] = field[own] + widened(correction, half) * length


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
    double = System(grid, stencil, solution, solution, residual, image, shift)
    single = System(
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

    for index in grid.sweep(count):
        single_direction[index] = single_residual[index] = _scaled(source, index, count, length)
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
                _add(solution, index, count, step, length)
                correction[index] = step * 0.0
            new_norm.set(true_residual() / source_norm)
            true_norm.set(new_norm.get())
            remaining.set(0.0)
            for index in grid.sweep(count):
                single_residual[index] = _scaled(residual, index, count, length)
        single.turn(remaining.get(), new_norm.get() / norm.get())
        norm.set(new_norm.get())
        iterations.add(1)
    finish(grid, report, iterations.get(), norm.get() * source_norm, source_norm)


@stencil_kernel
def relaxed_conjugate_gradient(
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
    corrections: SingleVectors,
    single_directions: SingleVectors,
    single_residual: SingleVectors,
    single_image: SingleVectors,
    single_stencil: SingleStencil,
    last_fall: Real,
) -> None:
    """`conjugate_gradient`, with the last fall of the residual in single precision.

    Replacing the residual would mend the first shift only. But an iteration's rounding is in
    proportion to its residual, so late iterations need fewer digits, and those of all shifts.
    """
    double = System(grid, stencil, solutions, directions, residual, image, shifts[0])
    singles = corrections, single_directions, single_residual, single_image
    single = System(grid.wide(), single_stencil, *singles, shifts[0])
    recurrence, half = Recurrence(double, source, shifts, count, floor, ceiling), single.count
    goal = recurrence.source_norm * tolerance * tolerance
    recurrence.run(double, goal / (last_fall * last_fall), goal, most_iterations)

    square = larger(recurrence.norm.get(), 1e-300)
    length, is_open = sqrt(square), Memory.on_stack(DOUBLE, MOST_SHIFTS)
    for index in grid.sweep(half):
        single_residual[index] = _scaled(residual, index, half, length)
    for i in loop(0, count):
        is_open[i] = recurrence.zeta[i]
        with when(is_open[i] > 0.0):
            for index in grid.sweep(half):
                slot = i * double.count + index
                p = single_directions[slot] = _scaled(directions, slot, half, length)
                corrections[slot] = p * 0.0
    recurrence.norm.set(recurrence.norm.get() / square)
    recurrence.run(single, goal / square, goal / square, most_iterations)
    recurrence.norm.set(recurrence.norm.get() * square)
    for i in loop(0, count):
        with when(is_open[i] > 0.0):
            for index in grid.sweep(half):
                slot = i * double.count + index
                _add(solutions, slot, half, corrections[slot], length)
    recurrence.finish(grid, report)
