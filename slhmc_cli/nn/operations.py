"""Operations within a site: mixing channels, traces, activations, exp and projections."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError
from . import algebra
from .algebra import Constant, alias, constant, inner
from .channels import (
    Entry,
    Field,
    Matrices,
    NotCovariant,
    Numbers,
    WeightArray,
    field_of,
    require_same_ends,
)
from .curves import Exponential, Polar, Projection, Rotation, traceless
from .derive import pull_back, push_forward
from .graph import ALGEBRA, Ref, apply

AnyField = TypeVar("AnyField", bound=Field)


def require(given: Any, kind: type[AnyField], user: str) -> AnyField:
    if kind is Numbers and isinstance(given, Matrices):
        raise NotCovariant(
            f"{user} takes invariant numbers. The entries of a matrix depend on the gauge, so take "
            "nn.trace of a closed loop first, and multiply matrices by the result"
        )
    if not isinstance(given, kind):
        wanted = "a field" if kind is Field else kind.__name__.lower()
        raise InputError(f"{user} takes {wanted}, not {type(given).__name__}")
    return given


def _joined(join: Callable[..., Any], fields: Sequence[AnyField], axis: int, user: str) -> AnyField:
    fields = list(fields)
    if len({isinstance(require(field, Field, user), Matrices) for field in fields}) != 1:
        raise InputError(f"{user} takes one or more fields, all of matrices or all of numbers")
    return field_of(fields[0].graph, join([field.entries for field in fields], axis), fields[0])


def stack(fields: Sequence[AnyField], axis: int = 0) -> AnyField:
    return _joined(np.stack, fields, axis, "nn.stack")


def concatenate(fields: Sequence[AnyField], axis: int = 0) -> AnyField:
    return _joined(np.concatenate, fields, axis, "nn.concatenate")


def mix(weights: Any, field: AnyField) -> AnyField:
    """Σ_k weights[..., k] · field[k]. It is fastest for weights that no arithmetic has touched."""
    shape = weights.shape if isinstance(weights, Field) else np.shape(weights)
    if not shape or shape[-1:] != require(field, Field, "nn.mix").shape[:1]:
        raise InputError(
            f"nn.mix sums the last axis of the weights against the first of the field, but their "
            f"shapes are {shape} and {field.shape}"
        )
    if not isinstance(weights, WeightArray):
        weights = weights if isinstance(weights, Field) else np.asarray(weights)
        return (weights.reshape(*shape, *[1] * len(field.shape[1:])) * field).sum(len(shape) - 1)
    positions = weights.positions.reshape(-1, len(field))
    result = np.empty((len(positions), *field.shape[1:]), object)
    for index in np.ndindex(field.shape[1:]):
        entries = list(field.entries[(slice(None), *index)])
        first = require_same_ends(entries, "mix")
        mixed = algebra.mix(positions, [entry.ref for entry in entries])
        result[(slice(None), *index)] = list(map(first.holding, mixed))
    return field_of(field.graph, result.reshape(shape[:-1] + field.shape[1:]), field)


def _at_sites(field: Any, user: str, function: Callable[[Ref], Ref]) -> Any:
    def apply_to(entry: Entry) -> Entry:
        if entry.start != entry.end:
            raise NotCovariant(
                f"{user} needs a closed loop, and this is {entry}. Its two ends turn independently "
                "under a gauge transformation. Close it first, as `staples @ links.dagger` does"
            )
        return entry.holding(ref) if (ref := function(entry.ref)).is_matrix else Entry(ref)

    return require(field, Matrices, user).mapped(apply_to)


def trace(field: Matrices) -> Numbers:
    """Re tr."""
    return _at_sites(field, "nn.trace", lambda ref: inner(constant(field.graph, True, 1), ref))


def imaginary_trace(field: Matrices) -> Numbers:
    """Im tr, which is zero for two colours."""
    unit = 1j * (require(field, Matrices, "nn.imaginary_trace").colors > 2)
    return _at_sites(
        field, "nn.imaginary_trace", lambda m: inner(constant(field.graph, True, unit), m)
    )


def inner_product(left: Matrices, right: Matrices) -> Numbers:
    """Re tr left† right, of matrices with the same ends. It needs no matrix product."""

    def of_entries(a: Entry, b: Entry) -> Entry:
        require_same_ends([a, b], "take the inner product of")
        return Entry(inner(a.ref, b.ref))

    user = "nn.inner_product"
    return require(left, Matrices, user).mapped(of_entries, require(right, Matrices, user).entries)


def ta(field: Matrices) -> Matrices:
    """The traceless anti-Hermitian part."""
    return _at_sites(field, "nn.ta", traceless)


def exp(field: AnyField) -> AnyField:
    """Of numbers, or of site matrices. That of `ta(...)` is in SU(N), and is the fastest."""
    if isinstance(field, Numbers):
        return field.function("exp")  # type: ignore[return-value]

    def of_matrix(ref: Ref) -> Ref:
        return apply(Rotation() if ref.node.family == ALGEBRA else Exponential(), ref)

    return _at_sites(field, "nn.exp", of_matrix)


def project(field: Matrices) -> Matrices:
    """Onto SU(N): `unitarize`, with the phase of the determinant divided out."""
    return require(field, Matrices, "nn.project").mapped(
        lambda e: e.holding(apply(Projection(), e.ref))
    )


def unitarize(field: Matrices) -> Matrices:
    """Onto U(N): z (z†z)^(-1/2)."""
    return require(field, Matrices, "nn.unitarize").mapped(
        lambda e: e.holding(apply(Polar(), e.ref))
    )


def _of_numbers(name: str) -> Callable[[Numbers], Numbers]:
    return lambda numbers: require(numbers, Numbers, f"nn.{name}").function(name)


tanh, sin, cos, log, sqrt, step = map(_of_numbers, ["tanh", "sin", "cos", "log", "sqrt", "step"])


def tan(numbers: Numbers) -> Numbers:
    return sin(require(numbers, Numbers, "nn.tan")) / cos(numbers)


def relu(numbers: Numbers) -> Numbers:
    return step(require(numbers, Numbers, "nn.relu")) * numbers


def sigmoid(numbers: Numbers) -> Numbers:
    return 0.5 + 0.5 * tanh(0.5 * require(numbers, Numbers, "nn.sigmoid"))


def silu(numbers: Numbers) -> Numbers:
    return sigmoid(require(numbers, Numbers, "nn.silu")) * numbers


def _with_refs(like: AnyField, refs: Sequence[Ref]) -> AnyField:
    numbers = np.arange(len(refs)).reshape(like.shape)
    return like.mapped(lambda entry, k: entry.holding(refs[k]), numbers)


def gradient(function: Callable[[AnyField], Numbers], at: AnyField) -> AnyField:
    """Of the function's sum over sites and channels, as a field with the ends of `at`."""
    variable = _with_refs(at, list(map(alias, require(at, Field, "nn.gradient").refs)))
    outputs = require(function(variable), Numbers, "nn.gradient").refs
    seed = at.graph.node(Constant(False, 1, at.graph.fresh_number()), outputs).refs
    return _with_refs(at, pull_back(outputs, seed * len(outputs), variable.refs)[0])


def derivative(function: Callable[[AnyField], Any], at: AnyField, along: AnyField) -> Any:
    """How fast the function's result changes as `at` changes by `along`."""
    variable = _with_refs(at, list(map(alias, require(at, Field, "nn.derivative").refs)))
    if (at + along).shape != at.shape:  # The sum is covariant only if the change is.
        raise InputError(f"nn.derivative needs a change of the shape {at.shape}, not {along.shape}")
    result = require(function(variable), Field, "nn.derivative")
    return _with_refs(result, push_forward(result.refs, variable.refs, (at * 0 + along).refs))
