"""Between double and single precision. Row k of n rounded ones holds rows k and k + n."""

from typing import Any

import numpy as np

from ..compiler.trace import SINGLES, Value, computing_in, loop, to_double, to_single
from ..groups.group import Field
from ..layout.grid import Grid
from ..layout.lattice import Lattice
from .launch import kernel
from .linkwise import drifted
from .views import Algebra, Integer, Lanes, LinkReals, Links, Real, SingleLinks, in_single_precision


def rounded(low: Any, high: Any) -> Any:
    return type(low)([to_single(a, b) for a, b in zip(low.parts, high.parts, strict=True)])


def widened(element: Any, half: int) -> Any:
    return type(element)([to_double(part, half) for part in element.parts])


_SingleReals: Any = in_single_precision(Lanes)


@kernel
def _round(grid: Grid, out: _SingleReals, field: Lanes, count: Integer) -> None:
    for k in grid.sweep(count):
        out[k] = to_single(field[k], field[k + count])


def round_field(lattice: Lattice, out: Field, field: Field) -> Field:
    """Of links, vectors or any other field over sites."""
    _round(lattice.double, out, field, out.size // out.shape[-1])
    return out


@kernel
def scale_and_round(
    grid: Grid, out: Links, single: SingleLinks, links: Links, factors: LinkReals
) -> None:
    """out = factors · links, with a copy in single precision."""
    for link in grid.sweep(count := _link_count(grid)):
        halves = [links[own] * factors[own] for own in (link, link + count)]
        out[link], out[link + count], single[link] = *halves, rounded(*halves)


@kernel
def _widen(grid: Grid, out: Lanes, field: _SingleReals, count: Integer) -> None:
    for k in grid.sweep(count):
        out[k], out[k + count] = (to_double(field[k], half) for half in range(2))


def widen_field(lattice: Lattice, out: Field, field: Field) -> Field:
    """The reverse of `round_field`, for a field of one parity or for whole ones end to end."""
    stack = max(1, len(out) // lattice.double.sites)
    for wide, own in zip(np.split(out, stack), np.split(field, stack), strict=True):
        _widen(lattice.double, wide, own, own.size // own.shape[-1])
    return out


def _link_count(grid: Grid) -> Value:
    return grid.wide().sites * 4


@kernel
def kick_from_single(
    grid: Grid, momenta: Algebra, gradient: SingleLinks, links: SingleLinks, step: Real
) -> None:
    """`kick`, with the force in single precision."""
    for link in grid.sweep(count := _link_count(grid)):
        with computing_in(SINGLES):
            force = grid.group.to_algebra(gradient[link] @ links[link].dagger)
        for half in range(2):
            own = link + count * half
            momenta[own] = momenta[own] - widened(force, half) * (step * 0.5)


@kernel
def drift_and_round(
    grid: Grid, out: SingleLinks, links: Links, momenta: Algebra, step: Real
) -> None:
    """`drift`, with a copy of its result in single precision."""
    for link in grid.sweep(count := _link_count(grid)):
        for half in loop(0, 2):
            own = link + count * half
            links[own] = drifted(grid, links[own], momenta[own] * step)
        out[link] = rounded(links[link], links[link + count])
