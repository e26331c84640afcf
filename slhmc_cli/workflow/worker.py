"""Running a stream, and the main function of a worker process; see `pool`."""

import json
import os
import signal
import sys
import threading
import traceback
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from ..errors import InputError, Interrupted, RunError, SlhmcError
from ..spec.runfile import parse_run
from ..storage.locks import Locks, stream_slot
from ..storage.rundir import RunDirectory
from .context import Context, Reporter
from .pool import STOP_SIGNALS
from .run import Run
from .stages import Task


def run_stream(run: Run, locks: Locks, context: Context, task: Task, processes: int) -> None:
    from .sampling import Stream

    algorithm, index = task
    # A worker of a command that was just killed may hold this lock for a moment longer.
    with locks.holding(stream_slot(algorithm, index, writer=True)):
        stream = Stream(run, context, algorithm, index, processes)
        stream.run(stream.store, run.spec.produce.length_of(index), algorithm)


class _ToParent(Reporter):
    def __init__(self) -> None:
        self._pipe = os.dup(1)
        os.dup2(2, 1)  # Whatever a user's layer prints must not be taken for news.

    def send(self, *message: Any) -> None:
        try:
            os.write(self._pipe, (json.dumps(message) + "\n").encode())
        except BrokenPipeError:
            os._exit(1)

    def warning(self, text: str) -> None:
        self.send("warning", text)

    def compiling(self) -> None:
        self.send("compiling")

    def advance(self, label: str, done: int, accepted: int) -> None:
        self.send("advance", label, done, accepted)


def _listen(orders: SimpleQueue[Any]) -> None:
    for line in sys.stdin.buffer:
        if line.endswith(b"\n"):
            orders.put(json.loads(line))
    os._exit(0)  # The parent is done or dead, and checkpoints are safe at any moment.


def main() -> None:
    orders: SimpleQueue[Any] = SimpleQueue()
    threading.Thread(target=_listen, args=(orders,), daemon=True).start()
    settings, parent = orders.get(), _ToParent()
    context = Context(parent, threads=settings["threads"])
    context.catch_signals()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    run = Run(parse_run(settings["spec"]), RunDirectory(Path(settings["directory"])))
    locks = Locks(run.directory.path)
    while True:
        try:
            run_stream(run, locks, context, tuple(orders.get()), settings["processes"])
            parent.send("finished")
        except SlhmcError as error:
            kind = next(k for k in (Interrupted, InputError, RunError) if isinstance(error, k))
            parent.send("finished", kind.__name__, str(error))
        except BaseException:
            traceback.print_exc()
            os._exit(1)  # A normal exit would wait for the thread that reads standard input.
