"""Lines that wind around the lattice. Each is worked on by one rank, which borrows its links."""

from collections.abc import Sequence

import numpy as np

from ...ranks import Route
from ..groups.group import Field
from .lanes import coordinates_in, number_in
from .lattice import Lattice
from .tiling import Indices


def _own_lines(lattice: Lattice, mu: int) -> tuple[Indices, int]:
    """The points of this rank's lines, [line, step, direction], and their distinct sites."""
    layout, extent = lattice.layout, lattice.size[mu]
    lanes = coordinates_in(lattice.size, lattice.points)
    along = np.eye(4, dtype=int)[mu]
    # Where a shift along μ alone leads to another lane, the second half repeats the first's sites.
    repeats = (layout.tiling.shifts[: lattice.lanes] == along * extent // 2).all(axis=1).any()
    distinct = extent // 2 if repeats else extent
    names = number_in(layout.size, lanes * (1 - along))
    first, name = lanes[np.arange(len(lanes)), names.argmin(axis=1)], names.min(axis=1)
    # A line goes to the rank of one of its sites, which a hash picks so that all get as many.
    is_own = (first[:, mu] - (name % 2**31 * 2654435761 >> 16)) % distinct == 0
    starts = (first * (1 - along))[is_own][np.argsort(name[is_own])]
    return starts[:, None] + np.arange(extent)[:, None] * along, distinct


class Lines:
    """`table` has the number of lines and, for each, its extent, its distinct sites, and where in
    the table its links are. Those are given as `lanes * index + mask`, in what `borrow` returns.
    """

    def __init__(self, lattice: Lattice, directions: Sequence[int]) -> None:
        layout, ranks, lanes = lattice.layout, lattice.ranks, lattice.lanes
        headers, keys, masks = [], [], []
        for mu in directions:
            points, distinct = _own_lines(lattice, mu)
            owners, places = layout.locate(points.reshape(-1, 4), lattice.is_single)
            headers.append(np.tile([lattice.size[mu], distinct], (len(points), 1)))
            keys.append((owners * lattice.sites + places // lanes) * 4 + mu)
            masks.append(places % lanes)
        header, key = np.concatenate(headers), np.concatenate(keys)
        owners, indices = np.divmod(key, 4 * lattice.sites)
        self._route: Route | None = None
        if ranks.largest((owners != ranks.rank).any()):
            borrowed, indices = np.unique(key, return_inverse=True)
            self._route = Route(ranks, *np.divmod(borrowed, 4 * lattice.sites))
        starts = 1 + 3 * len(header) + np.cumsum(header[:, 0]) - header[:, 0]
        links = indices * lanes + np.concatenate(masks)
        self.table = np.concatenate(
            [[len(header)], np.column_stack([header, starts]).ravel(), links]
        )

    def borrow(self, field: Field) -> Field:
        if not self._route:
            return field
        return self._route.fetch(field[np.divmod(self._route.indices, 4)])[:, None]

    def give_back(self, field: Field, borrowed: Field) -> None:
        if self._route:
            field[np.divmod(self._route.indices, 4)] = self._route.deliver(borrowed[:, 0])
