"""Locks on the parts of a run directory.

Each is one byte of the file `.lock`, held through POSIX record locks. The system drops them when
their process ends, however it ends, so none can go stale. Where they reach only one node, `claims`
keep the other nodes out.
"""

import errno
import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import RunError
from ..execution.context import Context
from ..spec.parts import UPDATES
from ..spec.schema import MOST_STREAMS
from .atomic import reporting_write_errors
from .claims import Claims, is_claimed_elsewhere

SETTINGS, IN_USE, THERMALIZE, TRAIN = range(4)


def stream_slot(algorithm: str, stream: int, writer: bool = False) -> int:
    """A command claims all its streams at once; the process that writes one holds a second lock."""
    pair, place = divmod(UPDATES[algorithm].number ^ 1, 2)  # The order that version 0.1.0 locks in.
    return 16 + 4 * (pair * MOST_STREAMS + stream) + 2 * place + writer


class Locks:
    """Use one for each directory in a process: closing any handle on the file drops all locks."""

    def __init__(self, directory: Path, context: Context) -> None:
        self._path = directory / ".lock"
        with reporting_write_errors(directory):
            directory.mkdir(parents=True, exist_ok=True)
            self._handle = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
        self._claims = Claims(directory, context)

    def take(self, slot: int, shared: bool = False, wait: bool = False) -> bool:
        mode = (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | (0 if wait else fcntl.LOCK_NB)
        try:
            fcntl.lockf(self._handle, mode, 1, slot)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                return False
            raise RunError(
                f"cannot lock {self._path}: {error.strerror}; choose an --output folder on a file "
                "system that supports locks"
            ) from None
        with reporting_write_errors(self._path.parent):
            if not (is_ours := self._claims.take(slot, shared, wait)):
                self.release(slot)
        return is_ours

    def release(self, slot: int) -> None:
        self._claims.release(slot)
        fcntl.lockf(self._handle, fcntl.LOCK_UN, 1, slot)

    @contextmanager
    def holding(self, slot: int) -> Iterator[None]:
        self.take(slot, wait=True)
        try:
            yield
        finally:
            self.release(slot)

    def close(self) -> None:
        self._claims.close()
        os.close(self._handle)


def is_in_use(directory: Path) -> bool:
    """For a process that holds no lock there itself."""
    try:
        with (directory / ".lock").open("r+b") as file:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, IN_USE)
    except BlockingIOError:
        return True
    except OSError:
        return False
    return is_claimed_elsewhere(directory)
