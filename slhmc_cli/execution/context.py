"""What a command lends to the work: somewhere to report, and a way to be asked to stop."""

import math
import signal
import time
from collections.abc import Sequence
from typing import Any

from ..errors import Interrupted
from .limits import usable_cores


class Reporter:
    """Receives news of the work, and by default ignores it."""

    def message(self, text: str) -> None: ...

    def warning(self, text: str) -> None: ...

    def compiling(self) -> None: ...

    def begin(self, label: str, total: int, done: int, accepted: int) -> None: ...

    def advance(self, label: str, done: int, accepted: int) -> None: ...

    def end(self) -> None: ...


class Context:
    def __init__(
        self,
        reporter: Reporter | None = None,
        command: Sequence[str] = (),
        max_seconds: float | None = None,
        threads: int | None = None,
    ) -> None:
        self.reporter, self.command, self.threads = reporter or Reporter(), command, threads
        self._deadline = time.monotonic() + (math.inf if max_seconds is None else max_seconds)
        self._signal: str | None = None
        # This process's share of the machine.
        self.cores = usable_cores()
        # Whether threads step back while other programs need the cores.
        self.shares_cores = True

    def catch_signals(self) -> None:
        """From now on Ctrl-C and SIGTERM stop the work at the next `poll`, where that is safe."""

        def note(number: int, frame: Any) -> None:
            self._signal = signal.Signals(number).name

        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, note)

    def poll(self) -> None:
        if self._signal or time.monotonic() > self._deadline:
            raise Interrupted(
                f"stopped by {self._signal or '--max-time'}; repeat the command to go on from here"
            )

    def threads_for(self, helpful: int) -> int:
        """The threads that this process may use, for work that `helpful` ones would speed up."""
        return max(1, min(self.threads or helpful, self.cores))
