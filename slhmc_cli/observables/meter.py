"""What a measurement is: named columns, and their values on a gauge field."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.random import Generator

from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from ..network.layer import Network
from ..nn.bound import Bound
from ..nn.densities import SiteValues
from ..nn.tracing import Traced
from ..quarks.chiral import AnySolver

# From the links to a number for each point of the whole lattice.
Density = Callable[[Field], Field]


@dataclass(frozen=True)
class Species:
    """Quarks of one mass, whose determinant is raised to `power`."""

    mass: float
    power: float


@dataclass(frozen=True)
class MeasuredQuarks:
    solver: AnySolver
    smearing: Network
    species: Sequence[Species]
    # Of the boundary in each direction.
    signs: Sequence[int]

    def load(self, links: Field) -> None:
        self.solver.operator.load(self.smearing.plan(self.solver.lattice).forward(links))

    def each_on(self, links: Field) -> Iterator[Species]:
        """While a species is current, the solver has its operator on these links."""
        self.load(links)
        for number, species in enumerate(self.species):
            self.solver.operator.select(number)
            yield species

    @property
    def suffixes(self) -> list[str]:
        """What tells the species apart in a column's name. A lone species needs nothing."""
        return [f"_{k}" for k in range(1, len(self.species) + 1)] if self.species[1:] else []


@dataclass(frozen=True)
class Apparatus:
    """What a measurement may use. Its generator is its own, so it never alters the chain."""

    lattice: Lattice
    generator: Generator
    quarks: MeasuredQuarks | None = None
    poll: Callable[[], None] = lambda: None
    warn: Callable[[str], None] = lambda text: None
    # A user's function, by the name that the run file gives it.
    observable: Callable[[str], Traced] | None = None
    # The network of a list of layers with fixed weights, and the run file's own loops.
    network: Callable[[Sequence[Any]], Network] = lambda layers: Network()
    loops: Mapping[str, tuple[str, bool]] = field(default_factory=dict)
    operators: Sequence[Bound] = ()


class Meter(ABC):
    """Made from an `Apparatus` and, as keywords, the keys of its table in the run file."""

    columns: Sequence[str]

    @abstractmethod
    def __call__(self, links: Field) -> Sequence[float | None]:
        """None stands for a value that could not be measured."""

    def density(self, column: str) -> Density | None:
        """If it has one. The column is its mean over the points, or for a charge its sum."""
        return None


def channel_of(lattice: Lattice, function: Callable[..., Any], channel: int = 0) -> Density:
    """Of a function of `nn` without weights."""
    values = SiteValues.of(lattice, function)
    return lambda links: values(links)[:, channel]


def slice_columns(names: Iterable[str], times: Sequence[int]) -> list[str]:
    """Of an array [name, t]."""
    return [f"{name}_t{time}" for name in names for time in times]


class Levels:
    """The links after so many passes through some layers. Each is good until the next is taken."""

    def __init__(self, apparatus: Apparatus, layers: Sequence[Any], levels: Sequence[int]) -> None:
        self._lattice, self._poll, self._levels = apparatus.lattice, apparatus.poll, levels
        self._plan = apparatus.network(layers).plan(apparatus.lattice)

    def __call__(self, links: Field) -> Iterator[Field]:
        with self._lattice.borrow(1) as (latest,):
            np.copyto(latest, links)
            for level in range(self._levels[-1] + 1):
                if level:
                    np.copyto(latest, self._plan.forward(latest))
                    self._poll()
                if level in self._levels:
                    yield latest


class QuarkMeter(Meter):
    """For a row of the table that `needs_quarks`."""

    def __init__(self, apparatus: Apparatus) -> None:
        assert apparatus.quarks
        self._quarks, self._generator = apparatus.quarks, apparatus.generator
