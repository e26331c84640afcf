"""How many threads to use now. No result depends on their number, so it may change at any kernel.

Threads meet at every sweep. If another program holds the core of one, all wait for it, and one
thread alone is much faster. That shows as time in kernels during which the first is not running.
"""

import math

# Kernel time over which that is judged: several of the scheduler's slices.
_WINDOW_SECONDS = 0.02
_LEAST_RUNNING = 0.7
# A pause is this many times the failed window at most, so that trying again costs little.
_MOST_PATIENCE = 64.0


class Governor:
    def __init__(self, most: int) -> None:
        self._most = self._threads = most
        self._elapsed = self._running = 0.0
        self._pause_ends, self._patience = math.inf, 1.0

    def threads(self, now: float) -> int:
        if now > self._pause_ends:
            self._threads, self._pause_ends = min(self._most, 2 * self._threads), math.inf
            self._elapsed = self._running = 0.0
        return self._threads

    def record(self, now: float, elapsed: float, running: float) -> None:
        """A kernel on several threads took `elapsed` seconds, and the first was `running`."""
        self._elapsed, self._running = self._elapsed + elapsed, self._running + running
        if self._elapsed < _WINDOW_SECONDS:
            return
        if self._running < _LEAST_RUNNING * self._elapsed:
            self._threads = (self._threads + 1) // 2
            self._pause_ends = now + self._patience * self._elapsed
            self._patience = min(_MOST_PATIENCE, 4 * self._patience)
        elif self._pause_ends == math.inf:  # The last rise has held.
            self._patience = max(1.0, self._patience / 2)
            if self._threads < self._most:
                self._pause_ends = now
        self._elapsed = self._running = 0.0
