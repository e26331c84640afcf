"""Cholesky's factor of M†M within its envelope, for complex numbers or quaternions.

A *panel* is as many rows as there are lanes. It keeps its columns from the first that is not zero
up to the diagonal, since the factor fills in nothing further left. `panels` has, for each, that
first column and where its column 0 would be.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

from ..compiler.elements import Cell, Element
from ..compiler.trace import DOUBLE, I64, LANES, Memory, Value, Variable, larger, loop, sqrt, when
from ..groups.su2 import Quaternion
from ..layout.grid import Grid
from .launch import kernel
from .views import Integer, Lanes, Reals, Table


class _Complex(Element):
    def plus_product(self, left: Any, right: Any) -> "_Complex":
        (a, b), (c, d), (real, imaginary) = left.parts, right.parts, self.parts
        return _Complex([real + a * c - b * d, imaginary + a * d + b * c])

    @property
    def dagger(self) -> "_Complex":
        return _Complex([self.parts[0], -self.parts[1]])


_NUMBERS: dict[int, Any] = {2: _Complex, 4: Quaternion}


def _alone(grid: Grid) -> Iterator[Value]:
    """One thread runs the body."""
    return grid.sweep(Value(I64(1)))


def _in_lane(memory: Memory, parts: int) -> Any:
    """The number whose first part is this double."""
    return _NUMBERS[parts]([memory[part * LANES] for part in range(parts)])


def _add_square(
    grid: Grid,
    matrix: Lanes,
    images: Lanes,
    table: Table,
    work: Reals,
    sites: Integer,
    count: Integer,
    width: Integer,
    *,
    parts: int,
) -> None:
    """Add M†M. On each of its `sites`, M has `width` rows with entries in `count` columns.

    For each of these columns, in ascending order, `table` has its number, where its row of the
    result starts, and where its entries are in `images`.
    """
    kind, out, entries = _NUMBERS[parts], *(Memory(m.pointer, DOUBLE) for m in (matrix, images))
    for _ in _alone(grid):
        for site in loop(0, sites):
            own = table + site * count * 3
            for column in loop(0, count):
                for row in loop(0, width):
                    entry = _in_lane(entries + own[column * 3 + 2] + row * (parts * LANES), parts)
                    entry.store(work + (column * width + row) * parts)
            for i in loop(0, count):
                for j in loop(0, i + 1):
                    target = out + own[i * 3 + 1] + own[j * 3] * (parts * LANES)
                    total = [Variable(part) for part in _in_lane(target, parts).parts]
                    for row in loop(0, width):
                        left, right = (
                            kind.load(work + (k * width + row) * parts, parts) for k in (i, j)
                        )
                        more = kind([part.get() for part in total]).plus_product(left.dagger, right)
                        for part, value in zip(total, more.parts, strict=True):
                            part.set(value)
                    for k, part in enumerate(total):
                        target[k * LANES] = part.get()


def _factor(
    grid: Grid,
    matrix: Lanes,
    panels: Table,
    inverses: Reals,
    start: Integer,
    stop: Integer,
    *,
    parts: int,
) -> None:
    """In place, for these panels. `inverses` gets one over each diagonal entry of the factor."""
    # So many columns at once fill half of the vector registers.
    kind, block = _NUMBERS[parts], 2 * LANES // parts
    for _ in _alone(grid):
        for panel in loop(start, stop):
            first, own = panels[2 * panel], matrix + panels[2 * panel + 1]
            for number in loop(first // block, (panel + 1) * (LANES // block)):
                j = number * block
                other, lane = j // LANES, j & (LANES - 1)
                rows = Memory((matrix + panels[2 * other + 1]).pointer, DOUBLE) + lane

                def conjugate(row: int, column: Value, rows: Memory = rows) -> Any:
                    return _in_lane(rows + column * (parts * LANES) + row, parts).dagger

                sums = [Cell(kind.load(own + (j + b) * parts, parts)) for b in range(block)]
                for k in loop(larger(first, panels[2 * other]), j):
                    left = -kind.load(own + k * parts, parts)
                    for b, total in enumerate(sums):
                        total.add_product(left, conjugate(b, k))
                for b, total in enumerate(sums):
                    for a in range(b):
                        total.add_product(-sums[a].get(), conjugate(b, j + a))
                    with when(other.equals(panel)):
                        total.get().store(own + (j + b) * parts)
                        inverses[j + b] = 1.0 / sqrt(conjugate(b, j + b).parts[0])
                    total.set(total.get() * inverses[j + b])
                    total.get().store(own + (j + b) * parts)


@cache
def cholesky_kernels(parts: int) -> tuple[Callable[..., float], Callable[..., float]]:
    """The one that adds M†M and the one that factors, for numbers of two or four real parts."""
    return kernel(_add_square, parts=parts), kernel(_factor, parts=parts)
