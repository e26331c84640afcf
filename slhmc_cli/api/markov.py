"""A chain that a program steps by hand."""

from typing import Any

import numpy as np

from ..backend.groups.group import Matrices
from ..errors import InputError
from ..spec.values import integer, to_plain
from ..storage.chainstore import Columns
from ..workflow.loading import packed
from ..workflow.stream import Stream
from .session import slab_from


class Chain:
    """From `Run.chain`. It gives the rows of that stream of `produce`, and writes nothing."""

    def __init__(self, stream: Stream) -> None:
        self._stream, self._lattice = stream, stream.theory.lattice
        self.trajectory = 0

    @property
    def links(self) -> Matrices:
        """A copy of the present field. Assign to it to go on from another."""
        return self._lattice.unpack(self._stream.links)

    @links.setter
    def links(self, links: Matrices) -> None:
        if (slab := slab_from(links, self._lattice.colors)).size != self._lattice.size:
            raise InputError(f"the chain's lattice is {self._lattice.size}, not {slab.size}")
        self._stream.links = packed(self._lattice, slab)

    def step(self) -> dict[str, Any]:
        """One trajectory's row. What was not measured on it is None."""
        row = self._stream.advance(self.trajectory + 1)[0]
        self.trajectory += 1
        return dict(zip(self._stream.columns, row, strict=True))

    def run(self, trajectories: int) -> Columns:
        """So many more rows, as an array for each column, with NaN in place of None."""
        rows = [self.step() for _ in range(integer(0)(to_plain(trajectories), "trajectories"))]
        return {name: np.array([row[name] for row in rows], float) for name in self._stream.columns}
