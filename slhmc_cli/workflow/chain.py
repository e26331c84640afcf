"""Any Markov chain as a process, with a row for each trajectory."""

import json
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.random import Generator

from ..assembly.theory import Theory
from ..backend.compiler.native import work_clock
from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from ..sampling.update import Step, Update
from ..storage.chainstore import BOOKKEEPING, ChainStore
from ..storage.checkpoint import Progress
from .process import Process


def saved_links(store: ChainStore, lattice: Lattice) -> Field:
    """Where a chain has got to. It is only read."""
    return lattice.fill(lattice.new_links(), store.latest_arrays(lattice.ranks)["links"])


class Chain(Process):
    def __init__(self, theory: Theory, update: Update, generator: Generator) -> None:
        super().__init__(theory.context, list(BOOKKEEPING), [generator])
        self.theory, self.update, self.links = theory, update, theory.lattice.new_links()
        # Those of the solvers, as the latest step has left them.
        self._choices: dict[str, bool] = {}

    @abstractmethod
    def observe(self, number: int, step: Step) -> list[Any]:
        """The rest of the row. `self.links` are still those before the step."""

    def start_from(self, store: ChainStore) -> None:
        self.links = saved_links(store, self.theory.lattice)

    def step(self, number: int) -> Step:
        return self.update.step(self.links, self.generators[0])

    def advance(self, number: int) -> tuple[list[Any], float, float]:
        iterations, started = self.theory.iterations, work_clock()
        # They are made anew ever more rarely, so that the fields in equilibrium decide them.
        choices = self.theory.effort.choices = {} if number.bit_count() == 1 else {**self._choices}
        step = self.step(number)
        seconds = work_clock() - started
        row = [number, int(step.accepted), step.delta_h, self.theory.iterations - iterations]
        row += self.observe(number, step)
        np.copyto(self.links, step.links)
        self.update.keep()
        self._choices = choices
        return row, seconds, work_clock() - started - seconds

    def state(self) -> dict[str, Any]:
        state: dict[str, Any] = {"links": self.theory.lattice.shard(self.links)}
        if self._choices:
            state["solvers"] = np.frombuffer(json.dumps(self._choices).encode(), np.uint8)
        return state | self.update.state()

    def restore(self, state: Mapping[str, Any]) -> None:
        self.theory.lattice.fill(self.links, state["links"])
        self._choices = json.loads(state["solvers"].tobytes()) if "solvers" in state else {}
        self.update.restore(state)

    def count(self, progress: Progress, row: list[Any]) -> None:
        progress.accepted += row[1]
