"""The chiral condensate, from noise vectors."""

import numpy as np
from numpy.random import Generator

from ..backend.groups.group import Field
from ..backend.kernels.noise import draw_normal
from ..quarks.solver import Solver
from .meter import Apparatus, QuarkMeter


def trace_estimate(solver: Solver, mass: float, noise: Field) -> float:
    """Tr D⁻¹ / V as twice the trace over the even sites, with that replaced by η† … η."""
    factor, even = next(solver.propagator(mass, noise))
    return 2 * factor * solver.operator.dot(noise, even) / solver.lattice.volume


def trace_estimates(solver: Solver, mass: float, count: int, generator: Generator) -> Field:
    """Independent estimates of Tr D⁻¹ / V from Z4 noise on the even sites."""
    noise, estimates = solver.operator.new_vectors(), np.empty(count)
    for k in range(count):
        np.copysign(0.5**0.5, draw_normal(solver.lattice, noise, generator, parity=0), out=noise)
        estimates[k] = trace_estimate(solver, mass, noise)
    return estimates


class CondensateMeter(QuarkMeter):
    def __init__(self, apparatus: Apparatus, vectors: int) -> None:
        super().__init__(apparatus)
        self._vectors = vectors
        suffixes = ["", *self._quarks.suffixes] + ["_squared"] * (vectors > 1)
        self.columns = [f"chiral_condensate{suffix}" for suffix in suffixes]

    def __call__(self, links: Field) -> list[float]:
        quarks, vectors = self._quarks, self._vectors
        parts = [
            species.power * trace_estimates(quarks.solver, species.mass, vectors, self._generator)
            for species in quarks.each_on(links)
        ]
        total = sum(parts[1:], parts[0])
        row = [total.mean()] + [part.mean() for part in parts if parts[1:]]
        if vectors > 1:
            row.append((total.sum() ** 2 - total @ total) / (vectors * (vectors - 1)))
        return [float(value) for value in row]
