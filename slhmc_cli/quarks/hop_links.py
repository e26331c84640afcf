"""The ways in which naive staggered quarks keep their links, by the size of the lattice.

Copies in less precision are made when a solve first asks for them, and take no memory before.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels.hopping import Hopping, PackedHopping, PhasedHopping
from ..backend.kernels.packed_links import new_packed, pack_links
from ..backend.kernels.rounding import round_field, scale_and_round
from ..backend.kernels.stencil import Stencil
from ..backend.layout.lattice import Lattice
from ..backend.layout.single_lattice import SingleLattice
from .linear import Rounded

PACKED_FALLS = 1e-2, 6e-6


class HopLinks(ABC):
    stencil: type[Stencil]

    def __init__(self, lattice: Lattice, phases: Field) -> None:
        self._lattice, self._phases = lattice, phases
        self._rounded: dict[bool, Rounded] = {}

    def load(self, links: Field) -> tuple[Field, ...]:
        """Returns the stencil's fields."""
        self._rounded.clear()
        self._fields = self._load(links)
        return self._fields

    def rounded(self, may_be_coarse: bool) -> Rounded:
        if may_be_coarse not in self._rounded:
            self._rounded[may_be_coarse] = self._round(may_be_coarse)
        return self._rounded[may_be_coarse]

    @abstractmethod
    def _load(self, links: Field) -> tuple[Field, ...]: ...

    @cached_property
    def _singles(self) -> Rounded:
        zeros = SingleLattice(self._lattice).zeros
        return Rounded(
            self.stencil, tuple(zeros(len(f) // 2, *f.shape[1:-1]) for f in self._fields)
        )

    def _round(self, may_be_coarse: bool) -> Rounded:
        for k, single in enumerate(self._singles.fields):
            round_field(self._lattice, single, self._fields[k])
        return self._singles


class SignedCopy(HopLinks):
    """Within the cache, a copy with the phases folded in is the fastest."""

    stencil = Hopping

    @cached_property
    def _signed(self) -> Field:
        return self._lattice.new_links()

    def _load(self, links: Field) -> tuple[Field, ...]:
        if "_singles" in vars(self):  # Solves have asked for them, and will again.
            singles = self._rounded[False] = self._rounded[True] = self._singles
            scale_and_round(self._lattice, self._signed, singles.fields[0], links, self._phases)
        else:
            pointwise.scale_each(self._lattice, self._signed, links, self._phases, 0)
        return (self._signed,)


class Borrowed(HopLinks):
    """A large lattice reads the caller's links, and iterates on packed ones where it can."""

    stencil = PhasedHopping

    @cached_property
    def _packed(self) -> tuple[Any, ...]:
        return new_packed(self._lattice), new_packed(self._lattice)

    def _load(self, links: Field) -> tuple[Field, ...]:
        return links, self._phases[:, :, None]

    def _round(self, may_be_coarse: bool) -> Rounded:
        if not may_be_coarse:
            return super()._round(may_be_coarse)
        pack_links(self._lattice, *self._packed, *self._fields)
        return Rounded(PackedHopping, self._packed, PACKED_FALLS)
