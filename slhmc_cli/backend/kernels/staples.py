"""Sums of staples C, and their pullbacks.

The staples of a closed loop are the gradient of its trace, so their Jacobian is a Hessian and its
own transpose. The pullback of a gradient C̄ is therefore the derivative of C along dU = C̄: the same
formula on dual numbers, gathered site by site, at under three times the cost for any path length.
"""

from collections.abc import Callable
from typing import Any

from ..compiler.elements import Cell, Dual, value_of
from ..compiler.trace import Memory, Number, Value, Variable, loop, reals, vector
from ..groups.group import Group
from ..layout.grid import Grid, Place
from .launch import kernel
from .linkwise import write
from .views import Integer, Links, Real

# Reads a link, or a link with its tangent: at a place, in a direction, and from their stacks.
LinkSource = Callable[..., Any]


def plain(links: Links) -> LinkSource:
    return lambda place, direction, stack=0, _=0: links.at(place, direction, stack)


def dual(links: Links, tangent: Links) -> LinkSource:
    def read(place: Place, direction: Number, stack: Number = 0, tangent_stack: Number = 0) -> Dual:
        return Dual(links.at(place, direction, stack), tangent.at(place, direction, tangent_stack))

    return read


def wanted(result: Any) -> Any:
    return result.tangent if isinstance(result, Dual) else result


class _Totals:
    """A sum for each link of a site."""

    def __init__(self, group: Group) -> None:
        self._group, self._memory = group, Memory.on_stack(reals(), 4 * group.link_size)

    def __getitem__(self, mu: Number) -> Cell:
        size = self._group.link_size
        return Cell.at(self._memory + mu * size, self._group.link, size)


def _plaquettes_at(grid: Grid, here: Place, link: LinkSource, axes: int = 4) -> _Totals:
    totals = _Totals(grid.group)
    for mu in loop(0, axes):
        total = Cell(grid.group.scalar(0))
        for turn in loop(1, axes):
            nu = (mu + turn) & 3 if axes == 4 else mu + turn - (mu + turn) // axes * axes
            # Multiplied in the lanes of the site below, where two of its three links are.
            below = grid.step(here, nu + 4)
            base = below.unswapped
            corner = link(base, nu).dagger @ link(base, mu)
            total.add_product(corner, link(grid.step(base, mu), nu), below.mask)
        # The upper staples of μ and of an earlier ν share their far corner.
        for nu in loop(0, mu):
            corner = link(grid.step(here, nu), mu) @ link(grid.step(here, mu), nu).dagger
            total.add_product(link(here, nu), corner)
            totals[nu].add_product(link(here, mu), corner.dagger)
        totals[mu].set(total.get())
    return totals


def _plaquette(grid: Grid, out: Links, link: LinkSource, weight: Value, accumulate: Value) -> None:
    for site in grid.sweep(grid.sites):
        totals = _plaquettes_at(grid, Place(site), link)
        for mu in loop(0, 4):
            write(out, site * 4 + mu, totals[mu].get() * weight, accumulate)


@kernel
def plaquette(grid: Grid, out: Links, links: Links, weight: Real, accumulate: Integer) -> None:
    """out = weight · (the six plaquette staples), or out += that."""
    _plaquette(grid, out, plain(links), weight, accumulate)


@kernel
def plaquette_pullback(
    grid: Grid, out: Links, links: Links, gradient: Links, weight: Real, accumulate: Integer
) -> None:
    _plaquette(grid, out, dual(links, gradient), weight, accumulate)


@kernel
def spatial_plaquette(
    grid: Grid, out: Links, links: Links, weight: Real, accumulate: Integer
) -> None:
    """The same with the four staples within a time slice, and with none for a temporal link."""
    for site in grid.sweep(grid.sites):
        totals = _plaquettes_at(grid, Place(site), plain(links), 3)
        totals[3].set(grid.group.scalar(0))
        for mu in loop(0, 4):
            write(out, site * 4 + mu, totals[mu].get() * weight, accumulate)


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
    grid: Grid,
    out: Links,
    link: LinkSource,
    double: Work,
    handed: Links,
    weight: Value,
    plaquette_weight: Value | None = None,
) -> None:
    """From products of two links in a row: 24 multiplications a link in place of 72."""
    zero = grid.group.scalar(0)
    for here, mu in grid.each_site_and_direction():
        double.set(here, mu, link(here, mu) @ link(grid.step(here, mu), mu))
    for site in grid.sweep(grid.sites):
        here, totals = Place(site), _Totals(grid.group)
        for mu in loop(0, 4):
            totals[mu].set(zero)
        for mu in loop(0, 4):
            ahead = grid.step(here, mu)
            far = grid.step(ahead, mu)
            # The staples of this link and the next together. Each other link gets tall ones.
            flat = Cell(Dual(zero, zero) if double.is_dual else zero)
            for turn in loop(1, 4):
                nu = (mu + turn) & 3
                corner = double.at(grid.step(here, nu), mu) @ link(far, nu).dagger
                below = grid.step(here, nu + 4)
                base = below.unswapped
                lower = link(base, nu).dagger @ double.at(base, mu)
                flat.add_product(lower, link(grid.step(grid.step(base, mu), mu), nu), below.mask)
                flat.add_product(link(here, nu), corner)
                totals[nu].add_product(double.at(here, mu), corner.dagger)
                behind = grid.step(grid.step(here, mu + 4), mu + 4)
                base = behind.unswapped
                lower = double.at(base, mu).dagger @ link(base, nu)
                totals[nu].add_product(lower, double.at(grid.step(base, nu), mu), behind.mask)
            onward = Cell(zero)
            onward.add_product(link(here, mu).dagger, flat.get())
            handed[site * 4 + mu] = onward.get()
            totals[mu].add_product(flat.get(), link(ahead, mu).dagger)
        for mu in loop(0, 4):
            index, term = site * 4 + mu, totals[mu].get() * weight
            out[index] = out[index] + term if plaquette_weight is None else term
    for site in grid.sweep(grid.sites):
        if plaquette_weight is not None:
            plaquettes = _plaquettes_at(grid, Place(site), link)
        for mu in loop(0, 4):
            total = out[site * 4 + mu] + handed.at(grid.step(Place(site), mu + 4), mu) * weight
            if plaquette_weight is not None:
                total = total + plaquettes[mu].get() * plaquette_weight
            out[site * 4 + mu] = total


@kernel
def rectangle(
    grid: Grid, out: Links, links: Links, first: Links, second: Links, weight: Real
) -> None:
    """out += weight · (the 18 rectangle staples). `first` and `second` are working memory."""
    _rectangle(grid, out, plain(links), Work(first, False), second, weight)


@kernel
def plaquette_and_rectangle(
    grid: Grid, out: Links, links: Links, first: Links, second: Links, short: Real, long: Real
) -> None:
    """out = both kinds of staple with their weights, in one sweep less."""
    _rectangle(grid, out, plain(links), Work(first, False), second, long, short)


@kernel
def rectangle_pullback(
    grid: Grid, out: Links, links: Links, gradient: Links, first: Links, second: Links, weight: Real
) -> None:
    link = dual(links, gradient)
    _rectangle(grid, out, link, Work(first, True), second, weight)


def _loop_traces(grid: Grid, links: Links, *, length: int) -> Value:
    """Σ Re tr over the loops that are one link wide and `length` links long, 1 or 2."""

    def around(site: Value) -> Value:
        here, total = Place(site), Variable(vector(0.0))
        for mu in loop(0, 4):
            ahead = grid.step(here, mu)
            if length == 1:
                for nu in loop(0, mu):
                    first = links.at(here, mu) @ links.at(ahead, nu)
                    total.add(first.inner(links.at(here, nu) @ links.at(grid.step(here, nu), mu)))
            else:
                side = links.at(here, mu) @ links.at(ahead, mu)
                for turn in loop(1, 4):
                    up = grid.step(here, nu := (mu + turn) & 3)
                    way = links.at(here, nu) @ links.at(up, mu) @ links.at(grid.step(up, mu), mu)
                    total.add(way.inner(side @ links.at(grid.step(ahead, mu), nu)))
        return total.get()

    return grid.total(grid.sites, around)


plaquette_traces, rectangle_traces = (kernel(_loop_traces, length=n) for n in (1, 2))
