"""Which lattice point sits in which SIMD lane, on which rank.

The lanes of a *site* hold the images of one lattice point under half-lattice shifts; see `tiling`.
A *place* is `lanes * site + mask`: lane l of the place is lane l ^ mask of the site. A rank counts
the sites of its block in C order, but an even site comes before the odd one beside it. `site >> 1`
therefore counts *pairs*, and indexes a field of one parity. A *point* is an index into a C-ordered
[x, y, z, t] array.

Where there are enough shifts, site s and site s + sites / 2 side by side make a *wide* site of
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
    def __init__(self, size: Extents, lanes: int, ranks: int = 1, rank: int = 0) -> None:
        self.size, self.lanes, self.rank = size, lanes, rank
        self.tiling = tiling = Tiling(size, lanes)
        self.has_wide_sites = len(tiling.shifts) > lanes
        self.block = np.array(tiling.block_for(ranks))
        self.sites = prod(self.block.tolist()) << self.has_wide_sites

    def locate(self, coordinates: Indices, wide: bool = False) -> tuple[Indices, Indices]:
        """[..., direction] to the rank and the place whose first lane is there."""
        inside, shift = self.tiling.into_box(coordinates)
        block, within = np.divmod(inside, self.block)
        site = (number_in(self.block, within) & ~1) + inside.sum(axis=-1) % 2
        if self.has_wide_sites and not wide:
            site, shift = site + shift // self.lanes * (self.sites // 2), shift % self.lanes
        owner = number_in(self.tiling.box // self.block, block)
        return owner, site * (self.lanes << wide) + shift

    def first_lanes(self, sites: Indices, owners: Indices | int) -> Indices:
        """The coordinates, [site, direction], of the first lane of sites or of wide sites."""
        half, sites = np.divmod(sites, self.block.prod())
        corner = coordinates_in(self.tiling.box // self.block, np.array(owners)) * self.block
        inside = corner + coordinates_in(self.block, sites & ~1)
        inside[:, 3] += (inside.sum(axis=1) + sites) % 2
        return (inside + self.tiling.shifts[half * self.lanes]) % self.size

    def own_coordinates(self) -> Indices:
        """[site, lane, direction]."""
        first = self.first_lanes(np.arange(self.sites), self.rank)
        return (first[:, None] + self.tiling.shifts[: self.lanes]) % self.size

    def tiles(self) -> tuple[Indices, Indices]:
        """The numbers of this rank's tiles among all, and the pairs in each of them."""
        tiling, even_sites = self.tiling, np.arange(0, self.sites, 2)
        inside, shift = tiling.into_box(self.first_lanes(even_sites, self.rank))
        counts = np.array(tiling.box) // tiling.tile
        numbers = shift // self.lanes * counts.prod() + number_in(counts, inside // tiling.tile)
        own = np.unique(numbers)
        return own, np.argsort(numbers, kind="stable").reshape(len(own), -1)

    def surroundings(self, depth: int, wide: bool = False) -> Surroundings:
        """All that `depth` steps can reach."""
        count, lanes = self.sites >> wide, self.lanes << wide
        # A key is rank * count + site.
        known = newest = self.rank * count + np.arange(count)
        rows = []
        for _ in range(depth):
            start = self.first_lanes(newest % count, newest // count)
            found = (self.locate(start + step, wide) for step in STEPS)
            places = np.stack([owner * count * lanes + place for owner, place in found], axis=1)
            keys = places // lanes
            newest = np.setdiff1d(keys, known)
            known = np.append(known, newest)
            order = np.argsort(known)
            rows.append(order[np.searchsorted(known[order], keys)] * lanes + places % lanes)
        return Surroundings(np.vstack(rows).astype(np.int32), *np.divmod(known[count:], count))
