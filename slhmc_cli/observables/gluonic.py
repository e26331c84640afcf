"""Plaquette, Polyakov loop and Wilson loops."""

import cmath
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..actions.gauge import mean_trace
from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels.tracks import line_traces, sum_of_factors
from ..backend.layout.lattice import Lattice
from ..backend.layout.winding import Lines
from ..network.loops import Paths
from ..nn import densities
from .meter import Apparatus, Density, Meter, channel_of


class GaugeObservables:
    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice

    @cached_property
    def _lines(self) -> tuple[Lines, Field]:
        return Lines(self.lattice, [3]), self.lattice.zeros(self.lattice.sites, 4, 1)

    def plaquette(self, links: Field) -> float:
        return mean_trace(self.lattice, "plaquette", links)

    def polyakov(self, links: Field) -> complex:
        """The volume average of the temporal tr P, not divided by N."""
        lattice, (lines, traces) = self.lattice, self._lines
        borrowed, its_links, parts = lines.borrow(traces), lines.borrow(links), []
        for part in range(2):
            line_traces(lattice, borrowed, its_links, lines.table, part)
            lines.give_back(traces, borrowed)
            parts.append(sum_of_factors(lattice, traces) / lattice.volume)
        return complex(*parts)

    def in_real_sector(self, links: Field) -> Field:
        """After the centre transformation that brings the phase of the Polyakov loop nearest 0."""
        lattice, angle = self.lattice, 2 * math.pi / self.lattice.colors
        if not (turns := round(cmath.phase(self.polyakov(links)) / angle)):
            return links
        phases = np.where(lattice.coordinates[3] == 0, cmath.exp(-1j * turns * angle), 1)
        matrices = lattice.group.unpack_links(links[:, 3].swapaxes(1, 2)) * phases[..., None, None]
        turned = lattice.copy_links(links)
        turned[:, 3] = lattice.group.pack_links(matrices).swapaxes(1, 2)
        return turned


class PlaquetteMeter(Meter):
    columns = ("plaquette",)

    def __init__(self, apparatus: Apparatus) -> None:
        self._gauge = GaugeObservables(apparatus.lattice)

    def __call__(self, links: Field) -> list[float]:
        return [self._gauge.plaquette(links)]

    def density(self, column: str) -> Density:
        return channel_of(self._gauge.lattice, densities.plaquette)


class PolyakovMeter(Meter):
    columns = "polyakov_re", "polyakov_im", "polyakov_abs"

    def __init__(self, apparatus: Apparatus) -> None:
        self._gauge = GaugeObservables(apparatus.lattice)

    def __call__(self, links: Field) -> list[float]:
        loop = self._gauge.polyakov(links)
        return [loop.real, loop.imag, abs(loop)]

    def density(self, column: str) -> Density | None:
        part = self.columns.index(column)
        return channel_of(self._gauge.lattice, densities.polyakov, part) if part < 2 else None


class WilsonLoopMeter(Meter):
    """Re tr / N of the R × T rectangles with R along a spatial axis and T along t, unsmeared."""

    def __init__(self, apparatus: Apparatus, size: Sequence[int]) -> None:
        self._lattice, self._poll = apparatus.lattice, apparatus.poll
        self._shapes = shapes = [
            (r, t) for r in range(1, size[0] + 1) for t in range(1, size[1] + 1)
        ]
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
        count = 3 * lattice.volume * lattice.colors
        with lattice.borrow(1) as (rest,):
            for staples in self._staples:
                pointwise.clear(lattice, rest)
                staples.add(rest, links, 1 / count)
                row.append(pointwise.inner(lattice, rest, links))
                self._poll()
        return row

    def density(self, column: str) -> Density:
        r, t = self._shapes[self.columns.index(column)]
        return channel_of(self._lattice, lambda links: densities.wilson_loop(links, r, t))
