"""Progress on standard error: live bars on a terminal, a few plain lines in a log."""

import os
import sys
import time
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from ..errors import SlhmcError
from ..execution.context import Reporter
from .output import complain, say, warn

_FIRST_LINE_SECONDS, _LONGEST_SILENCE = 10.0, 1800.0


def duration(seconds: float) -> str:
    return str(timedelta(seconds=round(min(seconds, 1e12))))


@dataclass
class _Task:
    total: int
    done: int
    accepted: int | None
    # When the first trajectories arrived, and how many were done then: compiling sets no pace.
    origin: tuple[float, int] | None = None
    latest: float = field(default_factory=time.monotonic)
    bar: Any = None

    def describe(self) -> str:
        parts = [f"{min(self.done, self.total):,}/{self.total:,}"]
        if self.done and self.accepted is not None:
            parts.append(f"acc {self.accepted / self.done:.2f}")
        if self.origin and self.done > self.origin[1]:
            rate = (self.done - self.origin[1]) / max(self.latest - self.origin[0], 1e-6)
            parts.append(f"{rate:,.0f}/s" if rate >= 100 else f"{rate:.3g}/s")
            if self.done < self.total:
                parts.append(f"{duration((self.total - self.done) / rate)} left")
        return "  ".join(parts)


class TerminalReporter(Reporter):
    def __init__(self) -> None:
        self._tasks: dict[str, _Task] = {}
        self._bars: Any = None
        self._has_announced_compiling = False
        self._interval = self._next_line = 0.0

    def message(self, text: str) -> None:
        say(text)

    def warning(self, text: str) -> None:
        warn(text)

    def failure(self, error: SlhmcError) -> None:
        complain(error)

    def compiling(self) -> None:
        if not self._has_announced_compiling:
            self._has_announced_compiling = True
            say("Compiling kernels for this CPU. This happens once; they are kept for later runs.")

    def begin(self, label: str, total: int, done: int, accepted: int | None) -> None:
        task = self._tasks[label] = _Task(total, done, accepted)
        self._interval = _FIRST_LINE_SECONDS
        self._next_line = time.monotonic() + self._interval
        if not sys.stderr.isatty() or os.getenv("TERM") == "dumb":
            say(f"{label}: {task.describe()}")
            return
        if self._bars is None:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TextColumn
            from rich.table import Column

            self._bars = Progress(
                TextColumn("{task.description:<10}", markup=False),
                BarColumn(bar_width=None, table_column=Column(ratio=1, max_width=40)),
                TextColumn("{task.fields[details]}", markup=False),
                console=Console(stderr=True),
                refresh_per_second=4,
                redirect_stdout=False,
            )
            self._bars.start()
        task.bar = self._bars.add_task(label, total=total, completed=done, details=task.describe())

    def advance(self, label: str, done: int, accepted: int) -> None:
        if (task := self._tasks.get(label)) is None:
            return
        task.done, task.accepted, task.latest = (
            task.done + done,
            None if task.accepted is None else task.accepted + accepted,
            time.monotonic(),
        )
        task.origin = task.origin or (task.latest, task.done)
        if self._bars:
            self._bars.update(task.bar, completed=task.done, details=task.describe())
        elif task.latest > self._next_line and task.done < task.total:
            say(f"{label}: {task.describe()}")
            self._interval = min(1.5 * self._interval, _LONGEST_SILENCE)
            self._next_line = task.latest + self._interval

    def end(self) -> None:
        if self._bars:
            self._bars.stop()
        else:
            for label, task in self._tasks.items():
                say(f"{label}: {task.describe()}")
        self._tasks, self._bars = {}, None
