"""HYP, n-HYP and HEX: three nested levels of smearing that stay within the hypercubes at a link."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels.decorated import level_kernels
from ..backend.layout.lattice import Lattice
from .layer import Layer
from .loops import Loop
from .projection import project, unitarize
from .weights import Weights


class _Level:
    """`depth` 0 is the outermost level, and is also the row of the level's weight."""

    def __init__(self, lattice: Lattice, depth: int) -> None:
        self.depth, self.stack = depth, 3 if depth else 1
        self.normalisation = 1 / (6 - 2 * depth)
        self.staples, self.out = lattice.new_links(self.stack), lattice.new_links(self.stack)
        self.parts = list(
            zip(np.split(self.staples, self.stack), np.split(self.out, self.stack), strict=True)
        )
        self.add_staples, self.add_pullback = level_kernels(depth)


class _Nested(Layer):
    def __init__(self, weights: Weights, loops: Sequence[Loop] = ()) -> None:
        super().__init__(weights)
        self._levels = [_Level(self.lattice, depth) for depth in range(3)]

    @abstractmethod
    def _smear(self, level: _Level, part: int, links: Field) -> None:
        """Make one field of the level's output from its mean staples and the thin links."""

    @abstractmethod
    def _unsmear(
        self, level: _Level, part: int, links: Field, gradient: Field, thin: Field, train: bool
    ) -> None:
        """Turn `gradient` into that for the mean staples, and add the thin links' to `thin`."""

    def forward(self, links: Field) -> Field:
        source = links
        for level in self._levels[::-1]:
            level.staples.fill(0.0)
            level.add_staples(self.lattice, level.staples, source, level.normalisation)
            for part in range(level.stack):
                self._smear(level, part, links)
            source = level.out
        return source

    def backward(self, links: Field, gradient: Field, train: bool) -> None:
        lattice, thin = self.lattice, gradient
        current = lattice.scratch("level 0")
        np.copyto(current, gradient)
        thin.fill(0.0)
        for level in self._levels:
            for part, field in enumerate(np.split(current, level.stack)):
                self._unsmear(level, part, links, field, thin, train)
            source, inner = links, thin
            if level.depth < 2:
                source = self._levels[level.depth + 1].out
                inner = lattice.scratch(f"level {level.depth + 1}", 3)
                inner.fill(0.0)
            level.add_pullback(lattice, inner, source, current, level.normalisation)
            current = inner


class Hyp(_Nested):
    """Each level is N(U + α (mean staple − U))."""

    _project, _project_pullback = staticmethod(project), staticmethod(pointwise.project_pullback)

    def _blend(self, level: _Level, part: int, links: Field) -> Field:
        blend = self.lattice.scratch("staples")
        self.weights.multiply(level.depth, blend, level.parts[part][0])
        pointwise.scale(self.lattice, blend, links, 1.0, 1)
        return blend

    def _smear(self, level: _Level, part: int, links: Field) -> None:
        difference, out = level.parts[part]
        pointwise.scale(self.lattice, difference, links, -1.0, 1)
        self._project(self.lattice, out, self._blend(level, part, links))

    def _unsmear(
        self, level: _Level, part: int, links: Field, gradient: Field, thin: Field, train: bool
    ) -> None:
        difference, out = level.parts[part]
        blend = self._blend(level, part, links)
        self._project_pullback(self.lattice, gradient, gradient, out, blend)
        if train:
            self.weights.add_gradient(level.depth, gradient, difference)
        pointwise.scale(self.lattice, thin, gradient, 1.0, 1)
        self.weights.multiply(level.depth, gradient, gradient)
        pointwise.scale(self.lattice, thin, gradient, -1.0, 1)


class Nhyp(Hyp):
    """HYP with the projection onto U(N), which keeps the determinant's phase."""

    _project = staticmethod(unitarize)
    _project_pullback = staticmethod(pointwise.unitarize_pullback)


class Hex(_Nested):
    """Each level is exp(TA(α · mean staple · U†)) U."""

    def __init__(self, weights: Weights, loops: Sequence[Loop] = ()) -> None:
        super().__init__(weights)
        new = self.lattice.new_algebra
        self._exponents = [[new() for _ in level.parts] for level in self._levels]
        self._exponent_gradient = new()

    def _weighted(self, level: _Level, part: int) -> Field:
        weighted = self.lattice.scratch("staples")
        self.weights.multiply(level.depth, weighted, level.parts[part][0])
        return weighted

    def _smear(self, level: _Level, part: int, links: Field) -> None:
        out, exponent = level.parts[part][1], self._exponents[level.depth][part]
        weighted = self._weighted(level, part)
        pointwise.rotate(self.lattice, out, exponent, links, weighted, exponent, 0.0)

    def _unsmear(
        self, level: _Level, part: int, links: Field, gradient: Field, thin: Field, train: bool
    ) -> None:
        (mean, out), exponent = level.parts[part], self._exponents[level.depth][part]
        weighted_gradient = self.lattice.scratch("one loop")
        results = gradient, weighted_gradient, self._exponent_gradient
        weighted = self._weighted(level, part)
        pointwise.rotate_pullback(
            self.lattice, *results, gradient, out, exponent, links, weighted, 0.0
        )
        if train:
            self.weights.add_gradient(level.depth, weighted_gradient, mean)
        pointwise.scale(self.lattice, thin, gradient, 1.0, 1)
        self.weights.multiply(level.depth, gradient, weighted_gradient)
