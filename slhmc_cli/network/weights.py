"""Trainable numbers, and the gradients that backward passes add up for them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels.linkwise import sums_by_label
from ..backend.layout.lattice import Lattice
from ..errors import InputError


class Parameter:
    """`values` and `gradient` have a row for each name."""

    def __init__(self, names: Sequence[str], values: Any, frozen: bool = False) -> None:
        self.names, self.frozen = list(names), frozen
        self.values = np.array(values, dtype=float).reshape(len(self.names), -1)
        self.gradient = np.zeros_like(self.values)


class Weights(Parameter):
    """Of a layer. A row is one number, four for x y z t, or one a link as [x, y, z, t, μ]."""

    def __init__(
        self,
        lattice: Lattice,
        names: Sequence[str],
        values: Sequence[Any],
        sharing: str = "shared",
        frozen: bool = False,
    ) -> None:
        width = {"shared": 1, "direction": 4, "link": 4 * lattice.volume}[sharing]
        rows = [np.ravel(row) for row in values]
        if len(rows) != len(names) or any(width % len(row) for row in rows):
            raise InputError(f"the weights do not fit {list(names)} with sharing = {sharing!r}")
        super().__init__(names, [np.resize(row, width) for row in rows], frozen)
        self.lattice, self.is_shared, self._sharing = lattice, width == 1, sharing
        if not self.is_shared:
            self._columns = lattice.link_numbers % width
            self._each = lattice.zeros(*self._columns.shape[:-1])

    def on(self, lattice: Lattice) -> "Weights":
        """For another precision. Its values are the same array as these."""
        twin = Weights(lattice, self.names, list(self.values), self._sharing, frozen=True)
        twin.values = self.values
        return twin

    def multiply(self, row: int, out: Field, field: Field, accumulate: bool = False) -> None:
        """out = weight · field, or out += that. `out` may be `field`."""
        if self.is_shared:
            pointwise.scale(self.lattice, out, field, self.values[row, 0], int(accumulate))
        else:
            np.take(self.values[row].astype(self._each.dtype), self._columns, out=self._each)
            pointwise.scale_each(self.lattice, out, field, self._each, int(accumulate))

    def add_gradient(self, row: int, gradient: Field, field: Field, factor: float = 1.0) -> None:
        """Account for a term factor · weight · field whose gradient is `gradient`."""
        if self.is_shared:
            self.gradient[row] += factor * pointwise.inner(self.lattice, gradient, field)
            return
        pointwise.inner_each(self.lattice, self._each, gradient, field)
        if self.values.shape[1] == 4:
            self.gradient[row] += factor * sums_by_label(self.lattice, self._each, self._columns, 4)
        else:
            self.gradient[row] += factor * self.lattice.from_lanes(self._each).ravel()
