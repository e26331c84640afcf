"""The pion's correlator, from point sources."""

import numpy as np
from numpy.random import Generator

from ..backend.groups.group import Field
from ..backend.kernels.linkwise import sums_by_label
from ..quarks.chiral import AnySolver
from ..quarks.dirac import sites_of
from .meter import Apparatus, QuarkMeter


def correlators(solver: AnySolver, mass: float, source: tuple[int, ...]) -> Field:
    """C(t) = Σ_x Σ_ab |G(x, t_source + t; source)_ab|², and then the quark's own `correlators`."""
    lattice, operator = solver.lattice, solver.operator
    extent, times, parts = lattice.size[3], lattice.coordinates[3], operator.parities
    rows = np.zeros((1 + len(operator.correlators), extent))
    side = parts[sum(source) % len(parts)]
    is_source = lattice.points[sites_of(side)] == np.ravel_multi_index(source, lattice.size)
    for component in np.ndindex(operator.site_shape):
        point = np.zeros((*is_source.shape, *operator.site_shape), complex)
        point[(is_source, *component)] = 1.0
        solved = solver.propagator(mass, operator.pack(point), side)
        for parity, (factor, part) in zip(parts, solved, strict=True):
            pion = np.square(factor * part).reshape(len(point), -1, part.shape[-1]).sum(axis=1)
            for row, density in zip(rows, [pion, *operator.densities(part)], strict=True):
                row += sums_by_label(lattice, density, times[sites_of(parity)], extent)
    return np.roll(rows, -source[3], axis=1)


def pion_correlator(solver: AnySolver, mass: float, source: tuple[int, ...]) -> Field:
    return np.asarray(correlators(solver, mass, source)[0])


def random_even_site(size: tuple[int, ...], generator: Generator) -> tuple[int, ...]:
    site = generator.integers(size)
    site[0] ^= site.sum() % 2
    return tuple(site.tolist())


class PionMeter(QuarkMeter):
    def __init__(
        self, apparatus: Apparatus, sources: int, source: tuple[int, ...] | None = None
    ) -> None:
        super().__init__(apparatus)
        self._sources, self._source = sources, source
        times = range(apparatus.lattice.size[3])
        names, tags = ("pion", *self._quarks.solver.operator.correlators), self._quarks.suffixes
        self.columns = [
            f"{name}{tag}_t{t}" for tag in tags or [""] for name in names for t in times
        ]

    def __call__(self, links: Field) -> list[float]:
        solver, row = self._quarks.solver, []
        sites = [
            self._source or random_even_site(solver.lattice.size, self._generator)
            for _ in range(self._sources)
        ]
        for species in self._quarks.each_on(links):
            each = [correlators(solver, species.mass, site) for site in sites]
            row += (sum(each[1:], each[0]) / self._sources).ravel().tolist()
        return row
