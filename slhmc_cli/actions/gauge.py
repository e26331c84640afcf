"""S = β [(1 − 8 c1) Σ_plaquettes (1 − Re tr U / N) + c1 Σ_rectangles (1 − Re tr U / N)]."""

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from ..network.loops import Loop, make_loop
from ..network.weights import Parameter
from .action import Action

# Loops of each shape for each site, and the links on one of them.
_SHAPES = {"plaquette": (6, 4), "rectangle": (12, 6)}


def mean_trace(loop: Loop, shape: str, links: Field) -> float:
    """The mean of Re tr / N over all plaquettes or rectangles."""
    lattice, (count, perimeter) = loop.lattice, _SHAPES[shape]
    staples = lattice.scratch("staples")
    loop.set_staples(staples, links, 1.0)
    total = pointwise.inner(lattice, staples, links)
    return total / (perimeter * count * lattice.volume * lattice.colors)


class GaugeAction(Action):
    replayable = True

    def __init__(self, lattice: Lattice, beta: Parameter, rectangle: float = 0.0) -> None:
        self.lattice, self._beta = lattice, beta
        coefficients = {"plaquette": 1 - 8 * rectangle, "rectangle": rectangle}
        self._terms = [
            (shape, make_loop(lattice, shape), coefficient)
            for shape, coefficient in coefficients.items()
            if coefficient
        ]

    def _per_beta(self, links: Field) -> float:
        return self.lattice.volume * sum(
            coefficient * _SHAPES[shape][0] * (1 - mean_trace(loop, shape, links))
            for shape, loop, coefficient in self._terms
        )

    def value(self, links: Field) -> float:
        return self._beta.values.item() * self._per_beta(links)

    def gradient(self, links: Field, out: Field, train: bool = False) -> None:
        factor = -self._beta.values.item() / self.lattice.colors
        for index, (_, loop, coefficient) in enumerate(self._terms):
            (loop.add_staples if index else loop.set_staples)(out, links, factor * coefficient)
        if train and not self._beta.frozen:
            self._beta.gradient += self._per_beta(links)
