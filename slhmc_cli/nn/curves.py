"""The operations that are not linear: functions of numbers, exp, and the projections.

exp and the polar factor are gradients of functions of a trace, so each of their derivatives is
symmetric in its directions and the gradient. The rules then close at every order.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..backend.kernels import routines
from ..backend.kernels.interpreter import Routine
from .algebra import constant, is_zero, product, scale, total, zero_like
from .graph import ALGEBRA, SPECIAL_UNITARY, UNITARY, Node, Operation, Ref, apply

# Each from the argument x and the value y.
_SLOPES: dict[str, Callable[[Ref, Ref], Ref]] = {
    "exp": lambda x, y: y,
    "log": lambda x, y: apply(Function("inverse"), x),
    "sqrt": lambda x, y: total([apply(Function("inverse"), y)], [0.5]),
    "inverse": lambda x, y: total([scale(y, y)], [-1]),
    "sin": lambda x, y: apply(Function("cos"), x),
    "cos": lambda x, y: total([apply(Function("sin"), x)], [-1]),
    "tanh": lambda x, y: total([constant(x.node.graph, False, 1), scale(y, y)], [1, -1]),
    "step": lambda x, y: zero_like(x),
}


@dataclass(frozen=True)
class Function(Operation):
    name: str

    def tangent(self, node: Node, changes: Sequence[Ref]) -> list[Ref]:
        return [scale(_SLOPES[self.name](node.args[0], node.refs[0]), changes[0])]

    pullback = tangent

    def routine(self, args: Sequence[Ref]) -> Routine:
        return Routine(routines.function, (self.name,))


@dataclass(frozen=True)
class Traceless(Operation):
    """TA(M)."""

    def family(self, args: Sequence[Ref]) -> str:
        return ALGEBRA

    def tangent(self, node: Node, changes: Sequence[Ref]) -> list[Ref]:
        return [traceless(changes[0])]

    pullback = tangent

    def routine(self, args: Sequence[Ref]) -> Routine:
        return Routine(routines.traceless)


def traceless(ref: Ref) -> Ref:
    return ref if ref.node.family == ALGEBRA else apply(Traceless(), ref)


@dataclass(frozen=True)
class _Derivative(Operation):
    """Of a function at the first argument, along each of the others."""

    def along(self, at: Ref, *directions: Ref) -> Ref:
        return zero_like(at) if any(map(is_zero, directions)) else apply(self, at, *directions)

    def _with_each(self, args: Sequence[Ref], others: Sequence[Ref]) -> list[Ref]:
        """With the first of the others as one more direction, and then each in place of one."""
        return [self.along(*args, others[0])] + [
            self.along(*args[:k], others[k], *args[k + 1 :]) for k in range(1, len(args))
        ]

    def tangent(self, node: Node, changes: Sequence[Ref]) -> list[Ref]:
        return [total(self._with_each(node.args, changes))]


@dataclass(frozen=True)
class Exponential(_Derivative):
    """At any matrix. It is far slower than `Rotation`."""

    def pullback(self, node: Node, gradients: Sequence[Ref]) -> list[Ref]:
        return self._with_each([arg.dagger for arg in node.args], [*gradients] * len(node.args))

    def routine(self, args: Sequence[Ref]) -> Routine:
        return Routine(routines.exponential, (len(args) - 1,))


@dataclass(frozen=True)
class Polar(_Derivative):
    """z (z†z)^(-1/2)."""

    def family(self, args: Sequence[Ref]) -> str | None:
        if args[1:]:
            return None
        return UNITARY if args[0].node.graph.colors > 2 else SPECIAL_UNITARY

    def pullback(self, node: Node, gradients: Sequence[Ref]) -> list[Ref]:
        return self._with_each(node.args, [*gradients] * len(node.args))

    def routine(self, args: Sequence[Ref]) -> Routine:
        if len(args) == 1:
            return Routine(routines.nearest_in_group, (True,))
        return Routine(routines.polar_derivative, (len(args) - 1,))


@dataclass(frozen=True)
class Rotation(Operation):
    """exp(Q) for Q in the algebra."""

    def family(self, args: Sequence[Ref]) -> str:
        return SPECIAL_UNITARY

    def tangent(self, node: Node, changes: Sequence[Ref]) -> list[Ref]:
        return [product(node.refs[0], apply(RotationSlope(), node.args[0], traceless(changes[0])))]

    def pullback(self, node: Node, gradients: Sequence[Ref]) -> list[Ref]:
        direction = traceless(product(gradients[0], node.refs[0].dagger))
        return [apply(RotationSlope(), node.args[0], direction)]

    def routine(self, args: Sequence[Ref]) -> Routine:
        return Routine(routines.rotation)


@dataclass(frozen=True)
class RotationSlope(Operation):
    def family(self, args: Sequence[Ref]) -> str:
        return ALGEBRA

    def expanded(self, args: Sequence[Ref]) -> list[Ref]:
        at, direction = map(traceless, args)
        return [
            traceless(product(apply(Rotation(), at).dagger, Exponential().along(at, direction)))
        ]

    def routine(self, args: Sequence[Ref]) -> Routine:
        return Routine(routines.rotation_slope)


@dataclass(frozen=True)
class Projection(Operation):
    """N(z) = V / det(V)^(1/N), with the polar factor V."""

    def family(self, args: Sequence[Ref]) -> str:
        return SPECIAL_UNITARY

    def tangent(self, node: Node, changes: Sequence[Ref]) -> list[Ref]:
        unitary, change = Polar().along(*node.args), Polar().along(*node.args, changes[0])
        return [product(traceless(product(change, unitary.dagger)), node.refs[0])]

    def pullback(self, node: Node, gradients: Sequence[Ref]) -> list[Ref]:
        direction = traceless(product(gradients[0], node.refs[0].dagger))
        return [apply(ProjectionSlope(), *node.args, node.refs[0], direction)]

    def routine(self, args: Sequence[Ref]) -> Routine:
        return Routine(routines.nearest_in_group, (False,))


@dataclass(frozen=True)
class ProjectionSlope(Operation):
    """The gradient for z, from z, N(z) and a direction in the algebra."""

    def expanded(self, args: Sequence[Ref]) -> list[Ref]:
        return [Polar().along(args[0], product(args[2], Polar().along(args[0])))]

    def routine(self, args: Sequence[Ref]) -> Routine:
        return Routine(routines.projection_slope)
