"""S = −Σ_k c_k Σ Re tr / N, where the inner sum is over all loops of the shape k on the lattice."""

from collections.abc import Sequence

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from ..network.loops import Paths
from ..network.paths import Staple, named_staples
from ..network.weights import NO_SLOPES, Parameter, Slopes
from .action import Action, Point
from .gauge import SHAPES


class _Shape:
    def __init__(self, lattice: Lattice, staples: Sequence[Staple]) -> None:
        self._lattice = lattice
        lengths = sorted({len(steps) for _, steps in staples})
        self._paths = {n: Paths(lattice, [s for s in staples if len(s[1]) == n]) for n in lengths}
        quick = (k for k in SHAPES if staples == named_staples(k, lattice.size, {}))
        self._quick = SHAPES.get(next(quick, ""))

    def add_staples(self, out: Field, links: Field, weight: float) -> None:
        if self._quick:
            self._quick.loop(self._lattice).add_staples(out, links, weight)
            return
        for paths in self._paths.values():
            paths.add(out, links, weight)

    def total(self, links: Field) -> float:
        """Σ Re tr / N."""
        lattice = self._lattice
        if self._quick:
            return self._quick.traces(lattice, links) / lattice.colors
        with lattice.borrow(1) as (staples,):
            pointwise.clear(lattice, staples)
            for length, paths in self._paths.items():
                paths.add(staples, links, 1 / (length + 1))  # Each of its links counts a loop.
            return pointwise.inner(lattice, staples, links) / lattice.colors


class LoopAction(Action):
    def __init__(
        self, lattice: Lattice, loops: Sequence[Sequence[Staple]], couplings: Parameter
    ) -> None:
        self.lattice, self._couplings = lattice, couplings
        self._shapes = [_Shape(lattice, staples) for staples in loops]

    def totals(self, links: Field) -> list[float]:
        return [shape.total(links) for shape in self._shapes]

    def value(self, point: Point) -> float:
        return -float(self._couplings.values[:, 0] @ self.totals(point.links))

    def gradient(self, point: Point, out: Field, slopes: Slopes = NO_SLOPES) -> None:
        lattice, couplings = self.lattice, self._couplings
        pointwise.clear(lattice, out)
        for shape, coupling in zip(self._shapes, couplings.values[:, 0].tolist(), strict=True):
            shape.add_staples(out, point.links, -coupling / lattice.colors)
        if couplings in slopes:
            slopes[couplings][:, 0] -= self.totals(point.links)
