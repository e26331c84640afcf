"""Staples along any closed path, and along the lines that wind the lattice; see `staples`."""

from collections.abc import Callable, Iterator
from typing import Any, cast

from ..compiler.elements import Cell, Dual, Element
from ..compiler.trace import Memory, Value, Variable, choose, loop, when
from ..layout.grid import Grid, Place
from .launch import kernel
from .staples import LinkSource, Work, dual, plain, wanted
from .views import Factors, Integer, Links, Real, Table


class _Sites(Links):
    per_site = 1


def path_rows(table: Memory) -> Iterator[tuple[Value, Value, Memory]]:
    row = Variable(1)
    for _ in loop(0, table[0]):
        entry = table + row.get()
        row.add(entry[1] + 2)
        yield entry[0], entry[1], entry + 2


def product_along(grid: Grid, link: LinkSource, start: Value, length: Value, steps: Memory) -> Any:
    """Of the links on a path from the site `start`."""
    site, mask, product = Variable(start), Variable(0), Cell(link(Place(start), 0))

    def follow(step: Value, use: Callable[[Any], None]) -> None:
        here = Place(site.get(), mask.get(), is_roaming=True)
        there = grid.step(here, step)
        site.set(there.number)
        mask.set(cast(Value, there.mask))
        with when(step < 4):
            use(link(here, step))
        with when(step > 3):
            use(link(there, step & 3).dagger)

    follow(steps[0], product.set)
    for k in loop(1, length):
        follow(steps[k], lambda factor: product.set(product.get() @ factor))
    return product.get()


def _walk(grid: Grid, out: Links, link: LinkSource, table: Memory, weight: Value) -> None:
    for start in grid.sweep(grid.sites):
        for mu, length, steps in path_rows(table):
            product = product_along(grid, link, start, length, steps)
            out[start * 4 + mu] = out[start * 4 + mu] + wanted(product) * weight


def _carry(
    grid: Grid, out: Links, link: LinkSource, held: Work, moved: Work, table: Memory, weight: Value
) -> None:
    """The products of all sites move along a path together, and then back to their starts."""

    def each_site() -> Iterator[Place]:
        return map(Place, grid.sweep(grid.sites))

    one = grid.group.scalar(1)
    for mu, length, steps in path_rows(table):
        for here in each_site():
            moved.set(here, 0, Dual(one, one * 0.0) if moved.is_dual else one)
        for k in loop(0, length + 1):
            # A link is taken at its own site: after a step back, or before a step forward.
            earlier = choose(k > 0, steps[k - 1], 0)
            step = choose(k < length, steps[choose(k < length, k, 0)], mu + 4)
            for here in each_site():
                product = Cell(moved.at(here, 0))
                with when(earlier > 3):
                    product.set(product.get() @ link(here, earlier & 3).dagger)
                with when(step < 4):
                    product.set(product.get() @ link(here, step))
                held.set(here, 0, product.get())
            for direction in range(8):  # A sweep for each, so that only one face is sent.
                with when(step.equals(direction)):
                    for here in each_site():
                        moved.set(here, 0, held.at(grid.step(here, direction ^ 4), 0))
        for here in each_site():
            target = out.index(here, mu)
            out[target] = out[target] + wanted(moved.at(here, 0)) * weight


@kernel
def walk(grid: Grid, out: Links, links: Links, table: Table, weight: Real) -> None:
    """out += weight · (products of links along paths from each site n to n + μ).

    The table is the number of paths and then, for each, μ, its length and its steps.
    """
    _walk(grid, out, plain(links), table, weight)


@kernel
def walk_pullback(
    grid: Grid, out: Links, links: Links, gradient: Links, table: Table, weight: Real
) -> None:
    _walk(grid, out, dual(links, gradient), table, weight)


@kernel
def carry(
    grid: Grid, out: Links, links: Links, held: _Sites, moved: _Sites, table: Table, weight: Real
) -> None:
    """`walk` to the last bit, for a split lattice and paths that would need too deep a halo."""
    _carry(grid, out, plain(links), Work(held, False), Work(moved, False), table, weight)


@kernel
def carry_pullback(
    grid: Grid,
    out: Links,
    links: Links,
    gradient: Links,
    held: _Sites,
    moved: _Sites,
    table: Table,
    weight: Real,
) -> None:
    _carry(grid, out, dual(links, gradient), Work(held, True), Work(moved, True), table, weight)


def _each_line(grid: Grid, table: Memory) -> Iterator[tuple[Value, Value, Callable[..., Any]]]:
    """Its extent, its distinct sites, and what gives the index and the mask of its links."""
    for line in grid.sweep(table[0]):
        extent, distinct, start = (table[line * 3 + k] for k in (1, 2, 3))

        def link_at(k: Any, start: Value = start) -> tuple[Value, Value]:
            entry = table[start + k]
            return entry >> (grid.lanes.bit_length() - 1), entry & (grid.lanes - 1)

        yield extent, distinct, link_at


def _polyakov(
    grid: Grid, out: Links, read: Callable[[Value, Value], Any], table: Memory, weight: Value
) -> None:
    for extent, distinct, link_at in _each_line(grid, table):
        rest, factor = Cell(read(*link_at(1))), weight * extent.as_real()
        for k in loop(2, extent):
            rest.set(rest.get() @ read(*link_at(k)))
        # Moving one site on, the line gains the link behind it and loses the one ahead.
        for k in loop(0, distinct):
            target, mask = link_at(k)
            out[target] = out[target] + (wanted(rest.get()).dagger * factor).swapped(mask)
            with when(k + 1 < distinct):
                rest.set(read(*link_at(k + 1)).dagger @ (rest.get() @ read(target, mask)))


@kernel
def line_traces(grid: Grid, out: Factors, links: Links, table: Table, part: Integer) -> None:
    """At the first link of each line: a part of tr P, times the number of its distinct sites."""
    for extent, distinct, link_at in _each_line(grid, table):
        product = Cell(links.load(*link_at(0)))
        for k in loop(1, extent):
            product.set(product.get() @ links.load(*link_at(k)))
        diagonal = [grid.group.entry(product.get(), i, i) for i in range(grid.group.colors)]
        real, imaginary = (sum(parts) for parts in zip(*diagonal, strict=True))
        out[link_at(0)[0]] = Element([choose(part > 0, imaginary, real) * distinct.as_real()])


@kernel
def sum_of_factors(grid: Grid, factors: Factors) -> Value:
    return grid.total(grid.sites * 4, lambda link: factors[link].parts[0])


@kernel
def polyakov(grid: Grid, out: Links, links: Links, table: Table, weight: Real) -> None:
    """out += weight · N_μ · (the way from n to n + μ backwards around the lattice).

    The table and the fields are those of `winding.Lines`.
    """
    _polyakov(grid, out, links.load, table, weight)


@kernel
def polyakov_pullback(
    grid: Grid, out: Links, links: Links, gradient: Links, table: Table, weight: Real
) -> None:
    """The sweep relies on U†U = 1, so `gradient` must be tangent to the group."""
    _polyakov(grid, out, lambda *at: Dual(links.load(*at), gradient.load(*at)), table, weight)
