"""Plaquette, Polyakov loop and Wilson loops."""

from collections.abc import Sequence
from functools import cached_property

from ..actions.gauge import mean_trace
from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from ..network.loops import Paths, Polyakov
from .meter import Apparatus, Meter


class GaugeObservables:
    def __init__(self, lattice: Lattice) -> None:
        self._lattice = lattice

    @cached_property
    def _line(self) -> Polyakov:
        return Polyakov(self._lattice, [3])

    def plaquette(self, links: Field) -> float:
        return mean_trace(self._lattice, "plaquette", links)

    def polyakov(self, links: Field) -> complex:
        """The volume average of the temporal tr P, not divided by N."""
        lattice, rest = self._lattice, self._lattice.scratch("staples")
        self._line.set_staples(rest, links, -1 / (lattice.size[3] * lattice.volume))
        real = pointwise.inner(lattice, rest, links)
        return complex(real, pointwise.imaginary_inner(lattice, rest, links))


class PlaquetteMeter(Meter):
    columns = ("plaquette",)

    def __init__(self, apparatus: Apparatus) -> None:
        self._gauge = GaugeObservables(apparatus.lattice)

    def __call__(self, links: Field) -> list[float]:
        return [self._gauge.plaquette(links)]


class PolyakovMeter(Meter):
    columns = "polyakov_re", "polyakov_im", "polyakov_abs"

    def __init__(self, apparatus: Apparatus) -> None:
        self._gauge = GaugeObservables(apparatus.lattice)

    def __call__(self, links: Field) -> list[float]:
        loop = self._gauge.polyakov(links)
        return [loop.real, loop.imag, abs(loop)]


class WilsonLoopMeter(Meter):
    """Re tr / N of the R × T rectangles with R along a spatial axis and T along t, unsmeared."""

    def __init__(self, apparatus: Apparatus, size: Sequence[int]) -> None:
        self._lattice, self._poll = apparatus.lattice, apparatus.poll
        shapes = [(r, t) for r in range(1, size[0] + 1) for t in range(1, size[1] + 1)]
        self.columns = [f"wilson_loop_{r}x{t}" for r, t in shapes]
        # Each is the staple of the loop's first link.
        self._staples = [
            Paths(
                self._lattice,
                [(mu, (3,) * t + (mu,) * r + (7,) * t + (mu + 4,) * (r - 1)) for mu in range(3)],
            )
            for r, t in shapes
        ]

    def __call__(self, links: Field) -> list[float]:
        lattice, row = self._lattice, []
        rest, count = lattice.scratch("staples"), 3 * lattice.volume * lattice.colors
        for staples in self._staples:
            pointwise.clear(lattice, rest)
            staples.add(rest, links, 1 / count)
            row.append(pointwise.inner(lattice, rest, links))
            self._poll()
        return row
