"""Complex N × N matrices while tracing; real and imaginary parts alternate, row by row.

A matrix does not fit in registers. It stays in memory, and products are subroutines, which keeps
the code of a kernel small enough to compile quickly for any N.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from math import isqrt
from typing import Any

from ..compiler.elements import Element
from ..compiler.trace import Memory, Value, builder, loop, reals, subroutine, when

Complex = tuple[Any, Any]


def sum_of_products(
    pairs: Iterable[tuple[Complex, Complex]], start: Complex = (0.0, 0.0)
) -> Complex:
    real, imaginary = start
    for (a, b), (c, d) in pairs:
        real = real + a * c - b * d
        imaginary = imaginary + a * d + b * c
    return real, imaginary


class Matrix(Element):
    def __init__(self, parts: Sequence[Any]) -> None:
        super().__init__(parts)
        self.n = isqrt(len(parts) // 2)
        self._memory: Memory | None = None
        self._daggered = False

    @classmethod
    def from_entries(cls, entries: Iterable[Complex]) -> Matrix:
        return cls([part for entry in entries for part in entry])

    @classmethod
    def _view(cls, memory: Memory, n: int, daggered: bool = False) -> Matrix:
        matrix = cls([None] * (2 * n * n))
        matrix._memory, matrix._daggered = memory, daggered
        return matrix

    @classmethod
    def load(cls, memory: Memory, size: int, mask: Value | None = None) -> Matrix:
        """A view: the memory is read when the matrix is used."""
        if mask is not None:
            copy = Memory.on_stack(memory.kind, size)
            swapped = mask > 0
            with when(swapped):
                subroutine(
                    "swap_matrix",
                    lambda out, source, flip: Element.load(source, size, flip).store(out),
                    *(copy, memory, mask),
                )
            pointer = builder().select(swapped.llvm, copy.pointer, memory.pointer)
            memory = Memory(pointer, memory.kind)
        return cls._view(memory, isqrt(size // 2))

    def entry(self, row: Any, column: Any) -> Complex:
        source: Any = self._parts if self._memory is None else self._memory
        if self._daggered:
            row, column = column, row
        index = 2 * (row * self.n + column)
        return source[index], -source[index + 1] if self._daggered else source[index + 1]

    @property
    def parts(self) -> list[Any]:
        return [part for k in range(self.n**2) for part in self.entry(*divmod(k, self.n))]

    @property
    def dagger(self) -> Matrix:
        if self._memory is None:
            columns = (self.entry(k % self.n, k // self.n) for k in range(self.n**2))
            return self.from_entries((real, -imaginary) for real, imaginary in columns)
        return self._view(self._memory, self.n, not self._daggered)

    def _in_memory(self) -> Memory:
        if self._memory is not None:
            return self._memory
        memory = Memory.on_stack(reals(), len(self))
        self.store(memory)
        return memory

    def swapped(self, mask: Value) -> Matrix:
        view = self.load(self._in_memory(), len(self), mask)
        return view.dagger if self._daggered else view

    def inner(self, other: Matrix) -> Value:
        return self.dot(other)

    def times_i(self) -> Matrix:
        parts = self.parts
        return self.from_entries((-b, a) for a, b in zip(parts[::2], parts[1::2], strict=True))

    def __matmul__(self, other: Element) -> Any:
        indices = range(self.n)
        if not isinstance(other, Matrix):
            column = list(zip(other.parts[::2], other.parts[1::2], strict=True))
            rows = (
                sum_of_products((self.entry(i, k), column[k]) for k in indices) for i in indices
            )
            return Element([part for row in rows for part in row])
        result = Memory.on_stack(reals(), len(self))
        self.store_product(result, other, accumulate=False)
        return self._view(result, self.n)

    def store_product(self, memory: Memory, right: Any, accumulate: bool) -> None:
        form = self._daggered, right._daggered, accumulate
        name, body = "multiply_{}_{}_{}".format(*form), partial(_multiply, self.n, *form)
        subroutine(name, body, memory, self._in_memory(), right._in_memory())

    def plus_product(self, left: Any, right: Any) -> Matrix:
        assert not self._daggered
        left.store_product(memory := self._in_memory(), right, accumulate=True)
        return self._view(memory, self.n)

    def plus_products(self, pairs: Sequence[tuple[Any, Any]], mask: Value | None = None) -> Matrix:
        if mask is None:
            return super().plus_products(pairs)
        total = self._view(memory := self._in_memory(), self.n)
        with when(mask.equals(0)):
            total.plus_products(pairs)
        with when(mask > 0):
            term = (pairs[0][0] @ pairs[0][1]).plus_products(pairs[1:])
            body = partial(_add_swapped, len(self))
            subroutine("add_swapped", body, memory, term._in_memory(), mask)
        return total

    def store(self, memory: Memory) -> None:
        if memory is not self._memory or self._daggered:
            super().store(memory)

    def determinant(self) -> Complex:
        """Laplace's expansion, each minor computed once."""
        minors: dict[tuple[int, ...], Complex] = {(): (1.0, 0.0)}

        def minor(columns: tuple[int, ...]) -> Complex:
            if columns not in minors:
                terms = []
                for k, column in enumerate(columns):
                    a, b = self.entry(self.n - len(columns), column)
                    rest = minor(columns[:k] + columns[k + 1 :])
                    terms.append(((-a, -b) if k % 2 else (a, b), rest))
                minors[columns] = sum_of_products(terms)
            return minors[columns]

        return minor(tuple(range(self.n)))


def _add_swapped(size: int, out: Memory, term: Memory, mask: Value) -> None:
    (Element.load(out, size) + Element.load(term, size, mask)).store(out)


def _multiply(
    n: int, left_dagger: bool, right_dagger: bool, accumulate: bool, out: Memory, *factors: Memory
) -> None:
    left, right = (
        Matrix._view(factors[0], n, left_dagger),
        Matrix._view(factors[1], n, right_dagger),
    )
    for i in loop(0, n):
        row = [left.entry(i, k) for k in range(n)]
        for j in range(n):
            at, terms = out + 2 * (i * n + j), ((row[k], right.entry(k, j)) for k in range(n))
            at[0], at[1] = sum_of_products(terms, (at[0], at[1]) if accumulate else (0.0, 0.0))
