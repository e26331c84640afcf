"""S = β [(1 − 8 c1) Σ_plaquettes (1 − Re tr U / N) + c1 Σ_rectangles (1 − Re tr U / N)]."""

from collections.abc import Callable
from typing import NamedTuple

from ..backend.groups.group import Field
from ..backend.kernels.staples import (
    plaquette,
    plaquette_and_rectangle,
    plaquette_traces,
    rectangle_traces,
)
from ..backend.layout.lattice import Lattice
from ..network.loops import Loop, Plaquette, Rectangle
from ..network.weights import NO_SLOPES, Parameter, Slopes
from .action import Action, Point


class Shape(NamedTuple):
    per_site: int
    # Their sum over the lattice.
    traces: Callable[..., float]
    loop: type[Loop]


SHAPES = {
    "plaquette": Shape(6, plaquette_traces, Plaquette),
    "rectangle": Shape(12, rectangle_traces, Rectangle),
}


def mean_trace(lattice: Lattice, shape: str, links: Field) -> float:
    """The mean of Re tr / N over all plaquettes or rectangles."""
    count, traces, _ = SHAPES[shape]
    return traces(lattice, links) / (count * lattice.volume * lattice.colors)


class GaugeAction(Action):
    def __init__(self, lattice: Lattice, beta: Parameter, rectangle: float = 0.0) -> None:
        self.lattice, self._beta, self._rectangle = lattice, beta, rectangle

    def per_beta(self, links: Field) -> float:
        coefficients = {"plaquette": 1 - 8 * self._rectangle, "rectangle": self._rectangle}
        return self.lattice.volume * sum(
            coefficient * SHAPES[shape].per_site * (1 - mean_trace(self.lattice, shape, links))
            for shape, coefficient in coefficients.items()
            if coefficient
        )

    def value(self, point: Point) -> float:
        return self._beta.values.item() * self.per_beta(point.links)

    def gradient(self, point: Point, out: Field, slopes: Slopes = NO_SLOPES) -> None:
        lattice, factor = self.lattice, -self._beta.values.item() / self.lattice.colors
        if c1 := self._rectangle:
            weights = factor * (1 - 8 * c1), factor * c1
            with lattice.borrow(1, 1) as work:
                plaquette_and_rectangle(lattice, out, point.links, *work, *weights)
        else:
            plaquette(lattice, out, point.links, factor, 0)
        if self._beta in slopes:
            slopes[self._beta][:] += self.per_beta(point.links)
