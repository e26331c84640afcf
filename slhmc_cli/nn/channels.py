"""The fields that a function computes with. Each is an array of channels, as in NumPy.

A matrix knows its two *ends*: under a gauge transformation it becomes Ω(n + start) M Ω†(n + end).
A link runs from n to n + μ, and a site matrix from n to n. Numbers do not change at all.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np

from ..errors import InputError
from ..network.paths import AXES
from .algebra import Weight, constant, product, scale, total
from .curves import Function
from .graph import HERE, Graph, Offset, Ref, added, apply


class NotCovariant(InputError):
    """An expression would change in another way than its parts under a gauge transformation."""


def site_name(offset: Offset) -> str:
    steps = (
        f" {'+-'[length < 0]} {abs(length) if abs(length) > 1 else ''}{axis}"
        for axis, length in zip(AXES, offset, strict=True)
        if length
    )
    return "n" + "".join(steps)


@dataclass(frozen=True, slots=True)
class Entry:
    """One channel. A number has both ends at n."""

    ref: Ref
    start: Offset = HERE
    end: Offset = HERE

    def holding(self, ref: Ref) -> Entry:
        return Entry(ref, self.start, self.end)

    def shifted(self, offset: Offset) -> Entry:
        if not self.ref.is_matrix:
            return Entry(self.ref.shifted(offset))
        return Entry(self.ref.shifted(offset), added(self.start, offset), added(self.end, offset))

    def __str__(self) -> str:
        if self.start == self.end:
            return f"a site matrix at {site_name(self.start)}"
        return f"a matrix from {site_name(self.start)} to {site_name(self.end)}"


def require_same_ends(entries: Sequence[Entry], verb: str) -> Entry:
    for other in entries[1:]:
        if (other.start, other.end) != (entries[0].start, entries[0].end):
            raise NotCovariant(
                f"cannot {verb} {entries[0]} and {other}. A gauge transformation turns a matrix at "
                "its two ends, so only matrices with the same ends go together. Multiply by links "
                "until the ends agree, or bring a site matrix over with nn.transport"
            )
    return entries[0]


def _add(entries: Sequence[Entry], coefficients: Sequence[float] | None = None) -> Entry:
    first = require_same_ends(entries, "add")
    return first.holding(total([entry.ref for entry in entries], coefficients))


def _multiply(left: Entry, right: Entry) -> Entry:
    if left.end != right.start:
        raise NotCovariant(
            f"cannot multiply {left} by {right}. The factors must join up as the steps of a path "
            f"do, but the first ends at {site_name(left.end)} and the second starts at "
            f"{site_name(right.start)}. Turn one round with .dagger, or fetch the second from the "
            "right site with nn.shift"
        )
    return Entry(product(left.ref, right.ref), left.start, right.end)


def each(function: Callable[..., Entry], *arrays: Any) -> Any:
    """An array of the results, with the arrays broadcast against each other."""
    try:
        np.broadcast_shapes(*map(np.shape, arrays))
    except ValueError:
        shapes = " and ".join(str(np.shape(array)) for array in arrays)
        raise InputError(
            f"channels of the shapes {shapes} do not fit; they broadcast as NumPy's arrays do"
        ) from None
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def real_array(given: Any) -> Any:
    array = np.asarray(given)
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise InputError(f"a constant in a network must be real and finite, not {given!r:.60}")
    return array.astype(float)


class Field:
    """`entries` is an array of `Entry`."""

    __array_ufunc__ = None  # NumPy's arrays then leave arithmetic to these.

    def __init__(self, graph: Graph, entries: Any) -> None:
        self.graph, self.entries = graph, np.asarray(entries, object)

    def _rearranged(self, change: Callable[[Any], Any]) -> Self:
        return type(self)(self.graph, change(self.entries))

    def mapped(self, function: Callable[..., Entry], *others: Any) -> Any:
        return field_of(self.graph, each(function, self.entries, *others), self)

    @property
    def colors(self) -> int:
        return self.graph.colors

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.entries.shape)

    @property
    def refs(self) -> list[Ref]:
        return [entry.ref for entry in self.entries.flat]

    def __len__(self) -> int:
        return len(np.empty(self.shape))

    def __iter__(self) -> Iterator[Self]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: Any) -> Self:
        return self._rearranged(lambda array: array[index])

    def reshape(self, *shape: Any) -> Self:
        return self._rearranged(lambda array: array.reshape(*shape))

    def transpose(self, *axes: Any) -> Self:
        """Of the channels. A matrix has no transpose that is covariant, but see `dagger`."""
        return self._rearranged(lambda array: array.transpose(*axes))

    def sum(self, axis: int | tuple[int, ...] | None = None) -> Any:
        """Over channels, on each site."""
        axes = range(len(self.shape)) if axis is None else np.atleast_1d(axis).tolist()
        moved = np.moveaxis(self.entries, axes, range(-len(axes), 0))
        result = np.empty(moved.shape[: moved.ndim - len(axes)], object)
        if not moved.size:
            raise InputError("there are no channels to sum over")
        for index in np.ndindex(result.shape):
            result[index] = _add(list(moved[(*index, ...)].flat))
        return field_of(self.graph, result, self)

    def _summand(self, other: Any) -> Field:
        raise NotImplementedError

    def __add__(self, other: Any) -> Any:
        if isinstance(other, int) and other == 0:  # Python's `sum` starts with that.
            return self
        return self.mapped(lambda a, b: _add([a, b]), self._summand(other).entries)

    def __sub__(self, other: Any) -> Any:
        return self.mapped(lambda a, b: _add([a, b], [1, -1]), self._summand(other).entries)

    def __rsub__(self, other: Any) -> Any:
        return self._summand(other) - self

    def __neg__(self) -> Any:
        return self * -1.0

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, Field):
            return self.mapped(lambda entry, c: _add([entry], [c]), real_array(other))
        factor, scaled = (other, self) if isinstance(other, Numbers) else (self, other)
        if isinstance(factor, Matrices):
            raise NotCovariant(
                "`*` of two matrices would multiply them entry by entry, which a gauge "
                "transformation does not respect. Use `@` for the matrix product, or make a number "
                "of one with nn.trace"
            )
        return scaled.mapped(lambda a, x: a.holding(scale(x.ref, a.ref)), factor.entries)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> Any:
        divisor: Any = other if isinstance(other, Field) else real_array(other)
        return self * (1 / divisor)

    def _refuse_value(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            "a field has no values while its function is traced, so Python and NumPy cannot test "
            "or convert it. Use the functions of nn; a factor such as nn.step(x) replaces an `if`"
        )

    __bool__ = __float__ = __array__ = __lt__ = __gt__ = __le__ = __ge__ = _refuse_value


class Numbers(Field):
    """Real numbers that are gauge invariant."""

    def _summand(self, other: Any) -> Field:
        if isinstance(other, Matrices):
            return other._summand(self)
        if isinstance(other, Numbers):
            return other
        return Numbers(self.graph, Entry(constant(self.graph, False, 1))) * other

    def function(self, name: str) -> Numbers:
        return self.mapped(lambda entry: Entry(apply(Function(name), entry.ref)))

    def __rtruediv__(self, other: Any) -> Numbers:
        return self.function("inverse") * other

    def __pow__(self, power: int) -> Numbers:
        if not isinstance(power, int) or power < 1:
            raise InputError("a power must be a whole number from 1 on; see nn.sqrt, exp and log")
        return self if power == 1 else self ** (power // 2) * self ** (power - power // 2)


class WeightArray(Numbers):
    """Trainable numbers as they were declared, or a rearrangement. `nn.mix` takes these."""

    def __init__(self, graph: Graph, positions: Any) -> None:
        self.graph, self.positions = graph, np.asarray(positions)

    @cached_property
    def entries(self) -> Any:  # type: ignore[override]
        return each(lambda k: Entry(self.graph.node(Weight(int(k))).refs[0]), self.positions)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.positions.shape)

    def _rearranged(self, change: Callable[[Any], Any]) -> Self:
        return type(self)(self.graph, change(self.positions))


class Matrices(Field):
    """Links, site matrices, or products along any other path."""

    def _summand(self, other: Any) -> Field:
        if isinstance(other, Matrices):
            return other
        raise NotCovariant(
            "cannot add a number to a matrix: a gauge transformation turns the matrix and leaves "
            "the number. Multiply the number by a matrix with the same ends, such as the links, or "
            "nn.identity(links) for a site matrix"
        )

    @property
    def dagger(self) -> Matrices:
        return self.mapped(lambda entry: Entry(entry.ref.dagger, entry.end, entry.start))

    def __matmul__(self, other: Any) -> Matrices:
        if not isinstance(other, Matrices):
            self.__rmatmul__(other)
        return self.mapped(_multiply, other.entries)

    def __rmatmul__(self, other: Any) -> NoReturn:
        raise NotCovariant(
            "`@` multiplies two fields of matrices. A fixed matrix would single out a direction in "
            "colour space. Scale with `*`, and combine channels with nn.mix"
        )

    def __rtruediv__(self, other: Any) -> NoReturn:
        raise InputError("matrices cannot be divided by; the inverse of a link is its .dagger")


def field_of(graph: Graph, entries: Any, like: Field) -> Any:
    """Without any entries, it is of the kind of the other field."""
    is_matrix = entries.flat[0].ref.is_matrix if entries.size else isinstance(like, Matrices)
    return (Matrices if is_matrix else Numbers)(graph, entries)
