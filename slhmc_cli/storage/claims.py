"""Locks between nodes that need nothing of a file system but its files.

Some shared file systems grant a lock to one process on each node, and do not say so. A holder of
a lock therefore also announces it, as an empty file in a folder of its own under `.claims`, and
only then looks for rivals: of two that try at once, at least one sees the other. A living process
touches its folder every second, so that of a killed one falls silent.
"""

import hashlib
import os
import platform
import random
import secrets
import shutil
import sys
import threading
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

from ..execution.context import Context

_BEAT_SECONDS = 1.0
# A rival is dead after this long a silence. Clocks differ, so even an old one is watched briefly.
_SILENCE_SECONDS, _GLANCE_SECONDS = 60.0, 5.0
_FOLDER, _SHARED = ".claims", "-shared"


@cache
def _node() -> str:
    name = platform.node()
    with suppress(OSError):
        name += Path("/proc/sys/kernel/random/boot_id").read_text()
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:12]


def _names_in(folder: Path) -> set[str]:
    """Listing makes a network file system look again, where a single name might be cached."""
    try:
        return {path.name for path in folder.iterdir()}
    except (FileNotFoundError, NotADirectoryError):
        return set()


def _last_beat(owner: Path) -> float:
    try:
        return owner.stat().st_mtime
    except FileNotFoundError:
        return 0.0


def is_claimed_elsewhere(directory: Path) -> bool:
    """Whether a process on another node has just shown a sign of life."""
    root = directory / _FOLDER
    owners = (root / name for name in _names_in(root) if not name.startswith(_node()))
    return any(time.time() - _last_beat(owner) < 3 * _GLANCE_SECONDS for owner in owners)


class Claims:
    """Claim a slot only while holding its lock, which settles the matter within a node."""

    def __init__(self, directory: Path, context: Context) -> None:
        self._root, self._context = directory.absolute() / _FOLDER, context
        self._own = self._root / f"{_node()}-{secrets.token_hex(6)}"
        self._held: dict[int, Path] = {}
        self._changing, self._closed = threading.Lock(), threading.Event()
        threading.Thread(target=self._beat, daemon=True).start()

    def _beat(self) -> None:
        while not self._closed.wait(_BEAT_SECONDS):
            with self._changing, suppress(OSError):
                try:
                    if self._held:
                        os.utime(self._own)
                except FileNotFoundError:
                    # Another node writes there now, so not even a checkpoint may be saved.
                    reason = "was moved, or taken over by another node while this one was silent"
                    sys.stderr.write(f"Error: {str(self._root.parent)!r} {reason}\n")
                    os._exit(1)

    def _rival(self, names: set[str]) -> Path | None:
        for owner in (self._root / name for name in _names_in(self._root) - {self._own.name}):
            if names & _names_in(owner):
                if not owner.name.startswith(_node()):
                    return owner
                shutil.rmtree(owner, ignore_errors=True)  # Alive, it would hold the lock.
        return None

    def _keeps(self, owner: Path, names: set[str]) -> bool:
        """Watch a rival until it shows life, lets go, or proves dead."""
        first, started, has_spoken = _last_beat(owner), time.monotonic(), False
        patience = max(_GLANCE_SECONDS, _SILENCE_SECONDS - max(0.0, time.time() - first))
        while names & _names_in(owner):
            if _last_beat(owner) not in (first, 0.0):
                return True
            waited = time.monotonic() - started
            if waited > patience:
                with suppress(FileNotFoundError):  # Another may be clearing it away too.
                    shutil.rmtree(owner)
            elif waited > _GLANCE_SECONDS and not has_spoken:
                has_spoken = True
                self._context.reporter.message(
                    f"Waiting up to {patience:.0f} s in case a command on another node still runs"
                )
            self._context.poll()
            time.sleep(_BEAT_SECONDS / 10)
        return False

    def take(self, slot: int, shared: bool, wait: bool) -> bool:
        rivals = {str(slot)} if shared else {str(slot), f"{slot}{_SHARED}"}
        while True:
            with self._changing:
                self._own.mkdir(parents=True, exist_ok=True)
                self._held[slot] = self._own / f"{slot}{_SHARED * shared}"
                self._held[slot].touch()
            if not (owner := self._rival(rivals)):
                return True
            self.release(slot)
            if self._keeps(owner, rivals) and not wait:
                return False
            # Without a random pause, two could collide again and again.
            time.sleep(random.uniform(0, _BEAT_SECONDS / 5))

    def release(self, slot: int) -> None:
        with self._changing, suppress(OSError):
            if claim := self._held.pop(slot, None):
                claim.unlink()
            if not self._held:
                self._own.rmdir()

    def close(self) -> None:
        self._closed.set()
        for slot in list(self._held):
            self.release(slot)
