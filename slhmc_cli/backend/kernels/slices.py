"""Real matrices that mix the slices of a site, one for each chirality: [chirality, row, column]."""

from functools import partial

from ..compiler.elements import Cell, Element
from ..compiler.trace import Memory, Value, loop, subroutine, when
from ..layout.grid import Grid
from .launch import kernel
from .spin import Spinors
from .views import Integer, Reals


def _mix_square(slices: int, size: int, out: Memory, matrices: Memory, column: Memory) -> None:
    half = size // 2
    for chirality in loop(0, 2):
        for row in loop(0, slices):
            weights, start = matrices + (chirality * slices + row) * slices, chirality * half
            total = Cell(Element.load(column + start, half) * weights[0])
            for s in loop(1, slices):
                total.add(Element.load(column + (s * size + start), half) * weights[s])
            total.get().store(out + (row * size + start))


def mix_column(out: Memory, matrices: Memory, column: Memory, like: Spinors) -> None:
    """Of one site, with square matrices."""
    body = partial(_mix_square, like.per_site, like.size)
    subroutine(f"mix_slices_{out.kind.count}", body, out, matrices, column)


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
