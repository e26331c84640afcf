"""Real matrices that mix the slices of a site, one for each chirality: [chirality, row, column]."""

from functools import partial

from ..compiler.elements import Cell, Element
from ..compiler.splicing import prefetch
from ..compiler.trace import Memory, Value, computing_in, loop, subroutine, when
from ..layout.grid import Grid
from .launch import kernel
from .spin import Spinors
from .views import Integer, Reals


def _recur(
    slices: int, size: int, adjoint: bool, out: Memory, table: Memory, column: Memory
) -> None:
    part = size // 4
    for spin in loop(0, 4):
        rows = table + ((spin >> 1) + 2 * adjoint) * (4 * slices)
        is_down = (spin >> 1) ^ int(adjoint)
        first, stride = is_down * ((slices - 1) * size) + spin * part, size - is_down * (2 * size)
        carried = Cell(Element([0.0] * part))
        for s in loop(0, slices):
            for own_column in (column, out):  # Those of the next site.
                prefetch(own_column + (spin * slices + s) * part, slices * size, part)
            carried.add(Element.load(column + (first + s * stride), part) * rows[4 * s + 3])
        for s in loop(0, slices):
            own, before = Element.load(column + (first + s * stride), part), carried.get()
            alpha, beta, delta = (rows[4 * s + k] for k in range(3))
            carried.set(own + before * delta)
            (own * alpha + before * beta).store(out + (first + s * stride))


def mix_column(out: Memory, table: Memory, column: Memory, like: Spinors, adjoint: bool) -> None:
    """Of one site: out_s = α x_s + β v_{s−1} with v_s = x_s + δ v_{s−1}, all the way round.

    `table` is [adjoint, chirality, step, 4]: α, β, δ, and the weight of x_s in the last v. The
    steps go up the slices for γ5 = +1 and down for −1, and the other way for the adjoint.
    """
    body = partial(_recur, like.per_site, like.size, adjoint)
    with computing_in(out.kind):
        subroutine(f"mix_slices_{adjoint}_{out.kind.count}", body, out, table, column)


@kernel
def mix(
    grid: Grid,
    out: Spinors,
    matrices: Reals,
    source: Spinors,
    rows: Integer,
    columns: Integer,
    accumulate: Integer,
) -> None:
    """out = matrices · source, or out += that, for each pair of sites. Zeros cost nothing."""
    half = out.size // 2
    for pair in grid.sweep(grid.sites >> 1):
        for chirality in loop(0, 2):
            for row in loop(0, rows):
                target = out.written(pair * rows + row) + chirality * half
                total = Cell(Element([0.0] * half))
                with when(accumulate > 0):
                    total.set(Element.load(target, half))
                for s in loop(0, columns):
                    weight = matrices[(chirality * rows + row) * columns + s]
                    with when(weight.equals(0.0) ^ 1):
                        term = source.memory + ((pair * columns + s) * out.size + chirality * half)
                        total.add(Element.load(term, half) * weight)
                total.get().store(target)


@kernel
def add_slice_dots(grid: Grid, out: Reals, left: Spinors, right: Spinors, slices: Integer) -> None:
    """out[s] += Re ⟨left, right⟩ on slice s."""
    for s in loop(0, slices):

        def term(pair: Value, s: Value = s) -> Value:
            return left[pair * slices + s].dot(right[pair * slices + s])

        total = grid.total(grid.sites >> 1, term)
        with when(grid.thread.equals(0)):
            out[s] = out[s] + total
