"""What a plan needs of other sites and other ranks: neighbours, and sums over tiles."""

from typing import Any

import numpy as np

from ..backend.groups.group import Field
from ..backend.layout.alignment import aligned_zeros
from ..backend.layout.lattice import Lattice
from ..ranks import Route
from .graph import Offset

# A row of sums is whole vectors long, in either precision.
_ROW_MULTIPLE = 16


class Neighbours:
    """For each site, the place that an offset leads to. Other ranks' sites follow the own ones."""

    def __init__(self, lattice: Lattice, offset: Offset) -> None:
        layout, ranks, lanes = lattice.layout, lattice.ranks, lattice.lanes
        starts = layout.first_lanes(np.arange(lattice.sites), ranks.rank)
        owners, places = layout.locate(starts + offset, lattice.is_single)
        is_ghost, self.route = owners != ranks.rank, None
        if ranks.size > 1 and ranks.largest(is_ghost.any()):
            self.route = Route(ranks, owners[is_ghost], places[is_ghost] // lanes)
            rows = lattice.sites + np.arange(is_ghost.sum())
            places[is_ghost] = rows * lanes + places[is_ghost] % lanes
        self.places = places.astype(np.int32)


class Ghosts:
    """The vectors that one stage reads at one offset on other ranks."""

    def __init__(self, route: Route, board_entry: int) -> None:
        self._route, self.board_entry = route, board_entry
        # Each is a slot, the first row of a field in it, and vectors of that row.
        self._pieces: list[tuple[int, int, slice]] = []
        self.width = 0

    def add(self, slot: int, first_row: int, start: int, count: int) -> int:
        """Returns where they are in a row of the ghosts."""
        self._pieces.append((slot, first_row, slice(start, start + count)))
        self.width += count
        return self.width - count

    def fetch(self, fields: list[Any]) -> Field:
        rows, pieces = self._route.indices, []
        for slot, first_row, vectors in self._pieces:
            field = fields[slot].reshape(len(fields[slot]), -1, fields[slot].shape[-1])
            pieces.append(field[first_row + rows, vectors])
        return self._route.fetch(np.concatenate(pieces, axis=1))


class TileSums:
    """A row for each tile. Rows are added in the order of all tiles, wherever those are."""

    def __init__(self, lattice: Lattice, length: int) -> None:
        ranks, numbers = lattice.ranks, own_tiles(lattice)[0]
        self._ranks, self._length = ranks, length
        self._share = -(-length // (ranks.size * _ROW_MULTIPLE)) * _ROW_MULTIPLE
        self.rows = aligned_zeros(len(numbers), self._share * ranks.size, dtype=lattice.dtype)
        if ranks.size > 1 and length:
            owners, rows = np.divmod(
                np.argsort(np.concatenate(ranks.gather(numbers))), len(numbers)
            )
            self._route = Route(ranks, owners, rows * ranks.size + ranks.rank)

    def total(self) -> Field:
        if self._ranks.size == 1:
            return self.rows.sum(axis=0, dtype=float)[: self._length]
        # Each rank adds up its share of the columns.
        own = self._route.fetch(self.rows.reshape(-1, self._share)[self._route.indices])
        return np.concatenate(self._ranks.gather(own.sum(axis=0, dtype=float)))[: self._length]


def own_tiles(lattice: Lattice) -> tuple[Any, Any]:
    """Their numbers, and their pairs of sites. A wide site's two halves are in one tile."""
    numbers, pairs = lattice.layout.tiles()
    count = len(numbers) >> lattice.is_single
    return numbers[:count], np.ascontiguousarray(pairs[:count])
