"""The APE layer, U' = N(w1 U + w2 C)."""

from collections.abc import Sequence

from ..backend import pointwise
from ..backend.groups.group import Field
from .layer import Layer
from .loops import Loop, Plaquette
from .projection import project
from .weights import Weights


class Ape(Layer):
    def __init__(self, weights: Weights, loops: Sequence[Loop] = ()) -> None:
        super().__init__(weights)
        self._plaquette = Plaquette(self.lattice)
        self._staples, self._sum, self._out = (self.lattice.new_links() for _ in range(3))

    def forward(self, links: Field) -> Field:
        self._plaquette.set_staples(self._staples, links, 1.0)
        self.weights.multiply(0, self._sum, links)
        self.weights.multiply(1, self._sum, self._staples, accumulate=True)
        project(self.lattice, self._out, self._sum)
        return self._out

    def backward(self, links: Field, gradient: Field, train: bool) -> None:
        sum_gradient = self.lattice.scratch("staples")
        pointwise.project_pullback(self.lattice, sum_gradient, gradient, self._out, self._sum)
        if train:
            self.weights.add_gradient(0, sum_gradient, links)
            self.weights.add_gradient(1, sum_gradient, self._staples)
        self.weights.multiply(0, gradient, sum_gradient)
        self.weights.multiply(1, sum_gradient, sum_gradient)
        self._plaquette.add_pullback(gradient, links, sum_gradient, 1.0)
