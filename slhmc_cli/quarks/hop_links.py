"""The ways in which naive staggered quarks keep their links, by the size of the lattice.

Copies in less precision are made when a solve first asks for them, and take no memory before.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels.hopping import Hopping, LinedUpHopping, PackedHopping, PhasedHopping
from ..backend.kernels.lined_up import line_up
from ..backend.kernels.packed_links import pack_links
from ..backend.kernels.rounding import round_field
from ..backend.kernels.stencil import Stencil
from ..backend.layout.alignment import aligned_zeros
from ..backend.layout.lattice import Lattice
from ..backend.layout.single_lattice import SingleLattice
from .linear import Rounded

_PACKED_FALLS = 1e-2, 6e-6


class SignedCopy:
    """Within the cache: one copy, with the phases folded in."""

    stencil: type[Stencil] = Hopping

    def __init__(self, lattice: Lattice, phases: Field) -> None:
        self._lattice, self._phases = lattice, phases
        self._rounded: dict[bool, Rounded] = {}

    @cached_property
    def _single(self) -> Lattice:
        return SingleLattice(self._lattice)

    @cached_property
    def _signed(self) -> Field:
        return self._lattice.new_links()

    @cached_property
    def _copies(self) -> tuple[Field, Field]:
        """In single precision, for lining up."""
        lattice = self._lattice if self._lattice.is_single else self._single
        return lattice.new_links(), lattice.new_links()

    def load(self, links: Field) -> tuple[Any, ...]:
        """Returns the stencil's fields."""
        self._rounded.clear()
        return self._load(links)

    def rounded(self, may_be_coarse: bool) -> Rounded:
        if may_be_coarse not in self._rounded:
            self._rounded[may_be_coarse] = self._round(may_be_coarse)
        return self._rounded[may_be_coarse]

    def _load(self, links: Field) -> tuple[Any, ...]:
        pointwise.scale_each(self._lattice, self._signed, links, self._phases, 0)
        return (self._signed,)

    def _round(self, may_be_coarse: bool) -> Rounded:
        return Rounded(Hopping, (round_field(self._lattice, self._copies[0], self._signed),))


class LinedUpCopy(SignedCopy):
    """For a large lattice in single precision."""

    stencil = LinedUpHopping

    def _load(self, links: Field) -> tuple[Any, ...]:
        signed = self._lattice.scratch("staples")
        pointwise.scale_each(self._lattice, signed, links, self._phases, 0)
        line_up(self._lattice, *self._copies, signed, 0)
        return self._copies


class Borrowed(SignedCopy):
    """For a large lattice in double precision, whose solves do most of their work in less."""

    stencil = PhasedHopping

    @cached_property
    def _single_phases(self) -> Field:
        return round_field(self._lattice, self._single.zeros(self._single.sites, 4), self._phases)

    @cached_property
    def _packed(self) -> tuple[Any, ...]:
        single = self._single
        shape = 4 * single.sites, single.group.link_size // 2, single.lanes
        return tuple(aligned_zeros(*shape, dtype=np.int32) for _ in range(2))

    def _load(self, links: Field) -> tuple[Any, ...]:
        self._links = links
        return links, self._phases[:, :, None]

    def _round(self, may_be_coarse: bool) -> Rounded:
        single = self._single
        signed = round_field(single, single.scratch("staples"), self._links)
        pointwise.scale_each(single, signed, signed, self._single_phases, 0)
        if may_be_coarse:
            pack_links(single, *self._packed, signed)
            return Rounded(PackedHopping, self._packed, _PACKED_FALLS)
        line_up(single, *self._copies, signed, 0)
        return Rounded(LinedUpHopping, self._copies)


def hop_links(lattice: Lattice, phases: Field) -> SignedCopy:
    large = LinedUpCopy if lattice.is_single else Borrowed
    return (large if lattice.is_large and lattice.layout.has_wide_sites else SignedCopy)(
        lattice, phases
    )
