"""Several sources as one vector, a *batch*: those of a site lie side by side.

A solver gives all of them the same coefficients, which are real. They share the operator's
spectrum, and that is symmetric about the real axis, so coefficients of their own would gain little.
"""

from ..compiler.elements import Element
from ..compiler.trace import Value, Variable, across_lanes, loop, vector, when
from ..layout.grid import Grid
from .launch import kernel
from .spin import Spinors, times_gamma5, times_unit
from .spin_stencils import WilsonSchur
from .stencil import Stencil, stencil_kernel
from .views import Integer, Lanes, Real, Reals, Table, Vectors

_OVERRELAXATION = 1.25


@kernel
def group_dots(
    grid: Grid,
    out: Reals,
    stack: Lanes,
    count: Integer,
    field: Lanes,
    size: Integer,
    members: Table,
    groups: Integer,
    width: Integer,
) -> None:
    """out[group, k] = stack[k] · field, over the rows of this size that are in the group."""
    for group in grid.sweep(groups):
        for k in loop(0, count):
            own, sums = stack + k * groups * width * size, [Variable(vector(0.0)) for _ in range(4)]
            for member in loop(group * width, (group + 1) * width):
                start = members[member] * size
                for step in loop(0, size >> 2):
                    for j, total in enumerate(sums):
                        total.add(own[start + 4 * step + j] * field[start + 4 * step + j])
            lanes = (sums[0].get() + sums[1].get()) + (sums[2].get() + sums[3].get())
            out[group * count + k] = across_lanes(lanes, Value.__add__)


@kernel
def add_multiples(
    grid: Grid, out: Lanes, keep: Real, stack: Lanes, weights: Reals, count: Integer, size: Integer
) -> None:
    """out = keep · out + Σ weights[k] · stack[k], for fields of this size. 0 · NaN is 0 here."""
    for step in grid.sweep(size >> 3):
        own, sums = out + 8 * step, [Variable(vector(0.0)) for _ in range(8)]
        with when(keep.equals(0.0) ^ 1):
            for j, total in enumerate(sums):
                total.set(own[j] * keep)
        for k in loop(0, count):
            for j, total in enumerate(sums):
                total.add(stack[k * size + 8 * step + j] * weights[k])
        for j, total in enumerate(sums):
            own[j] = total.get()


def _twist(spinor: Element, twist: Value) -> Element:
    return times_unit(times_gamma5(spinor), 1j) * twist


@stencil_kernel
def multiply_twisted(
    grid: Grid, out: Vectors, source: Vectors, stencil: Stencil, twist: Real
) -> None:
    """out = (M + i twist γ5) source."""
    times = stencil.times(grid, source)
    for index in grid.sweep(stencil.count(grid)):
        out[index] = times(index) + _twist(source[index], twist)


@stencil_kernel
def relax(
    grid: Grid, solution: Vectors, source: Vectors, stencil: Stencil, twist: Real, steps: Integer
) -> None:
    """Gauss and Seidel's steps for (M + i twist γ5) x = source. They need no sums."""
    assert isinstance(stencil, WilsonSchur) and isinstance(solution, Spinors)
    for _ in loop(0, steps):
        hopped = stencil.twice_hopped(grid, solution)
        for index in grid.sweep(stencil.count(grid)):
            rest = hopped(index) + source[index] - _twist(solution[index], twist)
            aim = stencil.over_diagonal(index, rest)
            solution[index] = aim * _OVERRELAXATION + solution[index] * (1.0 - _OVERRELAXATION)
