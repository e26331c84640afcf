"""Naive staggered quarks: D = m + H with the hopping term H, and M = H_oe."""

from collections.abc import Callable, Iterator, Sequence

from ..backend.groups.group import Field
from ..backend.kernels.hopping import hopping_gradient
from ..backend.layout.lattice import Lattice
from ..network.weights import Slopes
from .dirac import DiracOperator, boundary_phases
from .hop_links import Borrowed, SignedCopy
from .linear import Rounded


def hop_phases(lattice: Lattice, boundary_signs: Sequence[int], length: int = 1) -> Field:
    """½ η_μ for each link, with the boundary's signs."""
    phases, x = boundary_phases(lattice, boundary_signs, length), lattice.coordinates
    for mu in range(4):
        phases[:, mu] *= 0.5 * (-1) ** x[:mu].sum(axis=0)
    return phases


class Staggered(DiracOperator):
    image_parity, has_equal_traces = 1, True
    spectrum = 0.0, 16.0

    def __init__(self, lattice: Lattice, boundary_signs: Sequence[int] = (1, 1, 1, -1)) -> None:
        super().__init__(lattice)
        self._phases = hop_phases(lattice, boundary_signs)
        self._hop_links = (Borrowed if lattice.is_large else SignedCopy)(lattice, self._phases)
        self.stencil = self._hop_links.stencil

    def load(self, links: Field) -> None:
        self.fields = self._hop_links.load(links)

    def rounded(self, may_be_coarse: bool) -> Rounded:
        return self._hop_links.rounded(may_be_coarse)

    def gradient(
        self, out: Field, left: Field, right: Field, factor: float, accumulate: bool, slopes: Slopes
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
