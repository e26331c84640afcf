"""A function of fields as a graph. Each term is one matrix or one number on every site."""

from __future__ import annotations

from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from ..backend.kernels.interpreter import Routine

Offset = tuple[int, ...]
HERE: Offset = (0, 0, 0, 0)
# What is known of a term's matrices.
ALGEBRA, SPECIAL_UNITARY, UNITARY = "su(N)", "SU(N)", "U(N)"


def added(first: Offset, second: Offset, sign: int = 1) -> Offset:
    return tuple(a + sign * b for a, b in zip(first, second, strict=True))


class Ref(NamedTuple):
    """A term as it is at the site n + offset, or its adjoint. Neither costs a term of its own."""

    term: Term
    offset: Offset = HERE
    is_daggered: bool = False

    @property
    def node(self) -> Node:
        return self.term.node

    @property
    def is_matrix(self) -> bool:
        return self.term.is_matrix

    @property
    def dagger(self) -> Ref:
        return Ref(self.term, self.offset, self.is_matrix and not self.is_daggered)

    def shifted(self, offset: Offset, sign: int = 1) -> Ref:
        if self.node.is_uniform or offset == HERE:
            return self
        return Ref(self.term, added(self.offset, offset, sign), self.is_daggered)

    def seen_as(self, view: Ref) -> Ref:
        """Shifted and daggered as the view's term is."""
        return (self.dagger if view.is_daggered else self).shifted(view.offset)


@dataclass(frozen=True)
class Operation:
    """A kind of node, with its two rules of differentiation.

    The gradient Ā of f has df = Re tr Ā† dA. A rule that returns None is derived from `expanded`.
    """

    # Whether it gives the same on every site if its arguments do.
    is_even: ClassVar[bool] = True
    # Whether it reads its arguments. One that does not only waits for them.
    reads: ClassVar[bool] = True

    def results(self, args: Sequence[Ref]) -> list[bool]:
        """For each of its terms, whether that is a matrix."""
        return [args[-1].is_matrix]

    def family(self, args: Sequence[Ref]) -> str | None:
        return None

    def tangent(self, node: Node, changes: Sequence[Ref], /) -> list[Ref] | None:
        """The changes of its terms, given those of its arguments."""
        return None

    def pullback(self, node: Node, gradients: Sequence[Ref], /) -> list[Ref] | None:
        """The gradients for its arguments, given those for its terms."""
        return None

    def expanded(self, args: Sequence[Ref]) -> list[Ref]:
        """The same terms from simpler operations."""
        raise NotImplementedError

    def routine(self, args: Sequence[Ref]) -> Routine:
        """Its item is its terms and then its arguments."""
        raise NotImplementedError


@dataclass(eq=False, slots=True)
class Term:
    node: Node
    is_matrix: bool


class Node:
    """`epoch` counts the backward passes that it stands behind."""

    __slots__ = "args", "epoch", "family", "graph", "is_uniform", "number", "op", "refs"

    def __init__(self, graph: Graph, op: Operation, args: tuple[Ref, ...], number: int) -> None:
        self.graph, self.op, self.args, self.number = graph, op, args, number
        self.refs = [Ref(Term(self, is_matrix)) for is_matrix in op.results(args)]
        self.family = op.family(args)
        self.epoch: int = max([getattr(op, "epoch", 0), *(arg.node.epoch for arg in args)])
        self.is_uniform: bool = op.is_even and all(arg.node.is_uniform for arg in self.operands)

    @property
    def operands(self) -> tuple[Ref, ...]:
        return self.args if self.op.reads else ()


class Graph:
    """Equal operations on equal arguments are one node."""

    def __init__(self, colors: int, size: Sequence[int]) -> None:
        self.colors, self.size = colors, tuple(size)
        self._nodes: dict[tuple[Operation, tuple[Ref, ...]], Node] = {}

    def node(self, op: Operation, args: Iterable[Ref] = ()) -> Node:
        if (key := (op, tuple(args))) not in self._nodes:
            self._nodes[key] = Node(self, *key, len(self._nodes))
        return self._nodes[key]

    def fresh_number(self) -> int:
        """One that is larger than any before, and so than any epoch."""
        return len(self._nodes) + 1


def apply(op: Operation, *args: Ref) -> Ref:
    return args[0].node.graph.node(op, args).refs[0]


def ancestors(nodes: Iterable[Node], stop: Container[Term] = ()) -> list[Node]:
    """These and all that they need, each after its arguments. Terms in `stop` are not followed."""
    found, pending = set(), list(nodes)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending += [arg.node for arg in node.args if arg.term not in stop]
    return sorted(found, key=lambda node: node.number)
