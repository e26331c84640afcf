"""What a Dirac operator is. Solvers, pseudofermions and measurements need nothing else of a quark.

M is the operator after even-odd preconditioning, so it acts on vectors of the even sites. With
K = M†M, quarks of mass m have the determinant of K + m².
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np

from ..backend.groups.group import Field, Matrices
from ..backend.kernels.stencil import Stencil, multiply, multiply_adjoint, vector_dot
from ..backend.layout.lattice import Lattice
from ..network.weights import Parameter


class DiracOperator(ABC):
    """`load` the links first. Gradients are those of the group; see `backend.groups.group`."""

    stencil: ClassVar[type[Stencil]]
    # The parity of the sites on which M leaves its result.
    image_parity: ClassVar[int] = 0
    # Whether `load` and `gradient` do all their work in kernels; see `backend.compiler.tape`.
    replayable: ClassVar[bool] = False
    # Where the eigenvalues of K are expected. A solve can tell whether it has met a larger one.
    spectrum: tuple[float, float]
    # The stencil's arguments, and the same in single precision if the operator has them.
    fields: tuple[Any, ...]
    single_fields: tuple[Any, ...] | None = None

    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice
        self.parameters: dict[str, Parameter] = {}

    @abstractmethod
    def load(self, links: Field) -> None:
        """Fill `fields` and `single_fields` in place."""

    def select(self, species: int) -> None:  # noqa: B027
        """After `load`: become the operator of this species, if they differ in more than mass."""

    def round_fields(self) -> None:  # noqa: B027
        """Fill `single_fields`, if `load` has put that off until a solve needs them."""

    @abstractmethod
    def gradient(
        self, out: Field, left: Field, right: Field, factor: float, accumulate: bool, train: bool
    ) -> None:
        """out = factor · (the gradient of Re ⟨left, M right⟩ for the links), or out += that.

        With `train`, also add to the gradient of each of `parameters` that is not frozen.
        """

    def finish_gradient(self, out: Field, train: bool) -> None:  # noqa: B027
        """After the last `gradient` of a sum: do the work that its terms share, if there is any."""

    @abstractmethod
    def propagator(
        self, mass: float, source: Field, solve: Callable[[Field], Field], parity: int = 0
    ) -> Iterator[tuple[float, Field]]:
        """D⁻¹ source on the even sites and then on the odd ones, each as a factor times a vector.

        The source is on the sites of this parity, and `solve` applies (K + mass²)⁻¹.
        """

    @property
    def site_shape(self) -> tuple[int, ...]:
        """The complex components of a vector at one site."""
        return (self.lattice.colors,)

    def new_vectors(self, stack: int = 1) -> Field:
        return self.lattice.new_vectors(stack)

    def pack(self, vectors: Matrices) -> Field:
        """From values at this rank's sites of one parity, as [site, lane, *site_shape]."""
        field = self.new_vectors()
        parts = np.moveaxis(self.lattice.group.pack_vectors(vectors), 1, -1)
        field[:] = parts.reshape(field.shape)
        return field

    def apply(self, out: Field, source: Field) -> Field:
        """out = M source."""
        multiply(self.stencil)(self.lattice, out, source, *self.fields)
        return out

    def apply_adjoint(self, out: Field, source: Field) -> Field:
        """out = M† source."""
        multiply_adjoint(self.stencil)(self.lattice, out, source, *self.fields)
        return out

    def dot(self, left: Field, right: Field) -> float:
        return vector_dot(self.stencil)(self.lattice, left, right, *self.fields)
