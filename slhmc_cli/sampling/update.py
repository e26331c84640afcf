"""What an update is: it takes a Markov chain one step on."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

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
    # The values of the update's own `columns`.
    notes: tuple[float, ...] = ()


class Update(ABC):
    lattice: Lattice
    # What it adds to each row of a history.
    columns: tuple[str, ...] = ()

    @abstractmethod
    def step(self, links: Field, generator: Generator) -> Step:
        """`links` and the update's own state are left as they are, so a step may be abandoned."""

    def keep(self) -> None:  # noqa: B027
        """The latest step counts: move the update's own state on, if it has any."""

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, state: Mapping[str, Any]) -> None:  # noqa: B027
        """From a checkpoint that includes `state()`."""

    def advance(self, links: Field, generator: Generator) -> Step:
        """`step`, in place."""
        step = self.step(links, generator)
        np.copyto(links, step.links)
        self.keep()
        return step
