"""What an update is: it takes a Markov chain one step on."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice


@dataclass(frozen=True)
class Step:
    """`links` is the chain's next field, in memory that the next step may overwrite."""

    links: Field
    accepted: bool = True
    delta_h: float = 0.0


class Update(ABC):
    lattice: Lattice

    @abstractmethod
    def step(self, links: Field, generator: Generator) -> Step:
        """`links` is left as it is, so a step may be abandoned anywhere."""

    def advance(self, links: Field, generator: Generator) -> Step:
        """`step`, in place."""
        step = self.step(links, generator)
        np.copyto(links, step.links)
        return step
