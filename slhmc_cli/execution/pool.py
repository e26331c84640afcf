"""Worker processes, each of which does one task after another.

Workers are fresh interpreters, since forking beside threads is unsafe. They take orders as JSON
lines on standard input and end when it closes, so they cannot outlive this process.
"""

import json
import os
import selectors
import signal
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from .. import errors
from ..errors import Interrupted, RunError, SlhmcError
from .context import Context
from .limits import ONE_BLAS_THREAD, usable_memory

# A task must survive JSON. Each process calls a `Preparation` once, and its result for each task.
Preparation = Callable[[Any, Context], Callable[[Any], None]]

STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM}
_START = f"""import json, sys
sys.path[:] = json.loads(sys.argv[1])
from {__package__}.worker import main
main()"""


class _Worker:
    def __init__(self, settings: dict[str, Any]) -> None:
        # The worker inherits the blocked signals, and unblocks them once it can stop cleanly.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        try:
            search_path = json.dumps([str(Path(entry).absolute()) for entry in sys.path])
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, search_path],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                bufsize=0,
                env=os.environ | ONE_BLAS_THREAD,
            )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        assert self.process.stdin and self.process.stdout
        self.orders, self.news = self.process.stdin, self.process.stdout
        self.task_name = ""
        self._unread = b""
        self.send(settings)

    def send(self, message: Any) -> None:
        data = (json.dumps(message) + "\n").encode()
        with suppress(BrokenPipeError):  # Its death shows as the end of its news.
            while data:
                data = data[self.orders.write(data) :]

    def receive(self) -> list[Any]:
        if not (data := os.read(self.news.fileno(), 1 << 16)):
            reason = f"the process of {self.task_name} died"
            reason += (
                f" (status {self.process.wait()}); repeat the command to go on from its checkpoint"
            )
            return [["finished", RunError.__name__, reason]]
        *lines, self._unread = (self._unread + data).split(b"\n")
        return [json.loads(line) for line in lines]

    def close(self) -> None:
        self.orders.close()
        self.news.close()
        self.process.wait()


def run_in_workers(
    prepare: Preparation, argument: Any, tasks: Mapping[str, Any], context: Context, processes: int
) -> None:
    """Do the named tasks. The first failure stops the others at their next safe point."""
    settings = {
        "prepare": f"{prepare.__module__}:{prepare.__name__}",
        "argument": argument,
        "threads": context.threads,
        "cores": context.cores // processes,
    }
    waiting = deque(tasks.items())
    workers: list[_Worker] = []
    failures: list[SlhmcError] = []

    def fail(error: SlhmcError) -> None:
        if not failures:
            waiting.clear()
            for worker in workers:
                worker.process.terminate()
        failures.append(error)

    def assign(worker: _Worker) -> None:
        if waiting:
            worker.task_name, task = waiting.popleft()
            worker.send(task)
        else:
            selector.unregister(worker.news)

    with selectors.DefaultSelector() as selector:
        try:
            for _ in range(processes):
                workers.append(worker := _Worker(settings))
                selector.register(worker.news, selectors.EVENT_READ, worker)
                assign(worker)
            while selector.get_map():
                try:
                    context.poll()
                except Interrupted as stop:
                    fail(stop)
                for ready, _ in selector.select(timeout=0.1):
                    for kind, *arguments in ready.data.receive():
                        if kind == "warning":  # All streams tend to have the same.
                            context.warn_once(*arguments)
                        elif kind != "finished":
                            getattr(context.reporter, kind)(*arguments)
                        else:
                            if arguments:
                                fail(getattr(errors, arguments[0])(arguments[1]))
                            assign(ready.data)
        finally:
            for worker in workers:
                worker.close()
    if failures:
        raise failures[0]


def worker_count(tasks: int, bytes_each: int, jobs: int | None, context: Context) -> int:
    """As many as were asked for or as there are cores, if tasks and memory allow."""
    return max(1, min(tasks, jobs or context.cores, usable_memory() // bytes_each))
