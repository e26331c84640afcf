"""Fat links: the weighted sum of paths that go out across a link, along it, and back."""

from collections.abc import Sequence

import numpy as np

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels.fat_links import fatten, fatten_pullback
from .layer import Layer
from .loops import Loop
from .projection import unitarize
from .weights import Weights

_KINDS_OF_PATH = 5


class PathSum:
    """The first rows of the weights are for the link, the 3-, 5- and 7-staples and Lepage's path.

    Each is multiplied by its fixed factor. The sum is not unitary, but the links must be.
    """

    def __init__(self, weights: Weights, factors: Sequence[float] = (1.0,) * 5) -> None:
        self.lattice, self._weights = weights.lattice, weights
        # Row k of this picks out one kind of path.
        self._alone = np.diag(factors[:_KINDS_OF_PATH])

    def _shared(self) -> Field:
        return self._weights.values[:_KINDS_OF_PATH, 0] * self._alone.diagonal()

    def _sum(self, out: Field, links: Field, weights: Field) -> Field:
        with self.lattice.borrow(1, 1) as work:
            fatten(self.lattice, out, links, *work, weights)
        return out

    def _add_pullback(self, out: Field, links: Field, gradient: Field, weights: Field) -> None:
        with self.lattice.borrow(1, 1, 1, 1) as work:
            fatten_pullback(self.lattice, out, links, gradient, *work, weights)

    def set(self, out: Field, links: Field) -> None:
        if self._weights.is_shared:
            self._sum(out, links, self._shared())
            return
        with self.lattice.borrow(1) as (paths,):
            for row, alone in enumerate(self._alone):
                self._weights.multiply(row, out, self._sum(paths, links, alone), accumulate=row > 0)

    def add_pullback(self, out: Field, links: Field, gradient: Field, train: bool) -> None:
        for row, alone in enumerate(self._alone) if train else ():
            with self.lattice.borrow(1) as (paths,):
                self._weights.add_gradient(row, gradient, self._sum(paths, links, alone))
        if self._weights.is_shared:
            self._add_pullback(out, links, gradient, self._shared())
            return
        with self.lattice.borrow(1) as (weighted,):
            for row, alone in enumerate(self._alone):
                self._weights.multiply(row, weighted, gradient)
                self._add_pullback(out, links, weighted, alone)


class Fat7(Layer):
    """The sum of paths V, projected onto U(N). HISQ's first level is one of these."""

    def __init__(self, weights: Weights, loops: Sequence[Loop] = ()) -> None:
        super().__init__(weights)
        self._paths = PathSum(weights)
        self._sum, self._out = self.lattice.new_links(), self.lattice.new_links()

    def forward(self, links: Field) -> Field:
        self._paths.set(self._sum, links)
        unitarize(self.lattice, self._out, self._sum)
        return self._out

    def backward(self, links: Field, gradient: Field, train: bool) -> None:
        with self.lattice.borrow(1) as (sum_gradient,):
            pointwise.unitarize_pullback(self.lattice, sum_gradient, gradient, self._out, self._sum)
            pointwise.clear(self.lattice, gradient)
            self._paths.add_pullback(gradient, links, sum_gradient, train)
