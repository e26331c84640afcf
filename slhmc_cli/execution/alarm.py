"""How any rank of a job tells the ranks that lead a lattice to stop."""

import time
from collections.abc import Sequence
from typing import Any

_LISTENING_SECONDS = 0.1


class Alarm:
    def __init__(self, communicator: Any, listeners: Sequence[int]) -> None:
        self._communicator, self._listeners = communicator, listeners
        self._sent: list[Any] = []
        self._heard: list[str] = []
        self._next_look = 0.0

    @property
    def has_sounded(self) -> bool:
        return bool(self._sent)

    def sound(self, reason: str | None) -> None:
        """Once at most, and only if there is a reason."""
        if reason and not self._sent:
            self._sent = [self._communicator.isend(reason, rank) for rank in self._listeners]

    def heard(self) -> str | None:
        if not self._heard and (now := time.monotonic()) > self._next_look:
            self._next_look = now + _LISTENING_SECONDS
            if self._communicator.iprobe():
                self._heard.append(self._communicator.recv())
        return self._heard[0] if self._heard else None

    def close(self, soundings: int) -> None:
        """MPI wants every message received before it ends."""
        while self._communicator.Get_rank() in self._listeners and len(self._heard) < soundings:
            self._heard.append(self._communicator.recv())
        for request in self._sent:
            request.wait()
