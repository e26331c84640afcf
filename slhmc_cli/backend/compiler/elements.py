"""What links and colour vectors share while tracing, and dual numbers over them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

from .trace import Memory, Value, reals, swap_lanes


class Element:
    """The real components of a matrix or vector, each held for all lanes at once.

    A component may be a plain Python number; arithmetic with 0 and 1 then emits nothing.
    """

    def __init__(self, parts: Sequence[Any]) -> None:
        self._parts = list(parts)

    @property
    def parts(self) -> list[Any]:
        return self._parts

    @classmethod
    def load(cls, memory: Memory, size: int, mask: Value | None = None) -> Any:
        element = cls([memory[k] for k in range(size)])
        return element if mask is None else element.swapped(mask)

    def store(self, memory: Memory) -> None:
        for k, part in enumerate(self.parts):
            memory[k] = part

    def swapped(self, mask: Value) -> Self:
        return type(self)(swap_lanes(self.parts, mask))

    def __len__(self) -> int:
        return len(self._parts)

    def __add__(self, other: Element) -> Self:
        return type(self)([a + b for a, b in zip(self.parts, other.parts, strict=True)])

    def __sub__(self, other: Element) -> Self:
        return type(self)([a - b for a, b in zip(self.parts, other.parts, strict=True)])

    def __neg__(self) -> Self:
        return type(self)([-part for part in self.parts])

    def __mul__(self, factor: Any) -> Self:
        return type(self)([part * factor for part in self.parts])

    def plus_product(self, left: Any, right: Any) -> Self:
        """This element may be overwritten."""
        return self + left @ right

    def store_product(self, memory: Memory, right: Any, accumulate: bool) -> None:
        """memory = self @ right, or memory += that."""
        total = self.load(memory, len(self)) if accumulate else self * 0.0
        total.plus_product(self, right).store(memory)

    def plus_products(self, pairs: Sequence[tuple[Any, Any]], mask: Value | None = None) -> Self:
        """With the products' lanes swapped by the mask."""
        total = self if mask is None else self * 0.0
        for left, right in pairs:
            total = total.plus_product(left, right)
        return total if mask is None else self + total.swapped(mask)

    def dot(self, other: Element) -> Any:
        """The sum over components: Re ψ†χ for colour vectors."""
        return sum(a * b for a, b in zip(self.parts, other.parts, strict=True))


class Dual:
    """value + ε tangent with ε² = 0: a formula evaluated on it also yields its derivative.

    Both parts may be duals themselves, for higher derivatives.
    """

    def __init__(self, value: Any, tangent: Any) -> None:
        self.value, self.tangent = value, tangent

    def linear(self, function: Callable[[Any], Any]) -> Dual:
        return Dual(function(self.value), function(self.tangent))

    def _bilinear(self, other: Any, product: Callable[[Any, Any], Any]) -> Dual:
        if not isinstance(other, Dual):
            return self.linear(lambda part: product(part, other))
        tangent = product(self.tangent, other.value) + product(self.value, other.tangent)
        return Dual(product(self.value, other.value), tangent)

    def __add__(self, other: Any) -> Dual:
        if isinstance(other, Dual):
            return Dual(self.value + other.value, self.tangent + other.tangent)
        return Dual(self.value + other, self.tangent)

    def __sub__(self, other: Dual) -> Dual:
        return Dual(self.value - other.value, self.tangent - other.tangent)

    def __mul__(self, other: Any) -> Dual:
        return self._bilinear(other, lambda a, b: a * b)

    __radd__, __rmul__ = __add__, __mul__

    def __matmul__(self, other: Any) -> Dual:
        if not isinstance(other, Dual):
            return self.linear(lambda part: part @ other)
        tangent = (self.tangent @ other.value).plus_product(self.value, other.tangent)
        return Dual(self.value @ other.value, tangent)

    def plus_product(self, left: Any, right: Any) -> Dual:
        return self + left @ right

    def inner(self, other: Any) -> Dual:
        return self._bilinear(other, lambda a, b: a.inner(b))

    @property
    def dagger(self) -> Dual:
        return self.linear(lambda part: part.dagger)


def value_of(item: Any) -> Any:
    return value_of(item.value) if isinstance(item, Dual) else item


def apply_linear(function: Callable[[Any], Any], item: Any) -> Any:
    return item.linear(function) if isinstance(item, Dual) else function(item)


class Cell:
    """A `Variable` for an element or a dual element. `set` outdates what `get` returned before."""

    def __init__(self, initial: Any) -> None:
        items = self._split(initial)
        self._kind, self._size = type(items[0]), len(items[0])
        self._memories = [Memory.on_stack(reals(), self._size) for _ in items]
        self.set(initial)

    @classmethod
    def at(cls, memory: Memory, kind: type[Element], size: int) -> Cell:
        """One whose element is that already in this memory."""
        cell = cls.__new__(cls)
        cell._kind, cell._size, cell._memories = kind, size, [memory]
        return cell

    @staticmethod
    def _split(item: Any) -> list[Any]:
        return (
            Cell._split(item.value) + Cell._split(item.tangent)
            if isinstance(item, Dual)
            else [item]
        )

    def get(self) -> Any:
        items = [self._kind.load(memory, self._size) for memory in self._memories]
        while len(items) > 1:
            items = list(map(Dual, items[::2], items[1::2]))
        return items[0]

    def set(self, item: Any) -> None:
        for part, memory in zip(self._split(item), self._memories, strict=True):
            part.store(memory)

    def add(self, item: Any) -> None:
        self.set(self.get() + item)

    def add_product(self, left: Any, right: Any, mask: Value | None = None) -> None:
        """A cell without a tangent takes that of a product of duals, and skips its value."""
        terms = [[(value_of(left), value_of(right))]]
        if isinstance(left, Dual):
            terms.append([(left.tangent, right.value), (left.value, right.tangent)])
        for memory, pairs in zip(self._memories, terms[-len(self._memories) :], strict=True):
            self._kind.load(memory, self._size).plus_products(pairs, mask).store(memory)
