"""SU(2) as quaternions: (a0, a1, a2, a3) stands for a0 + i a·σ.

Sums of links and gradients for links are quaternions too, and a colour doublet is the first column
of one, so every product is the same 16 multiply-adds.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import factorial
from typing import Any

import numpy as np

from ..compiler.elements import Element, apply_linear
from ..compiler.trace import Memory, Value, choose, sqrt, vector
from .group import Field, Group, Matrices, taylor_degree

_SMALLEST_NORM = 1e-12


class Quaternion(Element):
    def __matmul__(self, other: Quaternion) -> Quaternion:
        return Quaternion([0.0] * 4).plus_product(self, other)

    def plus_product(self, left: Any, right: Any) -> Quaternion:
        (a0, a1, a2, a3), (b0, b1, b2, b3), (c0, c1, c2, c3) = left.parts, right.parts, self.parts
        return Quaternion(
            [
                c0 + a0 * b0 - a1 * b1 - a2 * b2 - a3 * b3,
                c1 + a0 * b1 + a1 * b0 - a2 * b3 + a3 * b2,
                c2 + a0 * b2 + a2 * b0 - a3 * b1 + a1 * b3,
                c3 + a0 * b3 + a3 * b0 - a1 * b2 + a2 * b1,
            ]
        )

    @property
    def dagger(self) -> Quaternion:
        return Quaternion([self.parts[0], *(-part for part in self.parts[1:])])

    def inner(self, other: Quaternion) -> Value:
        return self.dot(other) * 2.0


class SU2(Group):
    colors, link_size = 2, 4
    link = vector = Quaternion

    def small_exp(self, exponent: Any) -> Any:
        square = exponent.inner(exponent) * -0.5  # Q² is this multiple of the identity
        cosine: Any = 0.0
        sinc: Any = 0.0
        for power in range(taylor_degree() - 1, -1, -2):
            cosine = square * cosine + 1 / factorial(power)
            sinc = square * sinc + 1 / factorial(power + 1)
        return exponent * sinc + apply_linear(lambda real: Quaternion([real, 0, 0, 0]), cosine)

    def traceless(self, matrix: Any) -> Quaternion:
        return Quaternion([0.0, *matrix.parts[1:]])

    def to_algebra(self, matrix: Any) -> Element:
        return Element(matrix.parts[1:]) * 2.0

    def from_algebra(self, components: Element) -> Quaternion:
        return Quaternion([0.0, *(components * 0.5).parts])

    def outer(self, left: Any, right: Any) -> Quaternion:
        return (left * 0.5) @ right.dagger

    def to_vector(self, components: Element) -> Quaternion:
        a, b, c, d = components.parts
        return Quaternion([a, d, -c, b])

    def from_vector(self, vector: Any) -> Element:
        a0, a1, a2, a3 = vector.parts
        return Element([a0, a3, -a2, a1])

    def entry(self, matrix: Any, row: int, column: int) -> tuple[Any, Any]:
        a0, a1, a2, a3 = matrix.parts
        return [(a0, a3), (a2, a1), (-a2, a1), (a0, -a3)][2 * row + column]

    def from_entries(self, entries: Sequence[tuple[Any, Any]]) -> Quaternion:
        a, b, c, d = entries
        return Quaternion([a[0] + d[0], b[1] + c[1], b[0] - c[0], a[1] - d[1]]) * 0.5

    def imaginary_inner(self, left: Any, right: Any) -> Value:
        return vector(0.0)

    def reunitarize(self, link: Any) -> Quaternion:
        return link * (1.5 - link.dot(link) * 0.5)

    def unitarize(self, matrix: Any) -> tuple[Quaternion, Value]:
        return self.project(matrix)  # A quaternion's determinant has no phase.

    def unitarize_pullback(self, matrix: Any, unitary: Any, gradient: Any) -> Quaternion:
        return self.project_pullback(matrix, unitary, self.traceless(gradient @ unitary.dagger))

    def project(self, matrix: Any) -> tuple[Quaternion, Value]:
        norm = sqrt(matrix.dot(matrix))
        return matrix * (1.0 / norm), choose(norm < _SMALLEST_NORM, vector(1.0), 0.0)

    def project_pullback(self, matrix: Any, projected: Any, gradient: Any) -> Quaternion:
        return (gradient @ projected) * (1.0 / matrix.dot(projected))

    def turn_in_subgroups(
        self, link: Any, staples: Any, pairs: Memory, turn: Callable[[Any, Value], Any]
    ) -> Quaternion:
        return turn((link @ staples.dagger) * 2.0, pairs[0]) @ link

    def pack_links(self, matrices: Matrices) -> Field:
        return self.pack_vectors(matrices[..., 0])

    def unpack_links(self, parts: Field) -> Matrices:
        a0, a1, a2, a3 = np.moveaxis(parts, -1, 0)
        entries = np.stack([a0, a3, a2, a1, -a2, a1, a0, -a3], axis=-1)
        return np.ascontiguousarray(entries).view(np.complex128).reshape(*a0.shape, 2, 2)

    def pack_vectors(self, vectors: Matrices) -> Field:
        upper, lower = vectors[..., 0], vectors[..., 1]
        return np.stack([upper.real, lower.imag, -lower.real, upper.imag], axis=-1)
