"""A stack of spinor fields on all sites, and complex combinations of them."""

import numpy as np

from ..backend.groups.group import Field, Matrices
from ..backend.kernels.bases import combine, overlaps, real_dot
from ..backend.layout.lattice import Lattice
from .spinors import new_spinors


def length_of(lattice: Lattice, field: Field) -> float:
    return real_dot(lattice, field, field) ** 0.5


def add_combination(
    lattice: Lattice, out: Field, keep: float, stack: Field, weights: Field | Matrices
) -> Field:
    """out = keep · out + Σ weight · field, over the first fields of the stack."""
    parts = np.ascontiguousarray(weights, np.complex128).view(np.float64)
    combine(lattice, out, keep, stack, len(weights), parts)
    return out


class Basis:
    def __init__(self, lattice: Lattice, room: int) -> None:
        self._lattice, self.room, self.count = lattice, room, 0
        self._stack = new_spinors(lattice, 2 * room)

    def __getitem__(self, k: int) -> Field:
        return self._stack[k * self._lattice.sites : (k + 1) * self._lattice.sites]

    def append(self, field: Field, factor: float = 1.0) -> Field:
        if self.count == self.room:
            old, self.room = self._stack, 2 * self.room
            self._stack = new_spinors(self._lattice, 2 * self.room)
            self._stack[: len(old)] = old
        self.count += 1
        return np.multiply(field, factor, out=self[self.count - 1])

    def overlaps(self, field: Field) -> Matrices:
        result = np.zeros(self.count, np.complex128)
        overlaps(self._lattice, result.view(np.float64), self._stack, self.count, field)
        return result

    def combine(self, out: Field, weights: Field | Matrices, keep: float = 0.0) -> Field:
        return add_combination(self._lattice, out, keep, self._stack, weights)

    def project_out(self, field: Field) -> Matrices:
        """In place, if the basis is orthonormal. Returns the components that were removed."""
        components = self.overlaps(field)
        if self.count:
            self.combine(field, -components, keep=1.0)
        return components
