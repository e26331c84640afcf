"""Where a propagator starts: at a point, at a smeared point, or as noise on a time slice."""

import numpy as np
from numpy.random import Generator

from ..backend.groups.group import Field
from ..backend.kernels.noise import draw_normal
from ..quarks.columns import Columns, Gaussian
from .contractions import Component

Site = tuple[int, ...]


def random_even_site(size: Site, generator: Generator) -> Site:
    site = generator.integers(size)
    site[0] ^= site.sum() % 2
    return tuple(site.tolist())


def _noise(columns: Columns, site: Site, generator: Generator) -> Field:
    """Z4, on all colours at once. Its correlators are the mean of those from its points."""
    lattice = columns.lattice
    steps = lattice.coordinates - np.reshape(site, (4, 1, 1))
    # Staggered quarks take one corner of each cube, so that all mesons share the solve.
    spacing = 1 if columns.spins > 1 else 2
    is_source = (steps[3] == 0) & ~(steps % spacing).any(axis=0)
    normal = draw_normal(lattice, lattice.zeros(lattice.sites, 2 * lattice.colors), generator)
    points = lattice.volume / lattice.size[3] / spacing**3
    return np.asarray(np.copysign((2 * points) ** -0.5, normal) * is_source[:, None])


class Source:
    """It has a column for each spin and colour, or for noise only one for each spin."""

    def __init__(
        self,
        columns: Columns,
        site: Site,
        shape: str,
        gaussian: Gaussian | None,
        generator: Generator,
    ) -> None:
        self.site, self.shape, self._columns = site, shape, columns
        # That of all its points, if they have only one.
        self.parity = sum(site) % 2 if shape == "point" or columns.spins == 1 else None
        self._gaussian = gaussian if shape == "gaussian" else None
        self._noise = _noise(columns, site, generator) if shape == "noise" else None

    def write(self, column: Field, component: Component) -> None:
        lattice, (color, spin) = self._columns.lattice, component
        column.fill(0.0)
        vectors = column.reshape(lattice.sites, self._columns.spins, -1, lattice.lanes)[:, spin]
        if self._noise is None:
            vectors[:, 2 * color] = lattice.points == np.ravel_multi_index(self.site, lattice.size)
        else:
            vectors[:] = self._noise
        if self._gaussian:
            self._gaussian.smear(column, self.site[3])
