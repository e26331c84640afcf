"""Worker processes, each of which runs one stream after another.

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
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from .. import errors
from ..errors import Interrupted, RunError, SlhmcError
from ..spec.values import to_plain
from .context import Context
from .run import Run
from .stages import Task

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
            )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        assert self.process.stdin and self.process.stdout
        self.orders, self.news = self.process.stdin, self.process.stdout
        self.task: Task | None = None
        self._unread = b""
        self.send(settings)

    def send(self, message: Any) -> None:
        data = (json.dumps(message) + "\n").encode()
        with suppress(BrokenPipeError):  # Its death shows as the end of its news.
            while data:
                data = data[self.orders.write(data) :]

    def receive(self) -> list[Any]:
        if not (data := os.read(self.news.fileno(), 1 << 16)):
            assert self.task
            reason = f"the process of {self.task[0]} stream {self.task[1]} died"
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


def run_in_workers(run: Run, context: Context, tasks: Sequence[Task], processes: int) -> None:
    settings = {
        "spec": to_plain(run.spec),
        "directory": str(run.directory.path),
        "threads": context.threads,
        "processes": processes,
    }
    waiting = deque(tasks)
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
            worker.task = waiting.popleft()
            worker.send(worker.task)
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
                        if kind != "finished":
                            getattr(context.reporter, kind)(*arguments)
                            continue
                        if arguments:
                            fail(getattr(errors, arguments[0])(arguments[1]))
                        assign(ready.data)
        finally:
            for worker in workers:
                worker.close()
    if failures:
        raise failures[0]
