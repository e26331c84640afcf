"""Work in numbered steps, with checkpoints from which it resumes exactly."""

import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from numpy.random import Generator

from ..errors import SlhmcError
from ..execution.context import Context
from ..storage.chainstore import ChainStore, format_row
from ..storage.checkpoint import Progress

_CHECKPOINT_SECONDS, _REPORT_SECONDS = 3.0, 0.1
# Checkpoints of a large lattice come less often, so that they take a small share of the time.
_WORK_PER_SAVING = 25


class Process(ABC):
    """A step that raises leaves the state as it was before it."""

    def __init__(self, context: Context, columns: list[str], generators: list[Generator]) -> None:
        self.context, self.columns, self.generators = context, columns, generators

    @abstractmethod
    def advance(self, number: int) -> tuple[list[Any], float, float]:
        """The step's row, which may be empty, the seconds of its update, and those of the rest."""

    @abstractmethod
    def state(self) -> dict[str, Any]: ...

    @abstractmethod
    def restore(self, state: Mapping[str, Any]) -> None: ...

    def count(self, progress: Progress, row: list[Any]) -> None:  # noqa: B027
        """Add what else there is to count of the latest step."""

    @property
    def is_over(self) -> bool:
        """Whether it has done its job, before the length that it was given."""
        return False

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
            rows.append(format_row(row) if row else "")
            progress.done += 1
            progress.seconds += seconds
            progress.other_seconds += other_seconds
            progress.generators = self._generator_states()
            self.count(progress, row)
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
