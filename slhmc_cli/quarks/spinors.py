"""What all quarks with spin share: their vectors, and the links of Wilson's hopping term H."""

from collections.abc import Sequence
from math import prod

import numpy as np

from ..backend import pointwise
from ..backend.groups.group import Field, Matrices
from ..backend.kernels.lined_up import line_up
from ..backend.kernels.spin import add_hop, hop_gradient
from ..backend.layout.lattice import Lattice
from .copies import Copies
from .dirac import Quark, boundary_phases

# A field on the even sites, and on the odd ones.
Halves = Sequence[Field]


def new_spinors(lattice: Lattice, per_pair: int = 1) -> Field:
    """So many for each pair of sites: one covers a parity, and two the lattice."""
    return lattice.zeros(lattice.sites // 2 * per_pair, 8 * lattice.colors)


def by_chirality(field: Field) -> Field:
    """A view as [site, chirality, the rest, lane], with γ5 = +1 first."""
    return field.reshape(len(field), 2, prod(field.shape[1:-1]) // 2, field.shape[-1])


def apply_gamma5(field: Field) -> Field:
    """In place."""
    by_chirality(field)[:, 1] *= -1.0
    return field


def site_products(left: Field, right: Field) -> Field:
    """Re left† right, as [site, lane]."""
    return (left * right).sum(axis=1)


class SpinorQuark(Quark):
    determinants = 2

    @property
    def site_shape(self) -> tuple[int, ...]:
        return 4, self.lattice.colors

    def new_vectors(self, stack: int = 1) -> Field:
        return new_spinors(self.lattice, stack * 2 // len(self.parities))

    def real_parts(self, vectors: Matrices) -> Field:
        return np.ascontiguousarray(vectors, np.complex128).view(np.float64)


class WilsonLinks:
    def __init__(self, lattice: Lattice, boundary_signs: Sequence[int]) -> None:
        self.lattice, self._phases = lattice, boundary_phases(lattice, boundary_signs)
        self._phases *= -0.5
        self.fields, self.copies = (lattice.new_links(), lattice.new_links()), Copies(lattice)

    @property
    def singles(self) -> tuple[Field, ...]:
        return tuple(map(self.copies.of, self.fields))

    def load(self, links: Field) -> None:
        self.copies.forget()
        with self.lattice.borrow(1) as (signed,):
            pointwise.scale_each(self.lattice, signed, links, self._phases, 0)
            line_up(self.lattice, *self.fields, signed, 0)

    def _slices(self, half: Field) -> int:
        return 2 * len(half) // self.lattice.sites

    def add_hop(
        self, out: Field, source: Field, parity: int, factor: float = 1.0, adjoint: bool = False
    ) -> Field:
        """out += factor · H source, or that with H†. `out` is on the sites of this parity."""
        arguments = out, source, self.fields[parity], factor, parity, int(adjoint)
        add_hop(self._slices(out))(self.lattice, *arguments)
        return out

    def gradient(
        self, out: Field, left: Halves, right: Halves, factor: float, accumulate: bool
    ) -> None:
        """out = factor · (the gradient of Re ⟨left, H right⟩), or out += that."""
        arguments = out, *left, *right, self._phases, factor, int(accumulate)
        hop_gradient(self._slices(left[0]))(self.lattice, *arguments)
