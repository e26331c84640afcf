"""The pion's correlator, from point sources."""

import numpy as np
from numpy.random import Generator

from ..backend.groups.group import Field
from ..backend.kernels.linkwise import sums_by_label
from ..quarks.solver import Solver
from .meter import Apparatus, QuarkMeter


def pion_correlator(solver: Solver, mass: float, source: tuple[int, ...]) -> Field:
    """C(t) = Σ_x Σ_ab |D⁻¹(x, t_source + t; source)_ab|²."""
    lattice, operator = solver.lattice, solver.operator
    extent, times = lattice.size[3], lattice.coordinates[3]
    correlator = np.zeros(extent)
    side = sum(source) % 2
    is_source = lattice.points[side::2] == np.ravel_multi_index(source, lattice.size)
    for component in np.ndindex(operator.site_shape):
        point = np.zeros((*is_source.shape, *operator.site_shape), complex)
        point[(is_source, *component)] = 1.0
        halves = solver.propagator(mass, operator.pack(point), side)
        for parity, (factor, half) in enumerate(halves):
            density = np.square(factor * half).reshape(len(point), -1, half.shape[-1]).sum(axis=1)
            correlator += sums_by_label(lattice, density, times[parity::2], extent)
    return np.roll(correlator, -source[3])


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
        self.columns = [f"pion{tag}_t{t}" for tag in self._quarks.suffixes or [""] for t in times]

    def __call__(self, links: Field) -> list[float]:
        solver, row = self._quarks.solver, []
        sites = [
            self._source or random_even_site(solver.lattice.size, self._generator)
            for _ in range(self._sources)
        ]
        for species in self._quarks.each_on(links):
            correlators = [pion_correlator(solver, species.mass, site) for site in sites]
            row += (sum(correlators[1:], correlators[0]) / self._sources).tolist()
        return row
