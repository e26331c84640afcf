"""Threads within one lattice. Each runs the whole kernel, and takes its share of every sweep."""

import threading
from queue import SimpleQueue
from typing import Any

import numpy as np

from .sweep import shared_words

MOST_THREADS = 64


class Team:
    """The calling thread and its helpers."""

    def __init__(self, threads: int, longest_sweep: int, extras: list[int]) -> None:
        self._shared = np.zeros(shared_words(longest_sweep), np.int64)
        address = self._shared.ctypes.data
        contexts = [np.array([k, threads, address, *extras]) for k in range(threads)]
        self.size, self.context = threads, contexts[0]
        self.helpers: list[SimpleQueue[Any]] = [SimpleQueue() for _ in contexts[1:]]
        for context, jobs in zip(contexts[1:], self.helpers, strict=True):
            threading.Thread(target=_help, args=(context, jobs, self._shared), daemon=True).start()

    def __del__(self) -> None:
        for jobs in self.helpers:
            jobs.put(None)


def _help(context: Any, jobs: SimpleQueue[Any], shared_memory_to_keep_alive: Any) -> None:
    while (job := jobs.get()) is not None:
        job[0](context, *job[1])
