"""Van der Vorst's BiCGStab for M x = b, with real coefficients; see `batches`."""

from collections.abc import Callable

from ..compiler.trace import Value, Variable, choose, larger, repeat_while, sqrt
from ..layout.grid import Grid
from .iterations import finish
from .stencil import Stencil, stencil_kernel
from .views import Integer, Lanes, Real, Reals, Vectors

# Sleijpen and van der Vorst's bound on the cosine behind ω. A smaller ω would cost digits of ρ.
_SMALLEST_COSINE = 0.7


@stencil_kernel
def stabilised_biconjugate_gradient(
    grid: Grid,
    solution: Vectors,
    residual: Vectors,
    direction: Vectors,
    image: Vectors,
    other_image: Vectors,
    shadow: Vectors,
    terms: Lanes,
    stencil: Stencil,
    tolerance: Real,
    most_iterations: Integer,
    report: Reals,
) -> None:
    """`residual` starts as the source, and `terms` has room for a number at each index.

    A breakdown ends the solve with a residual that is not a number.
    """
    count = stencil.count(grid)

    def two_totals(term: Callable[[Value], tuple[Value, Value]]) -> tuple[Value, Value]:
        def first(index: Value) -> Value:
            own, terms[index] = term(index)
            return own

        return grid.total(count, first), grid.total(count, terms.__getitem__)

    def start(index: Value) -> tuple[Value, Value]:
        r = direction[index] = residual[index]
        solution[index] = type(r)([0.0] * len(r))
        return r.dot(r), r.dot(shadow[index])

    source_norm, first_rho = two_totals(start)
    norm, rho, iterations = Variable(source_norm), Variable(first_rho), Variable(0)
    goal = source_norm * tolerance * tolerance
    with repeat_while(lambda: (norm.get() > goal) & (iterations.get() < most_iterations)):
        times = stencil.times(grid, direction)

        def along_shadow(index: Value) -> Value:
            v = image[index] = times(index)
            return v.dot(shadow[index])

        alpha = rho.get() / grid.total(count, along_shadow)

        def half_step(index: Value) -> Value:
            s = residual[index] = residual[index] - image[index] * alpha
            return s.dot(s)

        half_norm = grid.total(count, half_step)
        times_again = stencil.times(grid, residual)

        def products(index: Value) -> tuple[Value, Value]:
            t = other_image[index] = times_again(index)
            return t.dot(t), t.dot(residual[index])

        square, overlap = two_totals(products)
        square = larger(square, 1e-300)  # The half step may have been exact.
        size = larger(larger(overlap, -overlap), sqrt(square * half_norm) * _SMALLEST_COSINE)
        omega = choose(overlap < 0.0, -size, size) / square

        def full_step(index: Value) -> tuple[Value, Value]:
            s = residual[index]
            solution[index] = solution[index] + direction[index] * alpha + s * omega
            r = residual[index] = s - other_image[index] * omega
            return r.dot(r), r.dot(shadow[index])

        new_norm, new_rho = two_totals(full_step)
        beta = new_rho / rho.get() * alpha / omega
        for index in grid.sweep(count):
            direction[index] = residual[index] + (direction[index] - image[index] * omega) * beta
        norm.set(new_norm)
        rho.set(new_rho)
        iterations.add(1)
    finish(grid, report, iterations.get(), norm.get(), source_norm)
