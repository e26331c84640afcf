"""Boxes of points that multigrid treats as one: *aggregates*, the sites of a coarse lattice.

That lattice has the same half shifts, so the lanes of a wide site lie in the lanes of one coarse
site. An aggregate belongs to the rank that holds its first point. Where a split cuts through it,
its other sites are fetched, so that every sum over it has the same order on any split.
"""

from itertools import product
from math import log, prod
from typing import Any

import numpy as np

from ...ranks import Ranks, Route
from .alignment import aligned_zeros
from .lanes import Layout
from .lattice import Lattice
from .tiling import Extents, Indices

_BEST_EXTENT = 4


def aggregate_extents(size: Extents) -> Extents:
    """As near to 4⁴ as they can be while the coarse lattice's half shifts keep parity too."""

    def choices(half: int) -> list[int]:
        return [b for b in range(1, half + 1) if half % b == 0 and half // b % 2 == half % 2]

    def misfit(extents: Extents) -> float:
        shares = [log(extent / _BEST_EXTENT) for extent in extents]
        return round(sum(share**2 for share in shares) + sum(shares) ** 2 / 2, 9)

    return min(product(*(choices(extent // 2) for extent in size)), key=misfit)


class Rows:
    """Rows of a field that a kernel reads by a table, whichever ranks hold them.

    `table` is their place in what `fetch` returns. A row is left out where `indices` is negative.
    """

    def __init__(self, ranks: Ranks, owners: Indices, indices: Indices) -> None:
        is_named = indices >= 0
        self.table, self._route = np.array(indices, np.int64, order="C"), None
        if not all(ranks.gather(bool((owners[is_named] == ranks.rank).all()))):
            keys, self.table[is_named] = np.unique(
                (owners[is_named] << 32) + indices[is_named], return_inverse=True
            )
            self._route = Route(ranks, keys >> 32, keys & 2**32 - 1)
        self.count = int(self.table.max(initial=-1)) + 1

    def fetch(self, field: Any) -> Any:
        return self._route.fetch(field[self._route.indices]) if self._route else field

    def room(self, field: Any) -> Any:
        """For values that `put` takes into the field."""
        return (
            aligned_zeros(self.count, *field.shape[1:], dtype=field.dtype) if self._route else field
        )

    def put(self, field: Any, rows: Any) -> None:
        if self._route:
            field[self._route.indices] = self._route.deliver(rows)


class Aggregates:
    """This rank's, with the even coarse sites before the odd ones."""

    def __init__(self, lattice: Lattice) -> None:
        layout, ranks, lanes = lattice.layout, lattice.ranks, lattice.lanes
        extents = aggregate_extents(lattice.size)
        coarse = Layout(tuple(np.floor_divide(lattice.size, extents).tolist()), layout.lanes)
        sites = np.arange(coarse.sites // 2)
        corners = coarse.first_lanes(sites, 0) * extents
        owners = layout.locate(corners, wide=True)[0]
        # For each parity, the numbers of this rank's coarse sites among all.
        self.numbers = [sites[(owners == ranks.rank) & (sites % 2 == side)] for side in (0, 1)]
        self.count, self.volume = sum(map(len, self.numbers)), prod(extents)

        offsets = np.indices(extents).reshape(4, -1).T
        holders, places = layout.locate(corners[np.concatenate(self.numbers), None] + offsets, True)
        pairs, parities = np.divmod(places // lanes, 2)
        # For each fine parity, the pairs in each aggregate, and of those on each forward face.
        self.members = [Rows(ranks, holders, np.where(parities == p, pairs, -1)) for p in (0, 1)]
        faces = offsets + 1 == extents
        self.faces = [[rows.table[:, face].copy() for face in faces.T] for rows in self.members]
        # For each fine site, a bit for each forward step that leaves its aggregate.
        own = layout.first_lanes(np.arange(lattice.sites), ranks.rank)
        self.exits = ((own + 1) % extents == 0) @ (1 << np.arange(4))

        # A coarse site's row among those of its rank and parity.
        rows, group = np.zeros_like(sites), 2 * owners + sites % 2
        order = np.argsort(group, kind="stable")
        rows[order] = sites - np.searchsorted(group[order], group[order])
        steps = coarse.surroundings(1, wide=True).neighbours.astype(np.int64)
        self.masks = [steps[numbers] % lanes for numbers in self.numbers]
        nearby = [steps[numbers] // lanes for numbers in self.numbers]
        # For each coarse parity: the eight neighbours, and the links that come from those behind.
        self.neighbours = [Rows(ranks, owners[near], rows[near]) for near in nearby]
        self.links_behind = [
            Rows(ranks, owners[near[:, 4:]], 4 * rows[near[:, 4:]] + np.arange(4))
            for near in nearby
        ]

    def halves(self, field: Any) -> list[Any]:
        """Of a field on all of them."""
        return np.split(field, [len(self.numbers[0])])
