"""The main function of a worker process; see `pool`."""

import json
import os
import pkgutil
import signal
import sys
import threading
import traceback
from queue import SimpleQueue
from typing import Any

from ..errors import InputError, Interrupted, RunError, SlhmcError
from .context import Context, Reporter
from .pool import STOP_SIGNALS


class _ToParent(Reporter):
    def __init__(self) -> None:
        self._pipe = os.dup(1)
        os.dup2(2, 1)  # Whatever a user's layer prints must not be taken for news.

    def send(self, *message: Any) -> None:
        try:
            os.write(self._pipe, (json.dumps(message) + "\n").encode())
        except BrokenPipeError:
            os._exit(1)

    def message(self, text: str) -> None:
        self.send("message", text)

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
    context.cores = settings["cores"]
    do = pkgutil.resolve_name(settings["prepare"])(settings["argument"], context)
    while True:
        try:
            do(orders.get())
            parent.send("finished")
        except SlhmcError as error:
            kind = next(k for k in (Interrupted, InputError, RunError) if isinstance(error, k))
            parent.send("finished", kind.__name__, str(error))
        except BaseException:
            traceback.print_exc()
            os._exit(1)  # A normal exit would wait for the thread that reads standard input.
