"""S = β [(1 − 8 c1) Σ_plaquettes (1 − Re tr U / N) + c1 Σ_rectangles (1 − Re tr U / N)]."""

from collections.abc import Hashable

from ..backend.groups.group import Field
from ..backend.kernels.staples import (
    plaquette,
    plaquette_and_rectangle,
    plaquette_traces,
    rectangle_traces,
)
from ..backend.layout.lattice import Lattice
from ..network.weights import Parameter
from .action import Action

# Loops of each shape for each site, and the sum of their traces.
_SHAPES = {"plaquette": (6, plaquette_traces), "rectangle": (12, rectangle_traces)}


def mean_trace(lattice: Lattice, shape: str, links: Field) -> float:
    """The mean of Re tr / N over all plaquettes or rectangles."""
    count, traces = _SHAPES[shape]
    return traces(lattice, links) / (count * lattice.volume * lattice.colors)


class GaugeAction(Action):
    replayable = True

    def __init__(self, lattice: Lattice, beta: Parameter, rectangle: float = 0.0) -> None:
        self.lattice, self._beta, self._rectangle = lattice, beta, rectangle

    @property
    def signature(self) -> Hashable:
        return self.lattice.is_single, self._beta.values.item(), self._rectangle

    def _per_beta(self, links: Field) -> float:
        coefficients = {"plaquette": 1 - 8 * self._rectangle, "rectangle": self._rectangle}
        return self.lattice.volume * sum(
            coefficient * _SHAPES[shape][0] * (1 - mean_trace(self.lattice, shape, links))
            for shape, coefficient in coefficients.items()
            if coefficient
        )

    def value(self, links: Field) -> float:
        return self._beta.values.item() * self._per_beta(links)

    def gradient(self, links: Field, out: Field, train: bool = False) -> None:
        lattice, factor = self.lattice, -self._beta.values.item() / self.lattice.colors
        if c1 := self._rectangle:
            weights = factor * (1 - 8 * c1), factor * c1
            plaquette_and_rectangle(lattice, out, links, *lattice.scratch_pair(), *weights)
        else:
            plaquette(lattice, out, links, factor, 0)
        if train and not self._beta.frozen:
            self._beta.gradient += self._per_beta(links)
