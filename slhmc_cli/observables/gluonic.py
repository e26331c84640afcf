"""Plaquette and Polyakov loop."""

from functools import cached_property

from ..actions.gauge import mean_trace
from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from ..network.loops import Plaquette, Polyakov
from .meter import Apparatus, Meter


class GaugeObservables:
    def __init__(self, lattice: Lattice) -> None:
        self._lattice, self._plaquette = lattice, Plaquette(lattice)

    @cached_property
    def _line(self) -> Polyakov:
        return Polyakov(self._lattice, [3])

    def plaquette(self, links: Field) -> float:
        return mean_trace(self._plaquette, "plaquette", links)

    def polyakov(self, links: Field) -> complex:
        """The volume average of the temporal tr P, not divided by N."""
        lattice, staples = self._lattice, self._lattice.scratch("staples")
        self._line.set_staples(staples, links, -1 / (lattice.size[3] * lattice.volume))
        real = pointwise.inner(lattice, staples, links)
        return complex(real, pointwise.imaginary_inner(lattice, staples, links))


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
