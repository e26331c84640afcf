"""Multigrid's kernels: between a lattice and its `aggregates`, and the operator on those.

The *basis* P is so many spinors on each site, packed as in `dense`. Within an aggregate, each
chirality of each of them is one unknown of the coarse lattice. A coarse vector is therefore like a
spinor, [chirality, vector, real and imaginary part], and γ5 is a sign there too.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

from ..compiler.elements import Element
from ..compiler.trace import Memory, Number, Value, choose, loop, swap_lanes, when
from ..layout.grid import Grid, Place
from .clover_blocks import Blocks, blocks_times
from .dense import Product, Words
from .launch import kernel
from .spin import Spinors, add_forward_hop, links_at, new_spinors, sliced_spinors
from .views import Integer, Lanes, Links, Real, Table


def _fill(out: Memory, count: Number, value: Callable[[Value], Number]) -> None:
    for k in loop(0, count):
        out[k] = value(k)


def _members(table: Table, aggregate: Value, width: Value) -> Iterator[tuple[Value, Value]]:
    """Each of an aggregate's rows, with the one that probably follows."""
    own = table + aggregate * width
    for k in loop(0, width):
        with when(own[k] > -1):
            first, second = (own[choose(k + n < width, k + n, k)] for n in (1, 2))
            yield own[k], choose(first < 0, choose(second < 0, own[k], second), first)


def _restrict(
    grid: Grid,
    out: Lanes,
    basis: Words,
    field: Lanes,
    members: Table,
    count: Integer,
    width: Integer,
    accumulate: Integer,
    *,
    vectors: int,
    sources: int,
) -> None:
    """out = P† field, from the rows in `members`, or out += that."""
    half = 2 * grid.group.colors
    product = Product(vectors, half, 2 * half, True, sources, 2 * vectors, 2 * half)
    for aggregate in grid.sweep(count):
        total = out + aggregate * (4 * vectors * sources)
        with when(accumulate.equals(0)):
            _fill(total, 4 * vectors * sources, lambda _: 0.0)
        for row, following in _members(members, aggregate, width):
            for side in loop(0, 2):
                product.add(
                    total + side * (2 * vectors),
                    basis + (row * (2 * vectors) + side) * half,
                    field + (row * (2 * sources) + side) * (2 * half),
                    basis + (following * 2 + side) * (vectors * half),
                )


def _prolong(
    grid: Grid,
    out: Lanes,
    basis: Words,
    coarse: Lanes,
    members: Table,
    count: Integer,
    width: Integer,
    *,
    vectors: int,
    sources: int,
) -> None:
    """out = P coarse, on the rows in `members`."""
    half = 2 * grid.group.colors
    product = Product(half, vectors, 2 * half, False, sources, 2 * half, 2 * vectors)
    for aggregate in grid.sweep(count):
        for row, following in _members(members, aggregate, width):
            _fill(own := out + row * (4 * half * sources), 4 * half * sources, lambda _: 0.0)
            for side in loop(0, 2):
                product.add(
                    own + side * (2 * half),
                    basis + (row * (2 * vectors) + side) * half,
                    coarse + (aggregate * (2 * sources) + side) * (2 * vectors),
                    basis + (following * 2 + side) * (vectors * half),
                )


def _coarse_step(
    grid: Grid,
    out: Lanes,
    local: Lanes,
    nearby: Lanes,
    inverses: Words,
    links: Words,
    links_behind: Words,
    neighbours: Table,
    masks: Table,
    behind: Table,
    count: Integer,
    outside: Real,
    inside: Real,
    hopping: Real,
    *,
    vectors: int,
    sources: int,
) -> None:
    """out = outside · local + A⁻¹ (inside · local + hopping · H nearby), on one parity.

    A and H are those of the Hermitian P† γ5 D P, so a backward link is a forward one's adjoint.
    """
    rows = 2 * vectors
    size, area = 2 * rows * sources, rows * rows
    forward, backward = (Product(rows, rows, rows, b, sources, rows, rows) for b in (False, True))
    total, other = (Memory.on_stack(out.kind, size) for _ in range(2))
    for site in grid.sweep(count):
        own, result, inverse = local + site * size, out + site * size, inverses + site * area
        _fill(total, size, lambda _: 0.0)
        with when(hopping.equals(0.0) ^ 1):
            for mu in loop(0, 4):
                ahead, back = site * 8 + mu, site * 8 + mu + 4
                link = links + (site * 4 + mu) * area
                link_behind = links_behind + behind[site * 4 + mu] * area
                for k in loop(0, size):
                    (other[k],) = swap_lanes([nearby[neighbours[ahead] * size + k]], masks[ahead])
                forward.add(total, link, other, link_behind)
                _fill(other, size, lambda _: 0.0)
                backward.add(other, link_behind, nearby + neighbours[back] * size, link + area)
                for k in loop(0, size):
                    total[k] = total[k] + swap_lanes([other[k]], masks[back])[0]
        for k in loop(0, size):
            total[k], result[k] = total[k] * hopping + own[k] * inside, own[k] * outside
        forward.add(result, inverse, total, inverse + area)


def _piece(
    grid: Grid,
    out: Spinors,
    here: Spinors,
    there: Spinors,
    links: Links,
    clover: Blocks,
    has_clover: Integer,
    diagonal: Real,
    exits: Table,
    parity: Integer,
    face: Integer,
) -> None:
    """A part of D on the sites of this parity, from the field `here` and on the other parity.

    For the bit of a `face`, that is the forward hop out of an aggregate, and only the sites of that
    face are written. For no bit, it is A / 2 and the forward hops that stay within the aggregate.
    """
    total, sources = new_spinors(out), out.per_site
    for side in range(2):
        with when(parity.equals(side)):
            for pair in grid.sweep(grid.sites >> 1):
                place, own = Place.of_parity(pair, side), links_at(links, pair)
                leaving = exits[place.site]
                wanted = choose(face > 0, leaving & face, leaving ^ 15)
                for s in loop(0, choose((wanted > 0) | face.equals(0), sources, 0)):
                    index = pair * sources + s
                    Element([0.0] * out.size).store(total)
                    with when(face.equals(0)):
                        (here[index] * (diagonal * 0.5)).store(total)
                        with when(has_clover > 0):
                            term = blocks_times(clover, pair, here, here.memory + index * here.size)
                            (Element.load(total, out.size) + term * 0.5).store(total)
                    for mu in range(4):
                        with when((wanted & 1 << mu) > 0):
                            add_forward_hop(total, grid, own, there, place, mu, s)
                    out[index] = Element.load(total, out.size)


class CoarseKernels(NamedTuple):
    restrict: Callable[..., float]
    prolong: Callable[..., float]
    step: Callable[..., float]


@cache
def coarse_kernels(vectors: int, sources: int) -> CoarseKernels:
    bodies = _restrict, _prolong, _coarse_step
    return CoarseKernels(*(kernel(body, vectors=vectors, sources=sources) for body in bodies))


@cache
def piece_of_operator(sources: int) -> Any:
    return kernel(_piece, view := sliced_spinors(sources), {Spinors: view})
