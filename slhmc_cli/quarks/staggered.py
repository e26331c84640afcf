"""Naive staggered quarks: D = m + H with the hopping term H, and M = H_oe."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels.hopping import Hopping, hopping_gradient
from ..backend.kernels.iterations import round_links
from ..backend.layout.alignment import aligned_zeros
from ..backend.layout.lattice import Lattice
from .dirac import DiracOperator


class Staggered(DiracOperator):
    stencil, image_parity, replayable = Hopping, 1, True
    spectrum = 0.0, 16.0

    def __init__(self, lattice: Lattice, boundary_signs: Sequence[int] = (1, 1, 1, -1)) -> None:
        super().__init__(lattice)
        x = lattice.coordinates
        self._phases = aligned_zeros(lattice.sites, 4, x.shape[-1])
        for mu, sign in enumerate(boundary_signs):
            boundary = np.where(x[mu] == lattice.size[mu] - 1, sign, 1)
            self._phases[:, mu] = 0.5 * boundary * (-1) ** x[:mu].sum(axis=0)
        self.fields = (lattice.new_links(),)
        if lattice.layout.has_wide_sites:
            self.single_fields = (lattice.in_single_precision(self.fields[0]),)

    def load(self, links: Field) -> None:
        pointwise.scale_each(self.lattice, *self.fields, links, self._phases, 0)
        if self.single_fields:
            round_links(self.lattice, *self.single_fields, *self.fields)

    def gradient(
        self, out: Field, left: Field, right: Field, factor: float, accumulate: bool, train: bool
    ) -> None:
        hopping_gradient(self.lattice, out, right, left, self._phases, factor, int(accumulate))

    def propagator(
        self, mass: float, source: Field, solve: Callable[[Field], Field]
    ) -> Iterator[tuple[float, Field]]:
        solution = solve(source)  # D⁻¹ = (m − H) (K + m²)⁻¹
        yield mass, solution
        yield -1.0, self.apply(self.new_vectors(), solution)
