"""APE, HYP, n-HYP and HEX. Their weights are rows of one number, or of one for each direction."""

from collections.abc import Callable
from functools import cache

import numpy as np

from .. import nn
from ..backend.groups.group import Field
from ..network.weights import Slopes, Weights
from .algebra import Input
from .channels import Entry, WeightArray
from .gathers import DecoratedStaples
from .geometry import UNITS
from .graph import HERE, Graph
from .plan import Plan, read_numbers, write_numbers
from .schedule import Schedule
from .tracing import links_input

Formula = Callable[[nn.Matrices, nn.Numbers], nn.Matrices]


def ape(links: nn.Matrices, weights: nn.Numbers) -> nn.Matrices:
    return nn.project(weights[0] * links + weights[1] * nn.staples(links))


def _nested(
    links: nn.Matrices, alpha: nn.Numbers, smear: Callable[..., nn.Matrices]
) -> nn.Matrices:
    """Three levels that stay within the hypercubes at a link.

    `smear` gets a level's α, that over the number of its staples, and their sums.
    """
    decorated = links
    for depth in (2, 1, 0):
        refs = links.graph.node(DecoratedStaples(depth), decorated.refs).refs
        entries = [Entry(ref, HERE, UNITS[k % 4]) for k, ref in enumerate(refs)]
        staples = nn.Matrices(links.graph, entries).reshape(-1, 4)
        decorated = smear(alpha[depth], alpha[depth] / (6 - 2 * depth), staples)
    return decorated[0]


def hyp(links: nn.Matrices, alpha: nn.Numbers) -> nn.Matrices:
    return _nested(links, alpha, lambda a, each, c: nn.project((1 - a) * links + each * c))


def nhyp(links: nn.Matrices, alpha: nn.Numbers) -> nn.Matrices:
    return _nested(links, alpha, lambda a, each, c: nn.unitarize((1 - a) * links + each * c))


def hex(links: nn.Matrices, alpha: nn.Numbers) -> nn.Matrices:
    return _nested(links, alpha, lambda a, each, c: nn.exp(each * nn.ta(c @ links.dagger)) @ links)


@cache
def _schedule(
    formula: Formula, colors: int, size: tuple[int, ...], rows: int, width: int
) -> Schedule:
    """Weights for each link are a second input."""
    graph = Graph(colors, size)
    node, links = links_input(graph)
    if width <= 4:
        weights = WeightArray(graph, np.arange(rows * width).reshape(rows, width))
        return Schedule(graph, [node], [formula(links, weights).refs], [], rows * width)
    each_link = graph.node(Input(1, 4 * rows, False))
    numbers = nn.Numbers(graph, list(map(Entry, each_link.refs))).reshape(rows, 4)
    return Schedule(graph, [node, each_link], [formula(links, numbers).refs], [], 0)


class Smearing:
    """One of those formulas as a layer."""

    keeps_output = True

    def __init__(self, formula: Formula, weights: Weights) -> None:
        self._parameter, lattice = weights.parameter, weights.lattice
        rows, width = weights.values.shape
        self._plan = Plan(lattice, _schedule(formula, lattice.colors, lattice.size, rows, width))
        # The weights of each link, and their gradient.
        self._each = [lattice.new_links() for _ in range(2 * (width > 4))]

    def forward(self, links: Field) -> Field:
        plan, values = self._plan, self._parameter.values
        if self._each:
            numbers = values[:, plan.lattice.link_numbers].swapaxes(0, 1)
            write_numbers(self._each[0], numbers.reshape(len(numbers), -1, numbers.shape[-1]))
        plan.forward([links, *self._each[:1]], values[:0].ravel() if self._each else values.ravel())
        return plan.outputs[0]

    def pull_back(self, links: Field, gradient: Field, slopes: Slopes) -> None:
        lattice, out = self._plan.lattice, slopes.get(self._parameter)
        found = self._plan.backward([gradient], [gradient, *self._each[1:]], out is not None)
        if out is not None and self._each:
            numbers = lattice.from_lanes(read_numbers(self._each[1], lattice.sites, 4 * len(out)))
            found = numbers.reshape(-1, len(out), 4).swapaxes(0, 1)
        if out is not None:
            out += found.reshape(out.shape)
