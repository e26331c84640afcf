"""Getting a chain to move while it is far from equilibrium. Nothing here needs Numba.

There ΔH can be large at a step that suits the equilibrium, and more so the larger the lattice. A
chain that rejects everything stays where it is, so its step is halved until it moves, and doubled
again when it does. The closing trajectories use the step that was asked for, and are the test.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

# After a hot or cold start, these skip the Metropolis test.
UNTESTED_TRAJECTORIES = 10
MOST_HALVINGS = 8
_LONGEST_CLOSING = 20
# This many rejections in a row, each beyond this ΔH, are rare in a healthy chain.
_MISSES, _HOPELESS = 3, 3.0
# A longer step is tried after this many acceptances, or after one with so small a |ΔH|.
_HITS, _EFFORTLESS = 4, 0.05
_LOWEST_ACCEPTANCE, _TRUSTED_COUNT = 0.05, 15


def closing_length(tested: int) -> int:
    """How many of the last trajectories use the user's step, of so many that were tested."""
    return min(_LONGEST_CLOSING, math.ceil(max(tested, 0) / 3))


def is_stuck(delta_h: NDArray[np.float64]) -> bool:
    """From one or more closing trajectories. The fewer they are, the worse they have to be."""
    for tail in (delta_h, delta_h[len(delta_h) // 2 :]):
        limit = _LOWEST_ACCEPTANCE ** max(1, _TRUSTED_COUNT / len(tail))
        if np.exp(-np.maximum(tail, 0)).mean() < limit:
            return True
    return False


@dataclass(frozen=True)
class Refinement:
    """How often the step is halved now, and what has happened since that last changed."""

    halvings: int = 0
    hits: int = 0
    misses: int = 0
    # The smallest ΔH of those misses.
    closest: float = math.inf

    def after(self, accepted: bool, delta_h: float) -> "Refinement":
        if accepted:
            if self.halvings and (self.hits + 1 >= _HITS or abs(delta_h) < _EFFORTLESS):
                return Refinement(self.halvings - 1, misses=_MISSES - 1)  # It is on probation.
            return Refinement(self.halvings, self.hits + 1)
        if delta_h < _HOPELESS:
            return Refinement(self.halvings, self.hits)
        closest = min(self.closest, delta_h)
        if self.misses + 1 < _MISSES:
            return Refinement(self.halvings, self.hits, self.misses + 1, closest)
        # ΔH falls at least as the square of the step, and far faster where that was unstable.
        more = 1 + (closest > 100) + (closest > 1e4)
        return Refinement(self.halvings + max(1, min(more, MOST_HALVINGS - self.halvings)))
