"""A linear operator M, with what a solver needs of it. K stands for M†M."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from ..backend.groups.group import Field
from ..backend.kernels.stencil import Stencil, multiply, multiply_adjoint, vector_dot
from ..backend.layout.lattice import Lattice

# For an operator whose lowest eigenvalue only the field knows.
UNKNOWN_CONDITION, UNKNOWN_CONDITION_FALLS = 1e5, (3e-3, 0.0)


@dataclass(frozen=True)
class Rounded:
    """An operator in single precision or less."""

    stencil: type[Stencil]
    fields: tuple[Any, ...]
    # A residual that it iterates is good for the first fall, or the second times the condition.
    falls: tuple[float, float] = 3e-4, 1e-6


class LinearOperator(ABC):
    lattice: Lattice
    stencil: type[Stencil]
    # Where the eigenvalues of K are expected. A solve can tell whether it has met others.
    spectrum: tuple[float, float]
    # What mixed precision may assume of K, if that is better than its `spectrum` promises.
    usual_condition: float = math.inf
    # The stencil's arguments.
    fields: tuple[Any, ...]
    # What an iteration costs, in those that the row of its kind of quark counts.
    work: float = 1

    @abstractmethod
    def new_vectors(self, stack: int = 1) -> Field: ...

    def rounded(self, may_be_coarse: bool) -> Rounded | None:
        """For a solve in mixed precision, if the operator has such a form."""
        return None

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
