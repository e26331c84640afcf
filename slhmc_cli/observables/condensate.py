"""The chiral condensate, from noise vectors."""

from itertools import islice, product

import numpy as np
from numpy.random import Generator

from ..backend.groups.group import Field
from ..backend.kernels.noise import draw_normal
from ..quarks.chiral import AnySolver
from .meter import Apparatus, QuarkMeter


def trace_estimate(solver: AnySolver, mass: float, noise: Field, parity: int | None = 0) -> float:
    """Tr G / V, as if every part of the lattice gave what η† G η does on that of this parity."""
    operator = solver.operator
    parts = solver.propagator(mass, noise, parity)
    factor, part = next(islice(parts, operator.parities.index(parity), None))
    return len(operator.parities) * factor * operator.dot(noise, part) / solver.lattice.volume


def trace_estimates(solver: AnySolver, mass: float, count: int, generator: Generator) -> Field:
    """Independent estimates of Tr G / V from Z4 noise."""
    operator, estimates = solver.operator, np.zeros(count)
    noise, parities = operator.new_vectors(), operator.parities
    if operator.has_equal_traces:
        parities = parities[:1]
    for k, parity in product(range(count), parities):
        draw_normal(solver.lattice, noise, generator, parity=parity)
        np.copysign(0.5**0.5, noise, out=noise)
        estimates[k] += trace_estimate(solver, mass, noise, parity) / len(parities)
    return estimates


class CondensateMeter(QuarkMeter):
    def __init__(self, apparatus: Apparatus, vectors: int) -> None:
        super().__init__(apparatus)
        self._vectors = vectors
        suffixes = ["", *self._quarks.suffixes] + ["_squared"] * (vectors > 1)
        self.columns = [f"chiral_condensate{suffix}" for suffix in suffixes]

    def __call__(self, links: Field) -> list[float]:
        quarks, vectors = self._quarks, self._vectors
        solver, count = quarks.solver, quarks.solver.operator.determinants
        parts = [
            count * species.power * trace_estimates(solver, species.mass, vectors, self._generator)
            for species in quarks.each_on(links)
        ]
        total = sum(parts[1:], parts[0])
        row = [total.mean()] + [part.mean() for part in parts if parts[1:]]
        if vectors > 1:
            row.append((total.sum() ** 2 - total @ total) / (vectors * (vectors - 1)))
        return [float(value) for value in row]
