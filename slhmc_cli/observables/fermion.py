"""The chiral condensate and the Goldstone pion, on the links that the operator holds."""

import numpy as np
from numpy.random import Generator

from ..actions.staggered import Staggered
from ..backend.group import Field


def trace_estimate(operator: Staggered, mass: float, noise: Field) -> float:
    """Tr D⁻¹ / V = 2m Tr (K + m²)⁻¹ / V, with the trace replaced by η† … η."""
    (solution,) = operator.solve_tightly(noise, np.array([mass**2]))
    return 2 * mass * operator.dot(noise, solution) / operator.lattice.volume


def trace_estimates(operator: Staggered, mass: float, count: int, generator: Generator) -> Field:
    """Independent estimates of Tr D⁻¹ / V from Z4 noise on the even sites."""
    noise, estimates = operator.lattice.new_vectors(), np.empty(count)
    for k in range(count):
        operator.lattice.fill(noise, np.copysign(0.5**0.5, generator.random(noise.size) - 0.5), 0)
        estimates[k] = trace_estimate(operator, mass, noise)
    return estimates


def pion_correlator(operator: Staggered, mass: float, source: tuple[int, ...]) -> Field:
    """C(t) = Σ_x Σ_ab |D⁻¹(x, t_source + t; source)_ab|² for a source on an even site."""
    lattice = operator.lattice
    extent, times = lattice.size[3], lattice.coordinates[3]
    correlator = np.zeros(extent)
    for color in range(lattice.colors):
        point = np.zeros((*lattice.size, lattice.colors), complex)
        point[(*source, color)] = 1.0
        (solution,) = operator.solve_tightly(lattice.pack_vectors(point)[0], np.array([mass**2]))
        for parity, half in enumerate([mass * solution, operator.to_odd(solution)]):
            density = np.square(half).sum(axis=1)
            correlator += np.bincount(times[parity::2].ravel(), density.ravel(), extent)
    return np.roll(correlator, -source[3])


def random_even_site(size: tuple[int, ...], generator: Generator) -> tuple[int, ...]:
    site = generator.integers(size)
    site[0] ^= site.sum() % 2
    return tuple(site.tolist())
