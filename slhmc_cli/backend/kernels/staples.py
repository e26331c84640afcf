"""Sums of staples C, and their pullbacks.

The staples of a closed loop are the gradient of its trace, so their Jacobian is a Hessian and its
own transpose. The pullback of a gradient C̄ is therefore the derivative of C along dU = C̄: the same
formula on dual numbers, gathered site by site, at under three times the cost for any path length.
"""

from collections.abc import Callable
from typing import Any

from ..compiler.elements import Cell, Dual, value_of
from ..compiler.trace import Number, Value, loop
from ..layout.grid import Grid, Place
from .launch import kernel
from .linkwise import write
from .views import Integer, Links, Real

# Reads a link, or a link with its tangent: at a place, in a direction, and from their stacks.
Reader = Callable[..., Any]


def plain(links: Links) -> Reader:
    return lambda place, direction, stack=0, _=0: links.at(place, direction, stack)


def dual(links: Links, tangent: Links) -> Reader:
    def read(place: Place, direction: Number, stack: Number = 0, tangent_stack: Number = 0) -> Dual:
        return Dual(links.at(place, direction, stack), tangent.at(place, direction, tangent_stack))

    return read


def wanted(result: Any) -> Any:
    return result.tangent if isinstance(result, Dual) else result


def _plaquette(grid: Grid, out: Links, link: Reader, weight: Value, accumulate: Value) -> None:
    for here, mu in grid.each_site_and_direction():
        total = Cell(grid.group.link([0.0] * grid.group.link_size))
        for turn in loop(1, 4):
            nu = (mu + turn) & 3
            # Multiplied in the lanes of the site below, where two of its three links are.
            below = grid.step(here, nu + 4)
            base = below.unswapped
            corner = link(base, mu) @ link(grid.step(base, mu), nu)
            total.add(wanted(link(base, nu).dagger @ corner).swapped(below.mask))
        # The upper staples of μ and of an earlier ν share their far corner.
        for nu in loop(0, mu):
            corner = link(grid.step(here, nu), mu) @ link(grid.step(here, mu), nu).dagger
            total.add(wanted(link(here, nu) @ corner))
            earlier = here.site * 4 + nu
            out[earlier] = out[earlier] + wanted(link(here, mu) @ corner.dagger) * weight
        write(out, here.site * 4 + mu, total.get() * weight, accumulate)


@kernel
def plaquette(grid: Grid, out: Links, links: Links, weight: Real, accumulate: Integer) -> None:
    """out = weight · (the six plaquette staples), or out += that."""
    _plaquette(grid, out, plain(links), weight, accumulate)


@kernel
def plaquette_pullback(
    grid: Grid, out: Links, links: Links, gradient: Links, weight: Real, accumulate: Integer
) -> None:
    _plaquette(grid, out, dual(links, gradient), weight, accumulate)


class Work:
    """A field that a kernel keeps for itself. With tangents, it is two fields end to end."""

    def __init__(self, field: Links, is_dual: bool) -> None:
        self._field, self.is_dual = field, is_dual

    def at(self, place: Place, slot: Number) -> Any:
        value = self._field.at(place, slot)
        return Dual(value, self._field.at(place, slot, 1)) if self.is_dual else value

    def set(self, place: Place, slot: Number, item: Any) -> None:
        self._field[self._field.index(place, slot)] = value_of(item)
        if self.is_dual:
            self._field[self._field.index(place, slot, 1)] = item.tangent


def _rectangle(
    grid: Grid, out: Links, link: Reader, double: Work, wide: Work, weight: Value
) -> None:
    """From products of two links in a row: 27 multiplications a link in place of 72."""
    for here, mu in grid.each_site_and_direction():
        double.set(here, mu, link(here, mu) @ link(grid.step(here, mu), mu))
    for here, mu in grid.each_site_and_direction():
        index, ahead = here.site * 4 + mu, grid.step(here, mu)
        far = grid.step(ahead, mu)
        # The staples of this link and the next together, and those that are two links tall.
        flat, tall = Cell(link(here, mu) * 0.0), Cell(wanted(link(here, mu)) * 0.0)
        for turn in loop(1, 4):
            nu = (mu + turn) & 3
            up, down = grid.step(here, nu), grid.step(here, nu + 4)
            flat.add(link(here, nu) @ (double.at(up, mu) @ link(far, nu).dagger))
            corner = double.at(down, mu) @ link(grid.step(far, nu + 4), nu)
            flat.add(link(down, nu).dagger @ corner)
            up, down = grid.step(up, nu), grid.step(down, nu + 4)
            tall.add(wanted(double.at(here, nu) @ (link(up, mu) @ double.at(ahead, nu).dagger)))
            corner = link(down, mu) @ double.at(grid.step(down, mu), nu)
            tall.add(wanted(double.at(down, nu).dagger @ corner))
        wide.set(here, mu, flat.get())
        out[index] = (
            out[index] + (tall.get() + wanted(flat.get() @ link(ahead, mu).dagger)) * weight
        )
    for here, mu in grid.each_site_and_direction():
        index, behind = here.site * 4 + mu, grid.step(here, mu + 4)
        out[index] = out[index] + wanted(link(behind, mu).dagger @ wide.at(behind, mu)) * weight


@kernel
def rectangle(
    grid: Grid, out: Links, links: Links, first: Links, second: Links, weight: Real
) -> None:
    """out += weight · (the 18 rectangle staples). `first` and `second` are working memory."""
    _rectangle(grid, out, plain(links), Work(first, False), Work(second, False), weight)


@kernel
def rectangle_pullback(
    grid: Grid, out: Links, links: Links, gradient: Links, first: Links, second: Links, weight: Real
) -> None:
    link = dual(links, gradient)
    _rectangle(grid, out, link, Work(first, True), Work(second, True), weight)
