"""Sums over each time slice. One rank adds up a whole slice, so no split changes a bit."""

import numpy as np

from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice


class SliceSums:
    def __init__(self, lattice: Lattice) -> None:
        self._lattice, extent = lattice, lattice.size[3]
        self._space = lattice.volume // extent
        times = np.array(lattice.ranks.share(extent), int)
        self._route = lattice.route_to((times[:, None] + extent * np.arange(self._space)).ravel())

    def __call__(self, numbers: Field, patterns: Field | None = None) -> Field:
        """[site, kind, lane] to [kind, t], or with `patterns` over space to [kind, pattern, t]."""
        by_point = self._lattice.fetch(numbers, self._route)
        slices = by_point.reshape(-1, self._space, numbers.shape[1]).swapaxes(1, 2).copy()
        sums = [
            own.sum(-1) if patterns is None else (own[:, None] * patterns).sum(-1) for own in slices
        ]
        return np.stack([own for part in self._lattice.ranks.gather(sums) for own in part], axis=-1)
