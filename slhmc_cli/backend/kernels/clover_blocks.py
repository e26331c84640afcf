"""The clover term C = −(c_sw/2) Σ_{μ<ν} γ_μ γ_ν F_μν: its product, its inverse and its gradient.

It is a Hermitian block of 2N rows for each chirality. A block is stored as a real square: the real
parts on and above the diagonal, and the imaginary parts of the upper entries mirrored below it.
"""

from collections.abc import Callable
from functools import partial
from itertools import product
from math import isqrt
from typing import Any

from ..compiler.elements import Element
from ..compiler.splicing import prefetch
from ..compiler.trace import (
    Memory,
    Value,
    Variable,
    choose,
    lane_by_lane,
    loop,
    reals,
    subroutine,
    vector,
    when,
)
from ..groups.group import Group
from ..groups.matrix import Complex, sum_of_products
from ..layout.grid import Grid
from .clover import PLANES, Planes
from .launch import kernel
from .spin import GAMMAS, Spinors, new_spinors, times_unit
from .views import LinkReals, Real, Vectors

_SIGMAS = [GAMMAS[mu] @ GAMMAS[nu] for mu, nu in PLANES]


class Blocks(Vectors):
    """On one parity, indexed by 2 * pair + chirality."""

    per_site = 2

    @staticmethod
    def element(group: Group) -> tuple[type[Element], int]:
        return Element, (2 * group.colors) ** 2


def _entry(block: Any, rows: int, i: int, j: int) -> Complex:
    if i == j:
        return block[i * rows + i], 0.0
    real, imaginary = block[min(i, j) * rows + max(i, j)], block[max(i, j) * rows + min(i, j)]
    return real, imaginary if i < j else -imaginary


def _block(rows: int, entry: Callable[[int, int], Any]) -> Element:
    """From the entries on and above the diagonal."""
    upper = {(i, j): entry(i, j) for i in range(rows) for j in range(i, rows)}
    indices = product(range(rows), repeat=2)
    return Element([upper[i, j][0] if i <= j else upper[j, i][1] for i, j in indices])


def _multiply(rows: int, out: Memory, blocks: Memory, spinor: Memory) -> None:
    for chirality in loop(0, 2):
        block, start = blocks + chirality * rows**2, chirality * (2 * rows)
        column = [(spinor[start + 2 * j], spinor[start + 2 * j + 1]) for j in range(rows)]
        for i in range(rows):
            prefetch(block, (2 * rows + i) * rows, rows)
            row = sum_of_products((column[j], _entry(block, rows, i, j)) for j in range(rows))
            Element(row).store(out + start + 2 * i)


def blocks_times(blocks: Blocks, pair: Value, field: Spinors, spinor: Memory) -> Element:
    """Of one spinor like those in `field`."""
    out, own = new_spinors(field), blocks.memory + pair * (2 * blocks.size)
    name = f"clover_times_{spinor.kind.count}"
    subroutine(name, partial(_multiply, isqrt(blocks.size)), out, own, spinor)
    return Element.load(out, field.size)


@kernel
def multiply_blocks(grid: Grid, out: Spinors, blocks: Blocks, source: Spinors) -> None:
    """`out` may be `source`."""
    for pair in grid.sweep(grid.sites >> 1):
        out[pair] = blocks_times(blocks, pair, source, source.memory + pair * source.size)


def _sum(terms: list[Element]) -> list[Any]:
    return sum(terms[1:], terms[0]).parts


@kernel
def make_blocks(grid: Grid, even: Blocks, odd: Blocks, strengths: Planes, csw: Real) -> None:
    group, n = grid.group, grid.group.colors

    def entry(site: Value, chirality: int, row: int, column: int) -> list[Any]:
        (a, i), (b, j) = divmod(row, n), divmod(column, n)
        units = [sigma[2 * chirality + a, 2 * chirality + b] for sigma in _SIGMAS]
        return _sum(
            [
                times_unit(Element(group.entry(strengths[site * 8 + k], i, j)), unit)
                for k, unit in enumerate(units)
                if unit
            ]
        )

    for pair in grid.sweep(grid.sites >> 1):
        for (parity, out), chirality in product(enumerate([even, odd]), range(2)):
            block = _block(2 * n, partial(entry, pair * 2 + parity, chirality))
            out[pair * 2 + chirality] = block * (csw * -0.5)


@kernel
def blocks_pullback(grid: Grid, out: Planes, even: Blocks, odd: Blocks, csw: Real) -> None:
    """The gradient of tr C X for each F_k, in the slot of the dual plane, given the blocks X."""
    n = grid.group.colors

    def entry(blocks: Memory, sigma: Any, i: int, j: int) -> Any:
        terms = []
        for row, column in zip(*sigma.nonzero(), strict=True):
            (chirality, a), b = divmod(int(row), 2), int(column) % 2
            own = _entry(blocks + chirality * even.size, 2 * n, a * n + i, b * n + j)
            terms.append(times_unit(Element(own), sigma[row, column].conjugate()))
        return _sum(terms)

    for pair in grid.sweep(grid.sites >> 1):
        for (parity, field), (k, sigma) in product(enumerate([even, odd]), enumerate(_SIGMAS)):
            blocks = field.memory + pair * (2 * field.size)
            entries = [entry(blocks, sigma, i, j) for i, j in product(range(n), repeat=2)]
            slot = (pair * 2 + parity) * 8 + (k + 3) % 6
            out[slot] = grid.group.from_entries(entries) * (csw * -0.5)


@kernel
def add_outer_blocks(grid: Grid, out: Blocks, left: Spinors, right: Spinors, factor: Real) -> None:
    """out += the X with tr C X = factor · Re ⟨left, C right⟩."""
    rows = isqrt(out.size)
    for index in grid.sweep(grid.sites):
        ends = [field.memory + index * (2 * rows) for field in (left, right)]

        def entry(i: int, j: int, ends: list[Memory] = ends) -> Complex:
            return sum_of_products(
                ((a[2 * i], a[2 * i + 1]), (b[2 * j], -b[2 * j + 1])) for a, b in (ends, ends[::-1])
            )

        out[index] = out[index] + _block(rows, entry) * (factor * 0.5)


@kernel
def blocks_trace(grid: Grid, blocks: Blocks) -> Value:
    step = isqrt(blocks.size) + 1
    return grid.total(grid.sites, lambda index: sum(blocks[index].parts[::step]))


@kernel
def invert_blocks(
    grid: Grid, out: Blocks, pivots: LinkReals, blocks: Blocks, diagonal: Real
) -> Value:
    """out = (C + diagonal)⁻¹, by Gauss and Jordan. Returns the logarithm of the determinant.

    `pivots` gets the smallest of each block, which is positive if the block is.
    """
    rows = isqrt(out.size)
    work = Memory.on_stack(reals(), 2 * rows**2)

    def at(i: Any, j: Any) -> Memory:
        return work + (i * rows + j) * 2

    def invert(index: Value) -> Value:
        for i, j in product(range(rows), repeat=2):
            real, imaginary = _entry(blocks.memory + index * blocks.size, rows, i, j)
            Element([real + diagonal if i == j else real, imaginary]).store(at(i, j))
        determinant, smallest = Variable(vector(1.0)), Variable(vector(1e30))
        for k in loop(0, rows):
            pivot = at(k, k)[0]
            determinant.set(determinant.get() * pivot)
            smallest.set(choose(pivot < smallest.get(), pivot, smallest.get()))
            Element([1.0, 0.0]).store(at(k, k))
            (Element.load(at(k, 0), 2 * rows) * (1.0 / pivot)).store(at(k, 0))
            for other in loop(0, rows):
                with when(other.equals(k) ^ 1):
                    real, imaginary = Element.load(at(other, k), 2).parts
                    Element([0.0, 0.0]).store(at(other, k))
                    row, old = (Element.load(at(r, 0), 2 * rows) for r in (k, other))
                    (old - row * real - times_unit(row, 1j) * imaginary).store(at(other, 0))
        out[index] = _block(rows, lambda i, j: Element.load(at(i, j), 2).parts)
        pivots[index] = smallest.get()
        return lane_by_lane("log", determinant.get())

    return grid.total(grid.sites, invert)
