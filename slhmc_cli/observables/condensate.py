"""The chiral condensate, from noise vectors."""

from itertools import islice, product

import numpy as np
from numpy.random import Generator

from ..backend.groups.group import Field
from ..backend.kernels.noise import draw_normal
from ..quarks.chiral import AnySolver
from ..quarks.dirac import sites_of
from .meter import Apparatus, Density, QuarkMeter


def _response(
    solver: AnySolver, mass: float, noise: Field, parity: int | None
) -> tuple[float, Field]:
    """G η on the sites of η, as a factor times a vector."""
    parts = solver.propagator(mass, noise, parity)
    return next(islice(parts, solver.operator.parities.index(parity), None))


def _draw_z4(solver: AnySolver, noise: Field, generator: Generator, parity: int | None) -> Field:
    draw_normal(solver.lattice, noise, generator, parity=parity)
    return np.copysign(0.5**0.5, noise, out=noise)


def trace_estimate(solver: AnySolver, mass: float, noise: Field, parity: int | None = 0) -> float:
    """Tr G / V, as if every part of the lattice gave what η† G η does on that of this parity."""
    operator, (factor, part) = solver.operator, _response(solver, mass, noise, parity)
    return len(operator.parities) * factor * operator.dot(noise, part) / solver.lattice.volume


def trace_estimates(solver: AnySolver, mass: float, count: int, generator: Generator) -> Field:
    """Independent estimates of Tr G / V from Z4 noise."""
    operator, estimates = solver.operator, np.zeros(count)
    noise, parities = operator.new_vectors(), operator.parities
    if operator.has_equal_traces:
        parities = parities[:1]
    for k, parity in product(range(count), parities):
        _draw_z4(solver, noise, generator, parity)
        estimates[k] += trace_estimate(solver, mass, noise, parity) / len(parities)
    return estimates


def _diagonal_estimate(solver: AnySolver, mass: float, count: int, generator: Generator) -> Field:
    """Of tr G on each site, as [site, lane]."""
    lattice, noise = solver.lattice, solver.operator.new_vectors()
    total = lattice.zeros(lattice.sites)
    for _, parity in product(range(count), solver.operator.parities):
        factor, part = _response(solver, mass, _draw_z4(solver, noise, generator, parity), parity)
        own = total[sites_of(parity)]
        own += factor / count * (noise * part).reshape(len(own), -1, lattice.lanes).sum(axis=1)
    return total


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

    def density(self, column: str) -> Density | None:
        quarks, place, solver = self._quarks, self.columns.index(column), self._quarks.solver

        def estimate(links: Field) -> Field:
            parts = (
                species.power
                * _diagonal_estimate(solver, species.mass, self._vectors, self._generator)
                for number, species in enumerate(quarks.each_on(links), 1)
                if place in (0, number)
            )
            return solver.lattice.from_lanes(solver.operator.determinants * sum(parts, np.zeros(1)))

        return None if column.endswith("_squared") else estimate
