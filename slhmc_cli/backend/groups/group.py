"""The few operations that kernels need from SU(N).

Matrices have `@`, `dagger` and `inner`, ⟨A, B⟩ = Re tr A†B. The gradient Ā of a function f is
defined by df = ⟨Ā, dA⟩. TA(M) is the traceless anti-Hermitian part of M. An element of the algebra
is stored as its N² − 1 components π in i π^a T^a, with tr T^a T^b = δ/2.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..compiler.elements import Cell, Element, value_of
from ..compiler.trace import (
    SINGLES,
    Memory,
    Value,
    Variable,
    across_lanes,
    choose,
    larger,
    loop,
    reals,
    repeat_while,
)

Field = NDArray[np.float64]
Matrices = NDArray[np.complex128]

# Each squaring doubles the rounding error; beyond this the result would be off the group.
_MOST_SQUARINGS = 30


def taylor_degree() -> int:
    """For ⟨Q, Q⟩ ≤ 1 the first term left out of exp(Q) is then below the rounding."""
    return 9 if reals() == SINGLES else 17


class Group(ABC):
    colors: int
    link: type[Element]
    link_size: int
    vector: type[Element]

    @property
    def algebra_size(self) -> int:
        return self.colors**2 - 1

    @property
    def vector_size(self) -> int:
        return 2 * self.colors

    def scalar(self, number: complex) -> Any:
        """That multiple of the unit matrix."""
        return self.link(self.pack_links(number * np.eye(self.colors, dtype=complex)).tolist())

    def polar_step(self, matrix: Any) -> tuple[Any, Value]:
        """Newton–Schulz, X ← X + X (1 − X†X)/2, and the squared norm of 1 − X†X."""
        defect = (matrix.dagger @ matrix) * -1.0 + self.scalar(1)
        return matrix + (matrix @ defect) * 0.5, value_of(defect).inner(value_of(defect))

    def exp(self, exponent: Any, series: Callable[[Any], Any] | None = None) -> Any:
        """exp(Q) by scaling and squaring. A `Dual` gives the derivative.

        Q is in the algebra, unless a `series` takes the place of `small_exp`.
        """
        size = across_lanes(value_of(exponent).inner(value_of(exponent)), larger)
        scale, squarings = Variable(1.0), Variable(0)

        def too_large() -> Value:
            return size * scale.get() * scale.get() > 1.0

        with repeat_while(too_large):
            squarings.add(1)
            scale.set(choose(squarings.get() > _MOST_SQUARINGS, np.nan, scale.get() * 0.5))
        result = Cell((series or self.small_exp)(exponent * scale.get()))
        for _ in loop(0, squarings.get()):
            result.set(result.get() @ result.get())
        return result.get()

    @abstractmethod
    def small_exp(self, exponent: Any) -> Any:
        """exp(Q) for ⟨Q, Q⟩ ≤ 1, as a polynomial: no branch, and no 0/0 at any Q."""

    @abstractmethod
    def traceless(self, matrix: Any) -> Any:
        """TA(M)."""

    @abstractmethod
    def to_algebra(self, matrix: Any) -> Element:
        """The components of TA(M)."""

    @abstractmethod
    def from_algebra(self, components: Element) -> Any: ...

    @abstractmethod
    def outer(self, left: Any, right: Any) -> Any:
        """The gradient of Re(left† U right) with respect to U."""

    @abstractmethod
    def to_vector(self, components: Element) -> Any:
        """A colour vector, from the real and imaginary parts of its components in turn."""

    @abstractmethod
    def from_vector(self, vector: Any) -> Element: ...

    @abstractmethod
    def entry(self, matrix: Any, row: int, column: int) -> tuple[Any, Any]:
        """Its real and imaginary parts."""

    @abstractmethod
    def from_entries(self, entries: Sequence[tuple[Any, Any]]) -> Any:
        """Row by row. What is orthogonal to all links is dropped, as it may be from a gradient."""

    @abstractmethod
    def imaginary_inner(self, left: Any, right: Any) -> Any:
        """Im tr A†B."""

    @abstractmethod
    def reunitarize(self, link: Any) -> Any:
        """Remove a rounding-sized departure from the group."""

    @abstractmethod
    def unitarize(self, matrix: Any) -> tuple[Any, Value]:
        """V = z (z†z)^(-1/2) in U(N), and 1 in lanes where z is singular."""

    @abstractmethod
    def unitarize_pullback(self, matrix: Any, unitary: Any, gradient: Any) -> Any:
        """The gradient for z, given V and the gradient for it."""

    @abstractmethod
    def project(self, matrix: Any) -> tuple[Any, Value]:
        """N(z) = V / det(V)^(1/N) in SU(N), and 1 in lanes where z is singular."""

    @abstractmethod
    def project_pullback(self, matrix: Any, projected: Any, gradient: Any) -> Any:
        """The gradient for z, given N(z) and the gradient TA(N̄ N†) in the algebra."""

    @abstractmethod
    def turn_in_subgroups(
        self, link: Any, staples: Any, pairs: Memory, turn: Callable[[Any, Value], Any]
    ) -> Any:
        """U ← r U for the SU(2) subgroup of each pair of rows in turn (Cabibbo and Marinari).

        `turn(w, k)` gives the quaternion r for pair k, where Re tr r U C† = Re(r w) + constant.
        """

    @abstractmethod
    def pack_links(self, matrices: Matrices) -> Field:
        """(..., N, N) complex to (..., link_size) real."""

    @abstractmethod
    def unpack_links(self, parts: Field) -> Matrices: ...

    @abstractmethod
    def pack_vectors(self, vectors: Matrices) -> Field:
        """(..., N) complex to (..., vector_size) real."""
