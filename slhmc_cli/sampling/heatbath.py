"""Heatbath and over-relaxation for a gauge action without quarks."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from numpy.random import Generator

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels.subgroups import CLASS_BITS, update_classes
from ..backend.layout.coloring import link_classes
from ..backend.layout.lattice import Lattice
from ..backend.layout.tiling import Indices
from .update import Step, Update


class Sweeper:
    """Updates classes of links in place. Each such move satisfies detailed balance by itself."""

    def __init__(self, lattice: Lattice, beta: float, rectangle: float) -> None:
        self.lattice = lattice
        self._weights = np.array([1 - 8 * rectangle, rectangle]) * beta / lattice.colors
        classes = link_classes(lattice.size, lattice.coordinates, rectangle != 0).swapaxes(0, 1)
        self._labels = np.ascontiguousarray((lattice.link_numbers << CLASS_BITS) + classes)
        self.classes = np.arange(int(lattice.ranks.largest(classes.max())) + 1)
        self._kernel = update_classes(rectangle != 0)
        members = [np.flatnonzero((classes == number).any(axis=-1)) for number in self.classes]
        starts = np.cumsum([len(members) + 1, *map(len, members)])
        self._members = np.concatenate([starts, *members])
        pairs = list(combinations(range(lattice.colors), 2))
        self._pairs = np.ravel(pairs), np.ravel(pairs[::-1])

    def update(
        self, links: Field, classes: Indices, heats: Any, generator: Generator, backward: int = 0
    ) -> None:
        """`heats` says which moves are heatbaths; `backward` turns the order of the subgroups."""
        keys = generator.integers(1, 2**63, len(classes)) * heats
        plan = np.append(len(classes), np.column_stack([classes, keys]))
        arguments = self._labels, self._members, plan, self._pairs[backward], self._weights
        self._kernel(self.lattice, links, *arguments)


class Heatbath(Update):
    """A step is one sweep of heatbath and then some of over-relaxation."""

    def __init__(self, sweeper: Sweeper, overrelaxation: int, poll: Callable[[], None]) -> None:
        self.lattice, self._sweeper = sweeper.lattice, sweeper
        self._overrelaxation, self._poll = overrelaxation, poll
        self._next = self.lattice.new_links()

    def step(self, links: Field, generator: Generator) -> Step:
        np.copyto(self._next, links)
        for sweep in range(1 + self._overrelaxation):
            self._sweeper.update(self._next, self._sweeper.classes, sweep == 0, generator)
            self._poll()
        pointwise.reunitarize(self.lattice, self._next)
        return Step(self._next)
