"""What a call from Python lends to the work, in place of a terminal."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ..backend.groups.group import Matrices
from ..errors import InputError, SlhmcError, warn_caller
from ..execution.context import Context, Reporter
from ..spec.values import integer, number, to_plain
from ..storage.gaugefiles.field import distance_from_group
from ..storage.gaugefiles.payload import GROUP_TOLERANCE
from ..storage.gaugefiles.spread import Slab

_SECONDS_A_LINE = 10.0


class Warner(Reporter):
    """News goes to the logger "slhmc", and warnings are Python's."""

    def __init__(self) -> None:
        self._tasks: dict[str, list[int]] = {}
        self._next_line = 0.0

    def message(self, text: str) -> None:
        logging.getLogger("slhmc").warning(text)

    def warning(self, text: str) -> None:
        warn_caller(text)

    def failure(self, error: SlhmcError) -> None:
        raise error

    def begin(self, label: str, total: int, done: int, accepted: int | None) -> None:
        self._tasks[label], self._next_line = [done, total], time.monotonic() + _SECONDS_A_LINE

    def advance(self, label: str, done: int, accepted: int) -> None:
        if task := self._tasks.get(label):
            task[0] += done
            if time.monotonic() > self._next_line:
                self._next_line = time.monotonic() + _SECONDS_A_LINE
                self.message(f"{label}: {task[0]:,}/{task[1]:,}")


_libraries = cache(ThreadpoolController)


@contextmanager
def working(threads: int | None = None, max_seconds: float | None = None) -> Iterator[Context]:
    """BLAS has one thread, as in the commands, so that the numbers are theirs."""
    if max_seconds is not None:
        max_seconds = number(0, 1e12)(to_plain(max_seconds), "max_seconds")
    with _libraries().limit(limits=1, user_api="blas"):
        yield Context(Warner(), ["python", *sys.argv[:1]], max_seconds, threads)


def checked_count(value: Any, name: str, least: int = 1) -> Any:
    return None if value is None else integer(least)(to_plain(value), name)


def slab_from(links: Any, colors: int | None = None) -> Slab:
    """From a user's array."""
    array: Matrices = np.asarray(links)
    count = colors or (array.shape[-1] if array.ndim else 0)
    if array.dtype.kind not in "iufc" or array.shape[4:] != (4, count, count) or not array.size:
        shape = f"[x, y, z, t, 4, {colors or 'N'}, {colors or 'N'}]"
        raise InputError(f"links are an array {shape}, not one of shape {array.shape}")
    if distance_from_group(array).max() > GROUP_TOLERANCE:
        raise InputError(f"the links are not in SU({count})")
    return Slab.of_whole(array)
