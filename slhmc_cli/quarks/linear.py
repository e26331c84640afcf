"""A linear operator M, with what a solver needs of it. K stands for M†M."""

from abc import ABC, abstractmethod
from typing import Any

from ..backend.groups.group import Field
from ..backend.kernels.stencil import Stencil, multiply, multiply_adjoint, vector_dot
from ..backend.layout.lattice import Lattice


class LinearOperator(ABC):
    lattice: Lattice
    stencil: type[Stencil]
    # Where the eigenvalues of K are expected. A solve can tell whether it has met others.
    spectrum: tuple[float, float]
    # The stencil's arguments, and the same in single precision if the operator has them.
    fields: tuple[Any, ...]
    single_fields: tuple[Any, ...] | None = None

    @abstractmethod
    def new_vectors(self, stack: int = 1) -> Field: ...

    def round_fields(self) -> None:  # noqa: B027
        """Fill `single_fields`, if that has been put off until a solve needs them."""

    def describe(self, shift: float) -> str:
        """Which system K + shift is, for an error message."""
        return f"at mass {shift**0.5:.4g}"

    def diagnosis(self) -> str:
        """What a failed solve says of the field, as sentences that end an error message."""
        return ""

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
