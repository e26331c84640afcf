"""A lattice with its gauge group: it allocates fields and converts them to and from NumPy order.

Outside the backend a gauge field is a complex array [x, y, z, t, direction, row, column]. Inside it
is a real array [site, direction, component, lane].
"""

from collections.abc import Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from ...errors import InputError
from ..compiler.tape import Tape
from ..compiler.trace import LANES
from ..groups.group import Field, Group, Matrices
from ..groups.su2 import SU2
from ..groups.sun import SUN
from .lanes import Layout
from .team import MOST_THREADS, Team

_CACHE_LINE = 64


def aligned_zeros(*shape: int, dtype: Any = np.float64) -> Any:
    size = prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


class Lattice:
    def __init__(
        self, size: Sequence[int], colors: int, threads: int = 1, adaptive: bool = False
    ) -> None:
        self.size = tuple(int(extent) for extent in size)
        if len(self.size) != 4 or any(extent < 2 or extent % 2 for extent in self.size):
            raise InputError(f"a lattice needs four even extents, not {list(self.size)}")
        if colors < 2:
            raise InputError(f"a lattice needs at least 2 colors, not {colors}")
        self.colors, self.volume = colors, prod(self.size)
        self.group: Group = SU2() if colors == 2 else SUN(colors)
        self.layout = Layout(self.size, LANES)
        self.sites = self.layout.sites
        tables = self.layout.neighbours, self.layout.paired_neighbours
        extras = [self.sites, *(0 if table is None else table.ctypes.data for table in tables)]
        self.team = Team(min(threads, MOST_THREADS), 4 * self.sites, extras, adaptive)
        self.tape = Tape()
        self._scratch: dict[tuple[str, int], Field] = {}

    def new_links(self, stack: int = 1) -> Field:
        """A field of one matrix a link, or several such fields end to end."""
        return aligned_zeros(stack * self.sites, 4, self.group.link_size, LANES)

    def copy_links(self, links: Field) -> Field:
        """Unlike `links.copy()`, aligned for the kernels."""
        result = self.new_links()
        np.copyto(result, links)
        return result

    def new_algebra(self) -> Field:
        return aligned_zeros(self.sites, 4, self.group.algebra_size, LANES)

    def new_vectors(self, stack: int = 1) -> Field:
        """A colour vector on each site of one parity, or several such fields end to end."""
        return aligned_zeros(stack * self.sites // 2, self.group.vector_size, LANES)

    def in_single_precision(self, field: Field) -> Any:
        """Zeros that can hold `field` in single precision, in the layout with twice the lanes."""
        return aligned_zeros(len(field) // 2, *field.shape[1:-1], 2 * LANES, dtype=np.float32)

    def scratch(self, name: str, stack: int = 1) -> Field:
        """Link-shaped working memory, shared by all who ask for it by this name."""
        if (name, stack) not in self._scratch:
            self._scratch[name, stack] = self.new_links(stack)
        return self._scratch[name, stack]

    def scratch_pair(self, stack: int = 1) -> tuple[Field, Field]:
        """Two such fields for a kernel's own use, of which nothing outlasts the call."""
        return self.scratch("first of a pair", stack), self.scratch("second of a pair", stack)

    def to_lanes(self, by_point: Any) -> Any:
        """[point, ...] to [site, ..., lane]."""
        result = aligned_zeros(self.sites, *by_point.shape[1:], LANES, dtype=by_point.dtype)
        for lane in range(LANES):
            result[..., lane] = by_point[self.layout.points[:, lane]]
        return result

    def from_lanes(self, field: Field) -> Field:
        """[site, ..., lane] to [point, ...]."""
        result = np.empty((self.volume, *field.shape[1:-1]))
        for lane in range(LANES):
            result[self.layout.points[:, lane]] = field[..., lane]
        return result

    def pack(self, matrices: Matrices) -> Field:
        expected = (*self.size, 4, self.colors, self.colors)
        if matrices.shape != expected:
            raise InputError(f"the links have shape {matrices.shape}, not {expected}")
        by_point = np.asarray(matrices, np.complex128).reshape(self.volume, *expected[4:])
        return self.to_lanes(self.group.pack_links(by_point))

    def unpack(self, links: Field) -> Matrices:
        matrices = self.group.unpack_links(self.from_lanes(links))
        return matrices.reshape(*self.size, *matrices.shape[1:])

    def pack_vectors(self, vectors: Matrices) -> tuple[Field, Field]:
        """[x, y, z, t, colour] to its even and odd halves."""
        field = self.to_lanes(self.group.pack_vectors(vectors.reshape(self.volume, self.colors)))
        halves = self.new_vectors(), self.new_vectors()
        halves[0][:], halves[1][:] = field[0::2], field[1::2]
        return halves

    def unit_links(self) -> Field:
        links = self.new_links()
        links[:] = self.group.pack_links(np.eye(self.colors, dtype=complex))[:, None]
        return links

    @cached_property
    def coordinates(self) -> Any:
        """[direction, site, lane]."""
        return np.array(np.unravel_index(self.layout.points, self.size))

    @cached_property
    def _parity_points(self) -> Any:
        # Neighbouring points along t have opposite parity, so point // 2 numbers either half.
        return self.layout.points[0::2] // 2, self.layout.points[1::2] // 2

    def fill(self, field: Field, by_point: Field, parity: int | None = None) -> None:
        """Fill a field from numbers in point order, so that noise does not depend on the CPU."""
        points = self.layout.points if parity is None else self._parity_points[parity]
        values = by_point.reshape(points.size, -1)[points]
        field.reshape(len(points), -1, LANES)[:] = values.transpose(0, 2, 1)
