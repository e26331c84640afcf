"""Wilson loops whose spatial sides are smeared, on and off the axes, for the static potential."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cache, reduce
from itertools import combinations_with_replacement, permutations, product
from typing import Any

import numpy as np

from .. import nn
from ..backend.groups.group import Field
from ..nn.algebra import Input
from ..nn.channels import Entry
from ..nn.densities import NO_WEIGHTS
from ..nn.geometry import at_end
from ..nn.graph import HERE, Graph
from ..nn.plan import Plan
from ..nn.schedule import Schedule
from ..nn.tracing import links_input
from .meter import Apparatus, Levels, Meter, slice_columns

Vector = tuple[int, ...]


def orientations(direction: Vector) -> list[Vector]:
    """Its images under rotations and reflections, without their opposites."""
    signs = list(product((1, -1), repeat=3))
    images = {tuple(np.multiply(own, s).tolist()) for own in permutations(direction) for s in signs}
    return sorted(image for image in images if image > (0, 0, 0))


def _string(links: nn.Matrices, vector: Vector) -> nn.Matrices:
    """The mean of the shortest paths that stay nearest to the straight line."""
    places: dict[Fraction, list[tuple[int, int]]] = {}
    for mu, length in enumerate(vector):
        for k in range(abs(length)):
            places.setdefault(Fraction(2 * k + 1, abs(length)), []).append(
                (mu, 1 if length > 0 else -1)
            )
    # Steps that the line takes at the same moment come in any order.
    ties = ([nn.path(links, way) for way in permutations(places[at])] for at in sorted(places))
    return reduce(_joined, (nn.stack(ways).sum() / len(ways) for ways in ties))


def _joined(first: nn.Matrices, second: nn.Matrices) -> nn.Matrices:
    return first @ at_end(second, first)


@cache
def _line_schedule(colors: int, size: Vector, time: int) -> Schedule:
    """The products of 1 to `time` temporal links."""
    graph = Graph(colors, size)
    node, links = links_input(graph)
    lines = [links[3]]
    while len(lines) < time:
        lines.append(_joined(lines[-1], links[3]))
    return Schedule(graph, [node], [nn.stack(lines).refs], [], 0, forward_only=True)


@cache
def _loop_schedule(
    colors: int, size: Vector, vector: Vector, count: int, levels: int, time: int
) -> Schedule:
    """From the lines and each level's links, the traces as [multiple, pair of levels, t]."""
    graph, totals = Graph(colors, size), []
    given = graph.node(Input(0, time, True))
    lines = [
        nn.Matrices(graph, Entry(ref, HERE, (0, 0, 0, t))) for t, ref in enumerate(given.refs, 1)
    ]
    nodes, fields = zip(*(links_input(graph, k + 1) for k in range(levels)), strict=True)
    strings = step = nn.stack([_string(links, vector) for links in fields])
    for _ in range(count):
        later = [at_end(strings, line) for line in lines]
        carried = [line.dagger @ _joined(strings, line) for line in lines]
        for i, j in combinations_with_replacement(range(levels), 2):
            for ends in zip(carried, later, strict=True):
                both = (
                    nn.inner_product(ends[0][a], ends[1][b]) for a, b in sorted({(i, j), (j, i)})
                )
                totals += (nn.stack(list(both)).sum() / (1 + (i != j))).refs
        strings = _joined(strings, step)
    return Schedule(graph, [given, *nodes], [], totals, 0, forward_only=True)


class PotentialMeter(Meter):
    def __init__(
        self,
        apparatus: Apparatus,
        directions: Sequence[Vector],
        distance: float,
        time: int,
        layers: Sequence[Any],
        levels: Sequence[int],
    ) -> None:
        self._lattice, self._poll = lattice, _ = apparatus.lattice, apparatus.poll
        self._levels, self._count = Levels(apparatus, layers, levels), len(levels)
        shape, half = (lattice.colors, lattice.size), min(lattice.size[:3]) // 2
        self._lines = Plan(lattice, _line_schedule(*shape, time))
        self._plans, names = [], []
        for direction in directions:
            count = min(half // max(direction), int(distance / math.hypot(*direction) + 1e-9))
            schedules = (
                _loop_schedule(*shape, v, count, len(levels), time) for v in orientations(direction)
            )
            self._plans += [[Plan(lattice, own) for own in schedules]] if count else []
            for k, (i, j) in product(range(1, count + 1), combinations_with_replacement(levels, 2)):
                names.append(f"potential_{'x'.join(str(k * n) for n in direction)}_{i}_{j}")
        self.columns = slice_columns(names, range(1, time + 1))

    def _totals(self, plans: Sequence[Plan], inputs: Sequence[Field]) -> Iterator[Field]:
        for plan in plans:
            yield plan.forward(inputs, NO_WEIGHTS)
            self._poll()

    def __call__(self, links: Field) -> list[float]:
        lattice = self._lattice
        with lattice.borrow(*[1] * self._count) as smeared:
            for kept, own in zip(smeared, self._levels(links), strict=True):
                np.copyto(kept, own)
            self._lines.forward([links], NO_WEIGHTS)
            inputs = [*self._lines.outputs, *smeared]
            means = [np.mean(list(self._totals(plans, inputs)), axis=0) for plans in self._plans]
        return (np.concatenate(means) / (lattice.volume * lattice.colors)).tolist()
