"""Complex linear algebra on stacks of spinor fields, and a filter for the low modes of M†M."""

from ..compiler.elements import Cell, Element
from ..compiler.trace import Value, choose, loop, when
from ..layout.grid import Grid
from .launch import kernel
from .spin import WholeSpinors, times_unit
from .stencil import Stencil, stencil_kernel
from .views import Integer, Real, Reals, Vectors


@kernel
def real_dot(grid: Grid, left: WholeSpinors, right: WholeSpinors) -> Value:
    return grid.total(grid.sites, lambda site: left[site].dot(right[site]))


@kernel
def overlaps(
    grid: Grid, out: Reals, basis: WholeSpinors, count: Integer, field: WholeSpinors
) -> None:
    """⟨basis_k, field⟩, with real and imaginary parts in turn."""
    for k in loop(0, count):
        for part, unit in enumerate([1, 1j]):

            def term(site: Value, k: Value = k, unit: complex = unit) -> Value:
                return times_unit(basis[k * grid.sites + site], unit).dot(field[site])

            total = grid.total(grid.sites, term)
            with when(grid.thread.equals(0)):
                out[2 * k + part] = total


@kernel
def combine(
    grid: Grid, out: WholeSpinors, keep: Real, basis: WholeSpinors, count: Integer, weights: Reals
) -> None:
    """out = keep · out + Σ weight_k basis_k. With a `keep` of zero, `out` is not read."""
    for site in grid.sweep(grid.sites):
        total = Cell(Element([0.0] * out.size))
        with when(keep.equals(0.0) ^ 1):
            total.set(out[site] * keep)
        for k in loop(0, count):
            term = basis[k * grid.sites + site]
            total.set(
                total.get() + term * weights[2 * k] + times_unit(term, 1j) * weights[2 * k + 1]
            )
        out[site] = total.get()


@stencil_kernel
def chebyshev_filter(
    grid: Grid,
    field: Vectors,
    other: Vectors,
    image: Vectors,
    stencil: Stencil,
    low: Real,
    high: Real,
    half_degree: Integer,
) -> None:
    """field ← T(M†M) field, where Chebyshev's T stays within ±1 from `low` to `high`."""
    count, slope, offset = stencil.count(grid), -4.0 / (high - low), (high + low) / (high - low) * 2

    def recur(older: Vectors, newer: Vectors, factor: Value | float) -> None:
        times = stencil.times(grid, newer)
        for index in grid.sweep(count):
            image[index] = times(index)
        adjoint_times = stencil.adjoint_times(grid, image)
        for index in grid.sweep(count):
            twice = adjoint_times(index) * slope + newer[index] * offset
            older[index] = twice * factor - older[index]

    for index in grid.sweep(count):
        other[index] = Element([0.0] * other.size)
    for step in loop(0, half_degree):
        recur(other, field, choose(step.equals(0), 0.5, 1.0))
        recur(field, other, 1.0)
