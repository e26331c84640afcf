"""Sums of staples C, and their pullbacks.

The staples of a closed loop are the gradient of its trace, so their Jacobian is a Hessian and its
own transpose. The pullback of a gradient C̄ is therefore the derivative of C along dU = C̄: the same
formula on dual numbers, gathered site by site, at under three times the cost for any path length.
"""

from collections.abc import Callable
from typing import Any, cast

from ..compiler.elements import Cell, Dual, value_of
from ..compiler.trace import Memory, Number, Value, Variable, loop, when
from ..layout.grid import Grid, Place
from .launch import kernel
from .linkwise import write
from .views import Integer, Links, Real, Table

# Reads a link, or a link with its tangent; the last argument is the tangent's own direction.
Reader = Callable[..., Any]


def _plain(links: Links) -> Reader:
    return lambda place, direction, _=None: links.at(place, direction)


def _dual(links: Links, tangent: Links) -> Reader:
    def read(place: Place, direction: Number, tangent_direction: Number | None = None) -> Dual:
        index = direction if tangent_direction is None else tangent_direction
        return Dual(links.at(place, direction), tangent.at(place, index))

    return read


def _wanted(result: Any) -> Any:
    return result.tangent if isinstance(result, Dual) else result


class _Walker:
    """A place that moves in a run-time loop."""

    def __init__(self, grid: Grid, site: Value) -> None:
        self._grid, self._site, self._mask = grid, Variable(site), Variable(0)

    @property
    def place(self) -> Place:
        return Place(self._site.get(), self._mask.get())

    def leave(self, direction: Value) -> Place:
        """Take a step, and return the place left behind."""
        start = self.place
        end = self._grid.step(start, direction)
        self._site.set(end.site)
        self._mask.set(cast(Value, end.mask))
        return start


def _plaquette(grid: Grid, out: Links, link: Reader, weight: Value, accumulate: Value) -> None:
    for here, mu in grid.each_site_and_direction():
        total = Cell(grid.group.link([0.0] * grid.group.link_size))
        for turn in loop(1, 4):
            nu = (mu + turn) & 3
            # Multiplied in the lanes of the site below, where two of its three links are.
            below = grid.step(here, nu + 4)
            base = Place(below.site)
            corner = link(base, mu) @ link(grid.step(base, mu), nu)
            total.add(_wanted(link(base, nu).dagger @ corner).swapped(below.mask))
        # The upper staples of μ and of an earlier ν share their far corner.
        for nu in loop(0, mu):
            corner = link(grid.step(here, nu), mu) @ link(grid.step(here, mu), nu).dagger
            total.add(_wanted(link(here, nu) @ corner))
            earlier = here.site * 4 + nu
            out[earlier] = out[earlier] + _wanted(link(here, mu) @ corner.dagger) * weight
        write(out, here.site * 4 + mu, total.get() * weight, accumulate)


@kernel
def plaquette(grid: Grid, out: Links, links: Links, weight: Real, accumulate: Integer) -> None:
    """out = weight · (the six plaquette staples), or out += that."""
    _plaquette(grid, out, _plain(links), weight, accumulate)


@kernel
def plaquette_pullback(
    grid: Grid, out: Links, links: Links, gradient: Links, weight: Real, accumulate: Integer
) -> None:
    _plaquette(grid, out, _dual(links, gradient), weight, accumulate)


class _Work:
    """A field that a kernel keeps for itself. With tangents, it is two fields end to end."""

    def __init__(self, grid: Grid, field: Links, is_dual: bool) -> None:
        self._field, self._tangents = field, grid.sites * 4 if is_dual else None

    def at(self, place: Place, direction: Value) -> Any:
        value = self._field.at(place, direction)
        if self._tangents is None:
            return value
        return Dual(value, self._field.at(place, direction + self._tangents))

    def __setitem__(self, index: Value, item: Any) -> None:
        self._field[index] = value_of(item)
        if self._tangents is not None:
            self._field[index + self._tangents] = item.tangent


def _rectangle(
    grid: Grid, out: Links, link: Reader, double: _Work, wide: _Work, weight: Value
) -> None:
    """From products of two links in a row: 27 multiplications a link in place of 72."""
    for here, mu in grid.each_site_and_direction():
        double[here.site * 4 + mu] = link(here, mu) @ link(grid.step(here, mu), mu)
    for here, mu in grid.each_site_and_direction():
        index, ahead = here.site * 4 + mu, grid.step(here, mu)
        far = grid.step(ahead, mu)
        # The staples of this link and the next together, and those that are two links tall.
        flat, tall = Cell(link(here, mu) * 0.0), Cell(_wanted(link(here, mu)) * 0.0)
        for turn in loop(1, 4):
            nu = (mu + turn) & 3
            up, down = grid.step(here, nu), grid.step(here, nu + 4)
            flat.add(link(here, nu) @ (double.at(up, mu) @ link(far, nu).dagger))
            corner = double.at(down, mu) @ link(grid.step(far, nu + 4), nu)
            flat.add(link(down, nu).dagger @ corner)
            up, down = grid.step(up, nu), grid.step(down, nu + 4)
            tall.add(_wanted(double.at(here, nu) @ (link(up, mu) @ double.at(ahead, nu).dagger)))
            corner = link(down, mu) @ double.at(grid.step(down, mu), nu)
            tall.add(_wanted(double.at(down, nu).dagger @ corner))
        wide[index] = flat.get()
        out[index] = (
            out[index] + (tall.get() + _wanted(flat.get() @ link(ahead, mu).dagger)) * weight
        )
    for here, mu in grid.each_site_and_direction():
        index, behind = here.site * 4 + mu, grid.step(here, mu + 4)
        out[index] = out[index] + _wanted(link(behind, mu).dagger @ wide.at(behind, mu)) * weight


@kernel
def rectangle(
    grid: Grid, out: Links, links: Links, first: Links, second: Links, weight: Real
) -> None:
    """out += weight · (the 18 rectangle staples). `first` and `second` are working memory."""
    _rectangle(
        grid, out, _plain(links), _Work(grid, first, False), _Work(grid, second, False), weight
    )


@kernel
def rectangle_pullback(
    grid: Grid, out: Links, links: Links, gradient: Links, first: Links, second: Links, weight: Real
) -> None:
    link = _dual(links, gradient)
    _rectangle(grid, out, link, _Work(grid, first, True), _Work(grid, second, True), weight)


def _path_product(walker: _Walker, link: Reader, steps: Memory, length: Value) -> Any:
    product = Cell(link(Place(walker.place.site), 0))

    def follow(step: Memory, use: Callable[[Any], None]) -> None:
        start = walker.leave(step[0])
        with when(step[0] < 4):
            use(link(start, step[1], step[2]))
        with when(step[0] > 3):
            use(link(walker.place, step[1], step[2]).dagger)

    follow(steps, product.set)
    for k in loop(1, length):
        follow(steps + k * 3, lambda factor: product.set(product.get() @ factor))
    return _wanted(product.get())


def _paths(grid: Grid, out: Links, link: Reader, table: Memory, weight: Value) -> None:
    for site in grid.sweep(grid.sites):
        row = Variable(1)
        for _ in loop(0, table[0]):
            entry = table + row.get()
            target, length = site * 4 + entry[0], entry[1]
            row.add(length * 3 + 2)
            product = _path_product(_Walker(grid, site), link, entry + 2, length)
            out[target] = out[target] + product * weight


@kernel
def paths(grid: Grid, out: Links, links: Links, table: Table, weight: Real) -> None:
    """out += weight · (products of links along paths that start at each site).

    The table is the number of paths and then, for each, its slot in `out`, its length, and three
    numbers a step: the direction, the slot in `links` and the slot in the pullback's `gradient`.
    A slot is a direction, plus 4 · sites for each field skipped in a stack.
    """
    _paths(grid, out, _plain(links), table, weight)


@kernel
def paths_pullback(
    grid: Grid, out: Links, links: Links, gradient: Links, table: Table, weight: Real
) -> None:
    _paths(grid, out, _dual(links, gradient), table, weight)


def _polyakov(grid: Grid, out: Links, link: Reader, table: Memory, weight: Value) -> None:
    for line in grid.sweep(table[0]):
        mu, extent, distinct, start = (table[line * 4 + k] for k in range(1, 5))
        walker, factor = _Walker(grid, start), weight * extent.as_real()
        walker.leave(mu)
        rest = Cell(link(walker.leave(mu), mu))
        for _ in loop(2, extent):
            rest.set(rest.get() @ link(walker.leave(mu), mu))
        # Moving one site on, the line gains the link behind it and loses the one ahead.
        for k in loop(0, distinct):
            place = walker.leave(mu)
            target = place.site * 4 + mu
            out[target] = out[target] + (_wanted(rest.get()).dagger * factor).swapped(place.mask)
            with when(k + 1 < distinct):
                rest.set(link(walker.place, mu).dagger @ (rest.get() @ link(place, mu)))


@kernel
def polyakov(grid: Grid, out: Links, links: Links, table: Table, weight: Real) -> None:
    """out += weight · N_μ · (the way from n to n + μ backwards around the lattice), by lines.

    The table is the number of lines and, for each, μ, N_μ, its distinct sites and its first site.
    """
    _polyakov(grid, out, _plain(links), table, weight)


@kernel
def polyakov_pullback(
    grid: Grid, out: Links, links: Links, gradient: Links, table: Table, weight: Real
) -> None:
    """The sweep relies on U†U = 1, so `gradient` must be tangent to the group."""
    _polyakov(grid, out, _dual(links, gradient), table, weight)
