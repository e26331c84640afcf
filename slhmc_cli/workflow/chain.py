"""Running any Markov chain to a given length, with checkpoints from which it resumes exactly."""

import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.random import Generator

from ..assembly.theory import Theory
from ..backend.compiler.native import work_clock
from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from ..errors import SlhmcError
from ..sampling.update import Step, Update
from ..storage.chainstore import BOOKKEEPING, ChainStore, format_row
from ..storage.checkpoint import Progress

_CHECKPOINT_SECONDS, _REPORT_SECONDS = 3.0, 0.1
# Checkpoints of a large lattice come less often, so that they take a small share of the time.
_WORK_PER_SAVING = 25


def saved_links(store: ChainStore, lattice: Lattice) -> Field:
    """Where a chain has got to. It is only read."""
    return lattice.fill(lattice.new_links(), store.latest_arrays(lattice.ranks)["links"])


class Chain(ABC):
    """A trajectory that raises leaves the chain's own state as it was before it."""

    def __init__(self, theory: Theory, update: Update, generator: Generator) -> None:
        self.theory, self.update, self.context = theory, update, theory.context
        self.links = theory.lattice.new_links()
        self.generators = [generator]
        self.columns = list(BOOKKEEPING)

    @abstractmethod
    def observe(self, number: int, step: Step) -> list[Any]:
        """The rest of the row. `self.links` are still those before the step."""

    def start_from(self, store: ChainStore) -> None:
        self.links = saved_links(store, self.theory.lattice)

    def step(self, number: int) -> Step:
        return self.update.step(self.links, self.generators[0])

    @property
    def is_over(self) -> bool:
        """Whether the chain has done its job, before the length that it was given."""
        return False

    def advance(self, number: int) -> tuple[list[Any], float, float]:
        """One trajectory's row, the seconds that its update took, and those of all the rest."""
        iterations, started = self.theory.iterations, work_clock()
        step = self.step(number)
        seconds = work_clock() - started
        row = [number, int(step.accepted), step.delta_h, self.theory.iterations - iterations]
        row += self.observe(number, step)
        np.copyto(self.links, step.links)
        self.update.keep()
        return row, seconds, work_clock() - started - seconds

    def state(self) -> dict[str, Any]:
        return {"links": self.theory.lattice.shard(self.links)} | self.update.state()

    def restore(self, state: Mapping[str, Any]) -> None:
        self.theory.lattice.fill(self.links, state["links"])
        self.update.restore(state)

    def run(self, store: ChainStore, length: int, label: str) -> None:
        """Go on from the store's checkpoint, or else from the present state."""
        reporter, ranks = self.context.reporter, self.context.ranks
        rows: list[str] = []
        saved = store.load(reporter.warning, ranks)
        progress = saved[0] if saved else Progress(generators=self._generator_states())
        if saved:
            self.restore(saved[1])
            for generator, state in zip(self.generators, progress.generators, strict=True):
                generator.bit_generator.state = state
        else:
            store.save(progress, [format_row(self.columns)], self.state(), ranks)
        del saved
        next_save = time.monotonic() + _CHECKPOINT_SECONDS
        next_report, reported = 0.0, (progress.done, progress.accepted)
        while progress.done < length and not self.is_over:
            try:
                self.context.poll()
                row, seconds, other_seconds = self.advance(progress.done + 1)
            except SlhmcError:
                if rows and ranks.all_have_failed():
                    store.save(progress, rows, self.state(), ranks)
                raise
            rows.append(format_row(row))
            progress.done, progress.accepted = progress.done + 1, progress.accepted + row[1]
            progress.seconds += seconds
            progress.other_seconds += other_seconds
            progress.generators = self._generator_states()
            now, finished = time.monotonic(), progress.done == length or self.is_over
            if ranks.largest(now > next_save) or finished:
                store.save(progress, rows, self.state(), ranks)
                rows, saving = [], time.monotonic() - now
                next_save = now + max(_CHECKPOINT_SECONDS, _WORK_PER_SAVING * saving)
            if now > next_report or finished:
                reporter.advance(
                    label, progress.done - reported[0], progress.accepted - reported[1]
                )
                next_report, reported = now + _REPORT_SECONDS, (progress.done, progress.accepted)

    def _generator_states(self) -> list[dict[str, Any]]:
        return [dict(generator.bit_generator.state) for generator in self.generators]
