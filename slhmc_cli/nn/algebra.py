"""The operations that are linear in each argument: constants, sums, products and dense weights."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..backend.kernels import routines
from ..backend.kernels.interpreter import Routine
from .graph import ALGEBRA, SPECIAL_UNITARY, UNITARY, Graph, Node, Operation, Ref, apply


@dataclass(frozen=True)
class Leaf(Operation):
    """No change of another term reaches it."""

    reads = False

    def tangent(self, node: Node, changes: Sequence[Ref]) -> list[Ref]:
        return list(map(zero_like, node.refs))

    def pullback(self, node: Node, gradients: Sequence[Ref]) -> list[Ref]:
        return list(map(zero_like, node.args))


@dataclass(frozen=True)
class Input(Leaf):
    """Fields that a plan is given."""

    is_even = False
    number: int
    count: int
    is_matrix: bool
    known_family: str | None = None
    epoch: int = 0

    def results(self, args: Sequence[Ref]) -> list[bool]:
        return [self.is_matrix] * self.count

    def family(self, args: Sequence[Ref]) -> str | None:
        return self.known_family


@dataclass(frozen=True)
class Mask(Input):
    """Numbers that are a function of the coordinates."""

    function: Any = None


@dataclass(frozen=True)
class Constant(Leaf):
    """0, 1 or i. With an epoch, it is the seed of a backward pass, and waits for its arguments."""

    is_matrix: bool
    value: complex
    epoch: int = 0

    def results(self, args: Sequence[Ref]) -> list[bool]:
        return [self.is_matrix]

    def family(self, args: Sequence[Ref]) -> str | None:
        return {0: ALGEBRA, 1: SPECIAL_UNITARY}.get(self.value)  # type: ignore[call-overload]

    def routine(self, args: Sequence[Ref]) -> Routine:
        parts = int(self.value.real), int(self.value.imag)
        return Routine(routines.constant, (self.is_matrix, *parts))


def constant(graph: Graph, is_matrix: bool, value: complex) -> Ref:
    return graph.node(Constant(is_matrix, value)).refs[0]


def zero_like(ref: Ref) -> Ref:
    return constant(ref.node.graph, ref.is_matrix, 0)


def _is(ref: Ref, value: int) -> bool:
    return isinstance(op := ref.node.op, Constant) and op.value == value and not op.epoch


def is_zero(ref: Ref) -> bool:
    return _is(ref, 0)


@dataclass(frozen=True)
class Weight(Leaf):
    """One entry of the vector of all weights."""

    position: int
    epoch: int = 0

    def results(self, args: Sequence[Ref]) -> list[bool]:
        return [False]


def _algebra_if_all(args: Iterable[Ref]) -> str | None:
    return ALGEBRA if all(arg.node.family == ALGEBRA for arg in args) else None


@dataclass(frozen=True)
class Sum(Operation):
    coefficients: tuple[float, ...]
    # A number of its own makes it another node than its equals, and hides its family.
    tag: int = 0

    def family(self, args: Sequence[Ref]) -> str | None:
        return None if self.tag else _algebra_if_all(args)

    def tangent(self, node: Node, changes: Sequence[Ref]) -> list[Ref]:
        return [total(changes, self.coefficients)]

    def pullback(self, node: Node, gradients: Sequence[Ref]) -> list[Ref]:
        return [total(gradients, [coefficient]) for coefficient in self.coefficients]


def total(refs: Sequence[Ref], coefficients: Sequence[float] | None = None) -> Ref:
    pairs = zip(coefficients or [1.0] * len(refs), refs, strict=True)
    kept = [(float(c), ref) for c, ref in pairs if c and not is_zero(ref)]
    if len(kept) == 1 and kept[0][0] == 1:
        return kept[0][1]
    if not kept:
        return zero_like(refs[0])
    return apply(Sum(tuple(c for c, _ in kept)), *(ref for _, ref in kept))


def alias(ref: Ref) -> Ref:
    """The same values as a variable of their own, to differentiate for. It costs nothing."""
    return apply(Sum((1.0,), ref.node.graph.fresh_number()), ref)


@dataclass(frozen=True)
class Bilinear(Operation):
    def __call__(self, left: Ref, right: Ref) -> Ref:
        if is_zero(left) or is_zero(right):
            return constant(left.node.graph, *self.results([left, right]), 0)  # type: ignore[call-arg]
        return apply(self, left, right)

    def tangent(self, node: Node, changes: Sequence[Ref]) -> list[Ref]:
        return [total([self(changes[0], node.args[1]), self(node.args[0], changes[1])])]


@dataclass(frozen=True)
class Product(Bilinear):
    def __call__(self, left: Ref, right: Ref) -> Ref:
        return left if _is(right, 1) else right if _is(left, 1) else super().__call__(left, right)

    def family(self, args: Sequence[Ref]) -> str | None:
        families = {arg.node.family for arg in args}
        if families <= {SPECIAL_UNITARY, UNITARY}:
            return UNITARY if UNITARY in families else SPECIAL_UNITARY
        return None

    def pullback(self, node: Node, gradients: Sequence[Ref]) -> list[Ref]:
        (left, right), (gradient,) = node.args, gradients
        return [product(gradient, right.dagger), product(left.dagger, gradient)]


@dataclass(frozen=True)
class Scale(Bilinear):
    """A number times a matrix, or times another number."""

    def family(self, args: Sequence[Ref]) -> str | None:
        return _algebra_if_all(args[1:])

    def pullback(self, node: Node, gradients: Sequence[Ref]) -> list[Ref]:
        (factor, scaled), (gradient,) = node.args, gradients
        return [dot(scaled, gradient), scale(factor, gradient)]


@dataclass(frozen=True)
class Inner(Bilinear):
    """Re tr A†B."""

    def results(self, args: Sequence[Ref]) -> list[bool]:
        return [False]

    def pullback(self, node: Node, gradients: Sequence[Ref]) -> list[Ref]:
        return [scale(gradients[0], other) for other in node.args[::-1]]


product, scale, inner = Product(), Scale(), Inner()


def dot(left: Ref, right: Ref) -> Ref:
    return (inner if left.is_matrix else scale)(left, right)


@dataclass(frozen=True)
class Dense(Operation):
    """It uses a matrix of the weights, whose `positions` are [row, column]."""

    packed: bytes = field(repr=False)
    rows: int

    @classmethod
    def of(cls, positions: Any) -> Any:
        return cls(np.asarray(positions, np.int32).tobytes(), len(positions))

    @property
    def positions(self) -> Any:
        return np.frombuffer(self.packed, np.int32).reshape(self.rows, -1)


@dataclass(frozen=True)
class Mix(Dense):
    """Term i is Σ_k w_ik times argument k."""

    def results(self, args: Sequence[Ref]) -> list[bool]:
        return [args[0].is_matrix] * self.rows

    def family(self, args: Sequence[Ref]) -> str | None:
        return _algebra_if_all(args)

    def tangent(self, node: Node, changes: Sequence[Ref]) -> list[Ref]:
        return mix(self.positions, changes)

    def pullback(self, node: Node, gradients: Sequence[Ref]) -> list[Ref]:
        return mix(self.positions.T, gradients)


def mix(positions: Any, refs: Sequence[Ref]) -> list[Ref]:
    if not (used := [k for k, ref in enumerate(refs) if not is_zero(ref)]):
        return [refs[0]] * len(positions)
    return refs[0].node.graph.node(Mix.of(positions[:, used]), (refs[k] for k in used)).refs


@dataclass(frozen=True)
class Outer(Dense):
    """It has no terms, but lattice sums: of each of its first `rows` arguments with each other."""

    def results(self, args: Sequence[Ref]) -> list[bool]:
        return []


@dataclass(frozen=True)
class Tally(Operation):
    """It has no terms, but the sum of a number over the lattice."""

    position: int

    def results(self, args: Sequence[Ref]) -> list[bool]:
        return []
