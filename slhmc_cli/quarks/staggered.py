"""Naive staggered quarks: D = m + H with the hopping term H, and M = H_oe."""

from collections.abc import Callable, Iterator, Sequence

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels.hopping import Hopping, hopping_gradient
from ..backend.kernels.iterations import round_links
from ..backend.kernels.stencil import Stencil
from ..backend.layout.lattice import Lattice
from .dirac import DiracOperator, boundary_phases


def hop_phases(lattice: Lattice, boundary_signs: Sequence[int], length: int = 1) -> Field:
    """½ η_μ for each link, with the boundary's signs."""
    phases = boundary_phases(lattice, boundary_signs, length)
    for mu in range(4):
        phases[:, mu] *= 0.5 * (-1) ** lattice.coordinates[:mu].sum(axis=0)
    return phases


class Staggered(DiracOperator):
    stencil: type[Stencil] = Hopping
    image_parity, replayable, has_equal_traces = 1, True, True
    spectrum = 0.0, 16.0

    def __init__(self, lattice: Lattice, boundary_signs: Sequence[int] = (1, 1, 1, -1)) -> None:
        super().__init__(lattice)
        self._phases = hop_phases(lattice, boundary_signs)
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
        self, mass: float, source: Field, solve: Callable[[Field], Field], parity: int = 0
    ) -> Iterator[tuple[float, Field]]:
        if parity == 0:
            solution = solve(source)  # D⁻¹ = (m − H) (K + m²)⁻¹
            yield mass, solution
            yield -1.0, self.apply(self.new_vectors(), solution)
            return
        solution = solve(other := self.apply_adjoint(self.new_vectors(), source))
        yield 1.0, solution
        self.apply(other, solution)
        other -= source
        yield -1 / mass, other
