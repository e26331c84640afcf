"""Which lattice point sits in which SIMD lane, on which rank.

The lanes of a *site* hold the images of one lattice point under half-lattice shifts; see `tiling`.
A *place* is `lanes * site + mask`: lane l of the place is lane l ^ mask of the site. A rank counts
its sites tile by tile. Even and odd sites alternate, so `site >> 1` indexes a field that lives on
one parity. A *point* is an index into a C-ordered [x, y, z, t] array.

Where there are enough shifts, site s and site s + sites / 2 side by side make a *paired* site of
twice the lanes. That is the layout of single precision.
"""

from dataclasses import dataclass
from math import prod

import numpy as np
from numpy.typing import NDArray

from .tiling import Extents, Indices, Tiling

# Directions 0 to 3 are +x +y +z +t, and 4 to 7 their opposites.
STEPS = np.vstack([np.eye(4, dtype=int), -np.eye(4, dtype=int)])


def number_in(extents: Extents | Indices, coordinates: Indices) -> Indices:
    """[..., direction] to an index in C order. Coordinates wrap around."""
    return np.ravel_multi_index(tuple(np.moveaxis(coordinates, -1, 0)), tuple(extents), mode="wrap")


def coordinates_in(extents: Extents | Indices, numbers: Indices) -> Indices:
    return np.stack(np.unravel_index(numbers, tuple(extents)), axis=-1)


@dataclass(frozen=True)
class Surroundings:
    """A rank's sites and its *ghosts*, the nearby sites of others, which are counted after them."""

    # [site, direction] to place, for all but the outermost ghosts.
    neighbours: NDArray[np.int32]
    # For each ghost, its rank and its site there.
    owners: Indices
    sites: Indices


class Layout:
    def __init__(
        self, size: Extents, lanes: int, ranks: int = 1, rank: int = 0, tiled: bool = True
    ) -> None:
        self.size, self.lanes, self.rank = size, lanes, rank
        self.tiling = tiling = Tiling(size, lanes)
        self.has_pairs = len(tiling.shifts) > lanes
        self.block = np.array(tiling.block_for(ranks))
        self._tile = np.array(tiling.tile if tiled else self.block)
        self.sites = prod(self.block.tolist()) << self.has_pairs
        self.tiles = self.sites // prod(self._tile.tolist())

    def locate(self, coordinates: Indices, paired: bool = False) -> tuple[Indices, Indices]:
        """[..., direction] to the rank and the place whose first lane is there."""
        inside, shift = self.tiling.into_box(coordinates)
        block, within = np.divmod(inside, self.block)
        tile, offset = np.divmod(within, self._tile)
        site = number_in(self.block // self._tile, tile) * self._tile.prod()
        site += (number_in(self._tile, offset) & ~1) + inside.sum(axis=-1) % 2
        if self.has_pairs and not paired:
            site, shift = site + shift // self.lanes * (self.sites // 2), shift % self.lanes
        owner = number_in(self.tiling.box // self.block, block)
        return owner, site * (self.lanes << paired) + shift

    def first_lanes(self, sites: Indices, owners: Indices | int) -> Indices:
        """The coordinates, [site, direction], of the first lane of sites or of paired sites."""
        half, sites = np.divmod(sites, self.block.prod())
        tile, position = np.divmod(sites, self._tile.prod())
        corner = coordinates_in(self.tiling.box // self.block, np.array(owners)) * self.block
        corner = corner + coordinates_in(self.block // self._tile, tile) * self._tile
        is_swapped = (corner + coordinates_in(self._tile, position)).sum(axis=-1) % 2 != sites % 2
        inside = corner + coordinates_in(self._tile, position ^ is_swapped)
        return (inside + self.tiling.shifts[half * self.lanes]) % self.size

    def own_coordinates(self) -> Indices:
        """[site, lane, direction]."""
        first = self.first_lanes(np.arange(self.sites), self.rank)
        return (first[:, None] + self.tiling.shifts[: self.lanes]) % self.size

    def tile_numbers(self) -> Indices:
        """Where this rank's tiles come among those of the whole lattice."""
        first_sites = np.arange(self.tiles) * (self.sites // self.tiles)
        inside, shift = self.tiling.into_box(self.first_lanes(first_sites, self.rank))
        counts = self.tiling.box // self._tile
        return shift // self.lanes * counts.prod() + number_in(counts, inside // self._tile)

    def surroundings(self, depth: int, paired: bool = False) -> Surroundings:
        """All that `depth` steps can reach."""
        count, lanes = self.sites >> paired, self.lanes << paired
        # A key is rank * count + site.
        known = newest = self.rank * count + np.arange(count)
        rows = []
        for _ in range(depth):
            start = self.first_lanes(newest % count, newest // count)
            found = (self.locate(start + step, paired) for step in STEPS)
            places = np.stack([owner * count * lanes + place for owner, place in found], axis=1)
            keys = places // lanes
            newest = np.setdiff1d(keys, known)
            known = np.append(known, newest)
            order = np.argsort(known)
            rows.append(order[np.searchsorted(known[order], keys)] * lanes + places % lanes)
        return Surroundings(np.vstack(rows).astype(np.int32), *np.divmod(known[count:], count))
