"""Plaquette and Polyakov loop."""

from functools import cached_property

from ..actions.gauge import mean_trace
from ..backend import pointwise
from ..backend.group import Field
from ..backend.lattice import Lattice
from ..network.loops import Plaquette, Polyakov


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
