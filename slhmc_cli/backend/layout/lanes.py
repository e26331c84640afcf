"""Which lattice point sits in which SIMD lane.

The lanes of a *site* hold the images of one lattice point under a group of half-lattice shifts that
keep its parity; every even lattice has at least eight of them. A *place* is `lanes * site + mask`:
lane l of the place is lane l ^ mask of the site. Even and odd sites alternate, so `site >> 1`
indexes a field that lives on one parity. A *point* is an index into a C-ordered [x, y, z, t] array.
"""

from itertools import product

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]


def half_shifts(size: tuple[int, ...]) -> Indices:
    """All parity-keeping half shifts, ordered so that shift[a] + shift[b] = shift[a ^ b]."""
    group: list[tuple[int, ...]] = [(0, 0, 0, 0)]
    # Shifts along one axis come first: steps along the other axes then never change lanes.
    for bits in sorted(product((0, 1), repeat=4), key=lambda bits: (sum(bits), bits)):
        if bits not in group and np.dot(bits, size) // 2 % 2 == 0:
            group += [tuple(a ^ b for a, b in zip(bits, old, strict=True)) for old in group]
    return np.array(group) * size // 2


class Layout:
    def __init__(self, size: tuple[int, ...], lanes: int) -> None:
        self.size, self.lanes = size, lanes
        shifts = half_shifts(size)[: 2 * lanes]
        everywhere = np.indices(size).reshape(4, -1).T
        leader = np.arange(len(everywhere))
        for shift in shifts[1:]:
            leader = np.minimum(leader, self._point(everywhere + shift))
        leaders = everywhere[leader == np.arange(len(leader))]
        odd = leaders.sum(axis=1) % 2 == 1
        leaders = np.stack([leaders[~odd], leaders[odd]], axis=1).reshape(-1, 4)
        # Where there are enough shifts, site s and site s + sites / 2 side by side make a site of
        # twice the lanes. That is the layout of single precision.
        self.paired_neighbours = None
        if len(shifts) > lanes:
            self.paired_neighbours = self._neighbours(leaders, shifts)
            leaders, shifts = np.vstack([leaders, leaders + shifts[lanes]]), shifts[:lanes]
        self.sites = len(leaders)
        self.points = self._point(leaders[:, None] + shifts)
        self.neighbours = self._neighbours(leaders, shifts)

    def _neighbours(self, leaders: Indices, shifts: Indices) -> NDArray[np.int32]:
        """[site, direction] to place. Directions 0 to 3 are +x +y +z +t, 4 to 7 their opposites."""
        places = np.argsort(self._point(leaders[:, None] + shifts), axis=None)
        steps = np.vstack([np.eye(4, dtype=int), -np.eye(4, dtype=int)])
        return places[self._point(leaders[:, None] + steps)].astype(np.int32)

    def _point(self, coordinates: Indices) -> Indices:
        return np.ravel_multi_index(tuple(np.moveaxis(coordinates, -1, 0)), self.size, mode="wrap")

    def lines(self, direction: int) -> tuple[Indices, int]:
        """One site on each line that winds the lattice, and how many distinct sites a line has."""
        start = np.arange(self.sites)
        first, site, length = start, self.neighbours[:, direction] // self.lanes, 1
        while site[0] != 0:
            first = np.minimum(first, site)
            site, length = self.neighbours[site, direction] // self.lanes, length + 1
        return start[first == start], length
