"""SU(N) for N ≥ 3, as full complex matrices."""

from collections.abc import Callable, Sequence
from itertools import combinations, product
from math import factorial
from typing import Any

import numpy as np

from ..compiler.elements import Cell, Dual, Element, apply_linear, value_of
from ..compiler.trace import (
    SINGLES,
    VECTOR,
    Memory,
    Value,
    Variable,
    across_lanes,
    choose,
    lane_by_lane,
    larger,
    loop,
    reals,
    repeat_while,
    sqrt,
    vector,
)
from .group import Field, Group, Matrices, taylor_degree
from .matrix import Complex, Matrix, sum_of_products
from .su2 import Quaternion

# A step multiplies a small singular value by 1.5, so this reaches condition numbers of 1e12.
_MOST_POLAR_STEPS = 75
# Of |1 − X†X|² before a step. Convergence is quadratic, and the derivative lags a step behind.
_POLAR_TOLERANCES = {VECTOR: 1e-20, SINGLES: 1e-10}


class SUN(Group):
    link, vector = Matrix, Element

    def __init__(self, colors: int) -> None:
        self.colors, self.link_size = colors, 2 * colors**2
        self._indices = list(product(range(colors), range(colors)))
        self._pairs = list(combinations(range(colors), 2))
        # Twice the diagonal generators, in Gell-Mann's form.
        self._diagonals = [
            [(2 / (k * k + k)) ** 0.5 * entry for entry in [1] * k + [-k] + [0] * (colors - k - 1)]
            for k in range(1, colors)
        ]

    def _scalar(self, real: Any) -> Matrix:
        return Matrix.from_entries((real if i == j else 0.0, 0.0) for i, j in self._indices)

    def _times(self, matrix: Any, factor: Complex) -> Any:
        return matrix * factor[0] + apply_linear(Matrix.times_i, matrix) * factor[1]

    def small_exp(self, exponent: Any) -> Any:
        """By Cayley–Hamilton, exp(iH) = Σ_{j<N} f_j H^j: the series is summed on the f_j alone."""
        n = self.colors
        hermitian = apply_linear(Matrix.times_i, exponent) * -1.0
        powers: list[Any] = [None, hermitian]
        while len(powers) < n:
            powers.append(powers[-1] @ hermitian)
        traces = {k: powers[k // 2].inner(powers[k - k // 2]) for k in range(2, n + 1)}
        # Newton's identities give H^N = Σ_k reduction[k] H^(N−k).
        reduction: dict[int, Any] = {}
        for k in range(2, n + 1):
            lower = sum(reduction[j] * traces[k - j] * -1.0 for j in range(2, k - 1))
            reduction[k] = (traces[k] + lower) * (1 / k)
        power: list[Any] = [1.0] + [0.0] * (n - 1)
        sums: list[list[Any]] = [[0.0] * n, [0.0] * n]
        for order in range(taylor_degree() + 1):
            factor = (-1) ** (order // 2) / factorial(order)
            sums[order % 2] = [a + b * factor for a, b in zip(sums[order % 2], power, strict=True)]
            shifted = [0.0, *power[:-1]]
            power = [shifted[j] + power[-1] * reduction.get(n - j, 0.0) for j in range(n)]
        real, imaginary = (apply_linear(self._scalar, part[0]) for part in sums)
        result = real + apply_linear(Matrix.times_i, imaginary)
        for j in range(1, n):
            result = result + self._times(powers[j], (sums[0][j], sums[1][j]))
        return result

    def traceless(self, matrix: Any) -> Matrix:
        mean = sum(matrix.entry(i, i)[1] for i in range(self.colors)) * (1 / self.colors)
        entries = {(i, i): (0.0, matrix.entry(i, i)[1] - mean) for i in range(self.colors)}
        for i, j in self._pairs:
            (a, b), (c, d) = matrix.entry(i, j), matrix.entry(j, i)
            real, imaginary = (a - c) * 0.5, (b + d) * 0.5
            entries[i, j], entries[j, i] = (real, imaginary), (-real, imaginary)
        return Matrix.from_entries(entries[index] for index in self._indices)

    def to_algebra(self, matrix: Any) -> Element:
        parts = []
        for i, j in self._pairs:
            (a, b), (c, d) = matrix.entry(i, j), matrix.entry(j, i)
            parts += [b + d, a - c]
        for diagonal in self._diagonals:
            parts.append(sum(matrix.entry(i, i)[1] * w for i, w in enumerate(diagonal)))
        return Element(parts)

    def from_algebra(self, components: Element) -> Matrix:
        halves = (components * 0.5).parts
        entries: dict[tuple[int, int], Complex] = {}
        for k, (i, j) in enumerate(self._pairs):
            imaginary, real = halves[2 * k : 2 * k + 2]
            entries[i, j], entries[j, i] = (real, imaginary), (-real, imaginary)
        diagonal = list(zip(halves[2 * len(self._pairs) :], self._diagonals, strict=True))
        for i in range(self.colors):
            entries[i, i] = (0.0, sum(part * weights[i] for part, weights in diagonal))
        return Matrix.from_entries(entries[index] for index in self._indices)

    def outer(self, left: Any, right: Any) -> Matrix:
        a, b = left.parts, right.parts
        return Matrix.from_entries(
            sum_of_products([((a[2 * i], a[2 * i + 1]), (b[2 * j], -b[2 * j + 1]))])
            for i, j in self._indices
        )

    def to_vector(self, components: Element) -> Element:
        return components

    def from_vector(self, vector: Any) -> Element:
        return Element(vector.parts)

    def entry(self, matrix: Any, row: int, column: int) -> Complex:
        return matrix.entry(row, column)

    def from_entries(self, entries: Sequence[Complex]) -> Matrix:
        return Matrix.from_entries(entries)

    def imaginary_inner(self, left: Any, right: Any) -> Value:
        return left.times_i().inner(right)

    def unitarize(self, matrix: Any) -> tuple[Any, Value]:
        """No eigenvalue is computed, so degenerate ones need no care."""
        # With ⟨X, X⟩ = 2 every singular value is below √3, inside the region of convergence.
        norm = value_of(matrix).inner(value_of(matrix))
        current = Cell(matrix * sqrt(2.0 / larger(norm, 1e-30)))
        tolerance = _POLAR_TOLERANCES[reals()]
        defect, steps = Variable(vector(1.0)), Variable(0)

        def unconverged() -> Value:
            worst = across_lanes(defect.get(), larger)
            return (worst > tolerance) & (steps.get() < _MOST_POLAR_STEPS)

        with repeat_while(unconverged):
            improved, size = self.polar_step(current.get())
            current.set(improved)
            defect.set(size)
            steps.add(1)
        return current.get(), choose(defect.get() > tolerance, vector(1.0), 0.0)

    def unitarize_pullback(self, matrix: Any, unitary: Any, gradient: Any) -> Matrix:
        # V is the gradient of the nuclear norm, so its Jacobian is its own transpose.
        return self.unitarize(Dual(matrix, gradient))[0].tangent

    def reunitarize(self, link: Any) -> Matrix:
        unitary, _ = self.polar_step(link)
        return self._times(unitary, (1.0, unitary.determinant()[1] * (-1 / self.colors)))

    def project(self, matrix: Any) -> tuple[Matrix, Value]:
        unitary, singular = self.unitarize(matrix)
        real, imaginary = unitary.determinant()
        angle = lane_by_lane("atan2", imaginary, real) * (-1 / self.colors)
        phase = lane_by_lane("cos", angle), lane_by_lane("sin", angle)
        return self._times(unitary, phase), singular

    def project_pullback(self, matrix: Any, projected: Any, gradient: Any) -> Matrix:
        # tr N†z has the phase that was divided out of V.
        real, imaginary = projected.inner(matrix), self.imaginary_inner(projected, matrix)
        scale = 1.0 / sqrt(real * real + imaginary * imaginary)
        unitary = self._times(projected, (real * scale, imaginary * scale))
        return self.unitarize_pullback(matrix, unitary, gradient @ unitary)

    def turn_in_subgroups(
        self, link: Any, staples: Any, pairs: Memory, turn: Callable[[Any, Value], Any]
    ) -> Matrix:
        n, size = self.colors, self.link_size
        turned, product = Memory.on_stack(reals(), size), Memory.on_stack(reals(), size)
        link.store(turned)
        (link @ staples.dagger).store(product)
        for k in loop(0, len(self._pairs)):
            rows = pairs[2 * k], pairs[2 * k + 1]
            a, b, c, d = (Matrix.load(product, size).entry(i, j) for i in rows for j in rows)
            part = Quaternion([a[0] + d[0], b[1] + c[1], b[0] - c[0], a[1] - d[1]])
            r0, r1, r2, r3 = turn(part, k).parts
            block = [(r0, r3), (r2, r1)], [(-r2, r1), (r0, -r3)]
            for memory, column in ((memory, j) for memory in (turned, product) for j in range(n)):
                old = [Matrix.load(memory, size).entry(i, column) for i in rows]
                for i, factors in zip(rows, block, strict=True):
                    at = memory + (i * n + column) * 2
                    at[0], at[1] = sum_of_products(zip(factors, old, strict=True))
        return Matrix.load(turned, size)

    def pack_links(self, matrices: Matrices) -> Field:
        return self.pack_vectors(matrices).reshape(*matrices.shape[:-2], -1)

    def unpack_links(self, parts: Field) -> Matrices:
        matrices = np.ascontiguousarray(parts).view(np.complex128)
        return matrices.reshape(*parts.shape[:-1], self.colors, self.colors)

    def pack_vectors(self, vectors: Matrices) -> Field:
        return np.ascontiguousarray(vectors, np.complex128).view(np.float64)
