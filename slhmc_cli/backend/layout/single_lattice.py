"""A lattice in single precision. Its sites are the wide sites of `lanes`, with twice the lanes.

Layers, quarks and gauge actions are built on it as on any lattice, and their kernels are then
compiled for it. Fields get onto it by rounding, and not from the order of points.
"""

from typing import Any

import numpy as np

from ..groups.group import Field
from .lattice import Lattice
from .tiling import Indices


def as_singles(field: Field) -> Any:
    """The same memory, for as many elements in single precision: two fields end to end."""
    return field.view(np.float32)


def single_within(field: Field) -> Any:
    """Working memory for one such field in single precision."""
    return as_singles(field)[: len(field) // 2]


class SingleLattice(Lattice):
    is_single, lanes, dtype = True, 2 * Lattice.lanes, np.float32

    def __init__(self, double: Lattice) -> None:
        assert double.layout.has_wide_sites
        self._double, self.sites = double, double.sites // 2
        self.size, self.volume = double.size, double.volume
        self.colors, self.group = double.colors, double.group
        self.ranks, self.layout, self.halos = double.ranks, double.layout, double.halos
        self.team, self.workspace, self.lone_kernels = double.team, double.workspace, {}

    @property
    def double(self) -> Lattice:
        return self._double

    @property
    def points(self) -> Indices:
        return np.hstack(np.split(self._double.points, 2))
