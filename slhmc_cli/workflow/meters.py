"""The measurements that a run file asks for, as the columns of a row."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from numpy.random import Generator

from ..backend.group import Field
from ..backend.lattice import Lattice
from ..observables.fermion import pion_correlator, random_even_site, trace_estimates
from ..observables.flow import along_flow
from ..observables.gauge import GaugeObservables
from ..spec.schema import FlowSpec
from .theory import Theory


@dataclass(frozen=True)
class _Meter:
    every: int
    columns: Sequence[str]
    measure: Callable[[Field], Sequence[float]]


def flow_columns(flow: FlowSpec) -> list[str]:
    kinds = ("energy", "energy_temporal", "energy_spatial", "charge")
    return [f"{kind}_t{time:.12g}" for time in flow.times for kind in kinds]


def measure_flow(
    lattice: Lattice, links: Field, flow: FlowSpec, poll: Callable[[], None]
) -> list[float]:
    row = []
    for clover in along_flow(lattice, links, flow.action, flow.times, flow.step, poll):
        energies = [clover.temporal_energy, clover.spatial_energy]
        row += [sum(energies), *energies, clover.charge]
    return row


class Meters:
    """Draws from its own generator, so that measuring never alters the chain."""

    def __init__(self, theory: Theory, generator: Generator, poll: Callable[[], None]) -> None:
        self._theory, self._generator = theory, generator
        self._gauge = GaugeObservables(theory.lattice)
        measure, fermion = theory.spec.measure, theory.spec.fermion
        polyakov_columns = ["polyakov_re", "polyakov_im", "polyakov_abs"]
        meters = [
            _Meter(measure.plaquette.every, ["plaquette"], lambda u: [self._gauge.plaquette(u)]),
            _Meter(measure.polyakov.every, polyakov_columns, self._polyakov),
        ]
        self._species = list(zip(fermion.mass, fermion.flavors, strict=True)) if fermion else []
        suffixes = [f"_{k}" for k in range(1, len(self._species) + 1)] if self._species[1:] else []
        if fermion and (condensate := measure.condensate):
            columns = ["", *suffixes] + ["_squared"] * (condensate.vectors > 1)
            meters.append(
                _Meter(
                    condensate.every,
                    [f"chiral_condensate{suffix}" for suffix in columns],
                    lambda links: self._condensate(links, condensate.vectors),
                )
            )
        if fermion and (pion := measure.pion):
            times = range(theory.lattice.size[3])
            columns = [f"pion{suffix}_t{t}" for suffix in suffixes or [""] for t in times]
            meters.append(_Meter(pion.every, columns, lambda u: self._pions(u, pion.sources)))
        if flow := measure.flow:
            meters.append(
                _Meter(
                    flow.every,
                    flow_columns(flow),
                    lambda u: measure_flow(theory.lattice, u, flow, poll),
                )
            )
        self._meters = [meter for meter in meters if meter.every]
        self.columns = [name for meter in self._meters for name in meter.columns]

    def row(self, links: Field, trajectory: int) -> list[float | None]:
        row: list[float | None] = []
        for meter in self._meters:
            row += [None] * len(meter.columns) if trajectory % meter.every else meter.measure(links)
        return row

    def _polyakov(self, links: Field) -> list[float]:
        loop = self._gauge.polyakov(links)
        return [loop.real, loop.imag, abs(loop)]

    def _condensate(self, links: Field, vectors: int) -> list[float]:
        operator = self._theory.operator
        operator.load(self._theory.smearing.forward(links))
        parts = [
            flavors / 4 * trace_estimates(operator, mass, vectors, self._generator)
            for mass, flavors in self._species
        ]
        total = sum(parts[1:], parts[0])
        row = [total.mean()] + [part.mean() for part in parts if parts[1:]]
        if vectors > 1:
            row.append((total.sum() ** 2 - total @ total) / (vectors * (vectors - 1)))
        return [float(value) for value in row]

    def _pions(self, links: Field, sources: int) -> list[float]:
        operator, row = self._theory.operator, []
        operator.load(self._theory.smearing.forward(links))
        sites = [random_even_site(operator.lattice.size, self._generator) for _ in range(sources)]
        for mass, _ in self._species:
            correlators = [pion_correlator(operator, mass, site) for site in sites]
            row += (sum(correlators[1:], correlators[0]) / sources).tolist()
        return row
