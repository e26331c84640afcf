"""What pseudofermions and measurements need of a quark, and the operators that have a stencil."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..backend.groups.group import Field, Matrices
from ..backend.kernels.rounding import round_field
from ..backend.layout.lattice import Lattice
from ..network.weights import Parameter, Slopes
from .effort import Moment
from .linear import LinearOperator


def sites_of(parity: int | None) -> slice:
    """The rows of this parity in an array over sites. None stands for both."""
    return slice(None) if parity is None else slice(parity, None, 2)


def boundary_phases(lattice: Lattice, signs: Sequence[int], length: int = 1) -> Field:
    """For each link, the boundary's sign for each time that a hop of this length crosses."""
    x = lattice.coordinates
    phases = lattice.zeros(lattice.sites, 4)
    for mu, sign in enumerate(signs):
        phases[:, mu] = sign ** ((x[mu] + length) // lattice.size[mu])
    return phases


class Quark(ABC):
    """`load` the links first, and leave them as they are while the quark is in use.

    Gradients are those of the group; see `backend.groups.group`.
    """

    # The parts that a field on the whole lattice comes in. Pseudofermions live on the first.
    parities: ClassVar[tuple[int | None, ...]] = (0, 1)
    # Whether the propagator has the same trace on the sites of each part.
    has_equal_traces: ClassVar[bool] = False
    # How many factors of det D a pseudofermion stands for.
    determinants: ClassVar[int] = 1
    # What [measure.pion] adds from the same propagator.
    correlators: ClassVar[tuple[str, ...]] = ()

    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice
        self.parameters: dict[str, Parameter] = {}

    @abstractmethod
    def load(self, links: Field) -> None: ...

    def load_at(self, links: Field, moment: Moment | None) -> None:
        """`load`, for links that may be on a trajectory, along which a solver can follow them."""
        self.load(links)

    def select(self, species: int) -> None:  # noqa: B027
        """After `load`: become the operator of this species, if that depends on the species."""

    def densities(self, part: Field) -> list[Field]:
        """Of its `correlators` other than "axial", as [site, lane], for a part just solved for."""
        return []

    def noise(self, mass: float) -> float:
        """The error that solving may leave on any slice of the propagator from a unit source."""
        return 0.0

    @property
    def site_shape(self) -> tuple[int, ...]:
        """The complex components of a vector at one site."""
        return (self.lattice.colors,)

    def new_vectors(self, stack: int = 1) -> Field:
        return self.lattice.new_vectors(stack)

    def taken(self, field: Field) -> Field:
        """A pseudofermion in this quark's precision, until the next call."""
        return round_field(self.lattice, self._taken, field) if self.lattice.is_single else field

    @cached_property
    def _taken(self) -> Field:
        return self.new_vectors()

    def real_parts(self, vectors: Matrices) -> Field:
        return self.lattice.group.pack_vectors(vectors)

    def pack(self, vectors: Matrices) -> Field:
        """From values at this rank's sites of one part, as [site, lane, *site_shape]."""
        field = self.new_vectors()
        field[:] = np.moveaxis(self.real_parts(vectors), 1, -1).reshape(field.shape)
        return field


class DiracOperator(Quark, LinearOperator):
    """M is the operator after even-odd preconditioning, so it acts on vectors of the even sites.

    `load` sets `fields`. Quarks of mass m have the determinant of
    K + `shift_mass(m)`², times exp(−`local_action()`).
    """

    # The parity of the sites on which M leaves its result.
    image_parity: ClassVar[int] = 0

    def shift_mass(self, mass: float) -> float:
        """Zero if the mass is part of M."""
        return mass

    def local_action(self) -> float:
        return 0.0

    def add_local_gradient(self, factor: float, slopes: Slopes) -> None:
        """After a `gradient`: add that of factor · `local_action()` by `finish_gradient`."""

    @abstractmethod
    def gradient(
        self, out: Field, left: Field, right: Field, factor: float, accumulate: bool, slopes: Slopes
    ) -> None:
        """out = factor · (the gradient of Re ⟨left, M right⟩ for the links), or out += that.

        For each of its `parameters` that is in `slopes`, add the gradient there.
        """

    def finish_gradient(self, out: Field, slopes: Slopes) -> None:
        """After the last `gradient` of a sum: do the work that its terms share, if there is any."""

    def propagator(
        self, mass: float, source: Field, solve: Callable[[Field], Field], parity: int = 0
    ) -> Iterator[tuple[float, Field]]:
        """D⁻¹ source on the even sites and then on the odd ones, each as a factor times a vector.

        The source is on the sites of this parity, and `solve` applies (K + `shift_mass(mass)`²)⁻¹.
        An operator whose row names a solver of its own need not have this.
        """
        raise NotImplementedError

    def whole_propagator(
        self, mass: float, halves: Sequence[Field], solve: Callable[[Field], Field]
    ) -> Iterator[tuple[float, Field]]:
        """The same for a source on both parities."""
        each = [
            [f * part for f, part in self.propagator(mass, halves[p], solve, p)] for p in (0, 1)
        ]
        return ((1.0, first + second) for first, second in zip(*each, strict=True))
