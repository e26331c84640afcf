"""Numerical tests that fit any function of `nn`: its covariance, and both orders of derivative."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from .. import nn
from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels.linkwise import from_algebra
from ..backend.kernels.noise import draw_normal
from ..backend.layout.lattice import Lattice
from ..nn.plan import Plan
from ..nn.tracing import Traced
from .verify import GaugeTransformation, slope_error

# Weights move this much slower than links: a network is far steeper in them.
_WEIGHT_PACE, _SMALLEST_SLOPE = 0.1, 1e-3


def _probe(traced: Traced, generator: Generator) -> Callable[..., Any]:
    """One invariant number from all the results, with each matrix closed by a path to its end."""

    def function(links: nn.Matrices, weights: nn.Weights) -> Any:
        result = traced.function(links, weights).reshape(-1)
        if isinstance(result, nn.Matrices):
            ways = [nn.path(links, list(enumerate(entry.end))) for entry in result.entries]
            result = nn.inner_product(nn.plaquettes(links)[0] @ nn.stack(ways), result)
        return (result * generator.uniform(0.5, 1.5, len(result))).sum()

    return function


class _Direction:
    """Along which the links and the weights move. `generators` are the A of dU = A U."""

    def __init__(self, lattice: Lattice, count: int, generator: Generator) -> None:
        self.algebra = draw_normal(lattice, lattice.new_algebra(), generator)
        self.weights = generator.normal(size=count) * _WEIGHT_PACE / max(count, 1) ** 0.5
        self.generators = lattice.new_links()
        from_algebra(lattice, self.generators, self.algebra)


def function_errors(
    lattice: Lattice, traced: Traced, weights: Field, links: Field, generator: Generator
) -> dict[str, float]:
    """Each is relative: to the value, or to the size of the gradient."""
    probe = Traced(_probe(traced, generator), lattice.colors, lattice.size)
    value, slope = (Plan(lattice, probe.schedule(True, of_change)) for of_change in (False, True))
    first, second = (_Direction(lattice, len(weights), generator) for _ in range(2))

    def at(plan: Plan, field: Field, vector: Field) -> float:
        if plan is slope:
            return plan.forward([field, first.generators], np.append(vector, first.weights)).item()
        return plan.forward([field], vector).item()

    def error(plan: Plan, way: _Direction, claim: float | None = None) -> float:
        """Of the plan's gradient along that way, or of another claim for the same slope."""

        def along(step: float) -> float:
            pointwise.drift(lattice, moved := lattice.copy_links(links), way.algebra, step)
            return at(plan, moved, weights + step * way.weights)

        at(plan, links, weights)
        gradients, force = (
            [lattice.new_links() for _ in range(1 + (plan is slope))],
            lattice.new_algebra(),
        )
        parts = plan.backward([], gradients, True, np.ones(1))[: len(weights)] * way.weights
        pointwise.kick(lattice, force, gradients[0], links, -1.0)
        own = pointwise.algebra_dot(lattice, force, way.algebra) + parts.sum()
        size = (pointwise.algebra_dot(lattice, force, force) + parts @ parts) ** 0.5
        return slope_error(along, own if claim is None else claim, max(size, _SMALLEST_SLOPE))

    plain, turned = (
        at(value, u, weights) for u in (links, GaugeTransformation(lattice, generator)(links))
    )
    return {
        "gauge covariance": abs(turned - plain) / max(abs(plain), lattice.volume**0.5),
        "gradient": error(value, first),
        "forward derivative": error(value, first, at(slope, links, weights)),
        "second derivative": error(slope, second),
    }
