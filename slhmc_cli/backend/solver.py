"""Multi-shift conjugate gradient for (K + σ_i) x_i = b; one shift is the plain algorithm.

Every solve starts from zero. A guess from earlier steps would make the force depend on the
trajectory's past, and so spoil reversibility.
"""

from .dirac import hop_at
from .kernel import Grid, Integer, Links, Real, Reals, Vectors, kernel
from .trace import DOUBLE, Memory, Value, Variable, choose, loop, repeat_while, sqrt, when

MOST_SHIFTS = 64


@kernel
def conjugate_gradient(
    grid: Grid,
    solutions: Vectors,
    directions: Vectors,
    residual: Vectors,
    odd: Vectors,
    links: Links,
    source: Vectors,
    shifts: Reals,
    count: Integer,
    tolerance: Real,
    most_iterations: Integer,
    report: Reals,
) -> Value:
    """Returns |r| / |b| and puts the number of iterations in `report`. Shifts must ascend."""
    half, shift = grid.sites >> 1, shifts[0]
    # The residual of shift i is zeta[i] times that of the first.
    zeta, zeta_before = (Memory.on_stack(DOUBLE, MOST_SHIFTS) for _ in range(2))
    for i in loop(0, count):
        zeta[i] = zeta_before[i] = 1.0

    def start(index: Value) -> Value:
        b = residual[index] = source[index]
        for i in loop(0, count):
            solutions[i * half + index], directions[i * half + index] = b * 0.0, b
        return b.dot(b)

    source_norm = grid.total(half, start)
    goal = source_norm * tolerance * tolerance
    norm, direction_norm = Variable(source_norm), Variable(source_norm)
    alpha_before, beta_before, iterations = Variable(1.0), Variable(0.0), Variable(0)

    def half_step(index: Value) -> Value:
        result = odd[index] = hop_at(grid, links, directions, index * 2 + 1)
        return result.dot(result)

    with repeat_while(lambda: (norm.get() > goal) & (iterations.get() < most_iterations)):
        # p†Kp = |Hp|² is known halfway, so the second hop can update the residual at once.
        alpha = norm.get() / (grid.total(half, half_step) + shift * direction_norm.get())

        def update_residual(index: Value) -> Value:
            product = directions[index] * shift - hop_at(grid, links, odd, index * 2)
            r = residual[index] = residual[index] - product * alpha
            return r.dot(r)

        new_norm = grid.total(half, update_residual)
        beta = new_norm / norm.get()

        def update_direction(index: Value) -> Value:
            p = directions[index]
            solutions[index] = solutions[index] + p * alpha
            p = directions[index] = residual[index] + p * beta
            return p.dot(p)

        direction_norm.set(grid.total(half, update_direction))
        for i in loop(1, count):
            with when(zeta[i] * zeta[i] * norm.get() > goal):
                memory = alpha * beta_before.get() / alpha_before.get()
                ratio = 1.0 / (
                    1.0 + alpha * (shifts[i] - shift) + memory * (1.0 - zeta[i] / zeta_before[i])
                )
                zeta_before[i], zeta[i] = zeta[i], zeta[i] * ratio
                factor = zeta[i]
                for index in grid.sweep(half):
                    slot = i * half + index
                    p = directions[slot]
                    solutions[slot] = solutions[slot] + p * (alpha * ratio)
                    directions[slot] = residual[index] * factor + p * (beta * ratio * ratio)
                # Once converged a shift stays out, even if the first residual rises again.
                zeta[i] = choose(factor * factor * new_norm > goal, factor, 0.0)
        norm.set(new_norm)
        alpha_before.set(alpha)
        beta_before.set(beta)
        iterations.add(1)
    with when(grid.thread.equals(0)):
        report[0] = iterations.get().as_real()
    return choose(source_norm.equals(0.0), 0.0, sqrt(norm.get() / source_norm))
