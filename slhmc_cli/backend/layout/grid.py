"""The lattice as a kernel sees it: sites, and steps between them."""

from __future__ import annotations

from collections.abc import Iterator

from ..compiler.trace import I32, LANES, Memory, Number, Value, loop
from ..groups.group import Group
from .sweep import Member


class Place:
    """A site with a lane mask; see `lanes`."""

    def __init__(self, site: Value, mask: Value | None = None) -> None:
        self.site, self.mask = site, mask


class Grid(Member):
    def __init__(self, context: Memory, group: Group, paired: int = 0) -> None:
        super().__init__(context)
        self._context, self.group = context, group
        self.sites, self.lanes = self.extras[0] >> paired, LANES << paired
        self.neighbours = Memory.at_address(self.extras[1 + paired], I32)

    def paired(self) -> Grid:
        """The grid of single-precision fields; see `Layout.paired_neighbours`."""
        return Grid(self._context, self.group, paired=1)

    def step(self, start: Place, direction: Number) -> Place:
        place = self.neighbours[start.site * 8 + direction]
        mask = place & (self.lanes - 1)
        site = place >> (self.lanes.bit_length() - 1)
        return Place(site, mask if start.mask is None else mask ^ start.mask)

    def each_link(self) -> Iterator[Value]:
        return self.sweep(self.sites * 4)

    def each_site_and_direction(self) -> Iterator[tuple[Place, Value]]:
        for site in self.sweep(self.sites):
            for direction in loop(0, 4):
                yield Place(site), direction
