"""What a measurement is: named columns, and their values on a gauge field."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.random import Generator

from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from ..network.layer import Network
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

    def each_on(self, links: Field) -> Iterator[Species]:
        """While a species is current, the solver has its operator on these links."""
        self.solver.operator.load(self.smearing.plan(self.solver.lattice).forward(links))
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


class QuarkMeter(Meter):
    """For a row of the table that `needs_quarks`."""

    def __init__(self, apparatus: Apparatus) -> None:
        assert apparatus.quarks
        self._quarks, self._generator = apparatus.quarks, apparatus.generator
