"""Threads within one lattice. Each runs the whole kernel, and takes its share of every sweep."""

import threading
import time
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Any

import numpy as np

from .alignment import words_of
from .governor import Governor
from .sweep import SHARED_WORDS

MOST_THREADS = 64


class Team:
    """The calling thread and its helpers. An `adaptive` team shrinks while cores are scarce."""

    def __init__(self, threads: int, facts: Sequence[Any], adaptive: bool) -> None:
        """Kernels are told the `facts`: numbers as they are, and arrays by their address."""
        self.size, self._governor = threads, Governor(threads) if adaptive else None
        self._shared = np.zeros(SHARED_WORDS, np.int64), *facts
        words = words_of(self._shared)
        # For each number of threads at work, what a kernel is told about each of them.
        self._contexts = {
            count: [np.array([k, count, *words]) for k in range(count)]
            for count in range(1, threads + 1)
        }
        (self.alone,) = self._contexts[1]
        self._helpers: list[SimpleQueue[Any]] = [SimpleQueue() for _ in range(1, threads)]
        for jobs in self._helpers:
            threading.Thread(target=_help, args=(jobs, self._shared), daemon=True).start()

    def available(self) -> int:
        return self._governor.threads(time.perf_counter()) if self._governor else self.size

    def run(self, count: int, function: Callable[..., float], arguments: tuple[Any, ...]) -> float:
        first, *others = self._contexts[count]
        started, running = time.perf_counter(), time.thread_time()
        for jobs, context in zip(self._helpers, others, strict=False):
            jobs.put((function, context, *arguments))
        result = function(first, *arguments)
        if self._governor:
            now = time.perf_counter()
            self._governor.record(now, now - started, time.thread_time() - running)
        return result

    def __del__(self) -> None:
        for jobs in self._helpers:
            jobs.put(None)


def _help(jobs: SimpleQueue[Any], shared_memory_to_keep_alive: Any) -> None:
    while (job := jobs.get()) is not None:
        job[0](*job[1:])
