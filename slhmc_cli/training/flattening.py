"""Finding the potential under which x(q) is evenly distributed. Nothing here needs Numba.

A chain runs in rounds, each under a fixed V_j, so that its density in x is exp(f − V_j) for one
unknown f. The f of greatest likelihood over the recent rounds is the estimate that is frozen in the
end. It has only the spline's few numbers, and a prior against bends, so it stays smooth. The next
round adds a fading push away from where the chain has just been: the likelihood alone would take
ever longer to free a chain that is trapped.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..actions.potential import Potential

_BINS_A_KNOT = 4
# How many independent samples a round stands for, against these weights of the prior.
_SAMPLES_A_ROUND, _BENDING, _TILTING = 5.0, 0.05, 0.003
# A peak that is overfilled may never be found again. So the estimate moves only so far in a round,
# and where the chain has never been it lies only so far below the lowest place that it knows.
_LARGEST_CHANGE, _LEAD, _SEEN = 3.0, 2.0, 0.02
_PUSH, _MOST_CROWDED, _PUSH_WIDTH, _FADING = 0.3, 3.0, 1.2, 0.8
_DEEPEST = 100.0


@dataclass(frozen=True)
class Flattening:
    """All as heights of a `Potential`. The last two have a row for each round."""

    estimate: Any
    push: Any
    potentials: Any = ()
    histograms: Any = ()

    @property
    def heights(self) -> Any:
        """Of the next round."""
        return self.estimate + self.push

    def after(self, potential: Potential, charges: Any) -> "Flattening":
        """With one more round, of these q. What lies past the last peak is not counted."""
        knots = np.arange(len(self.estimate))
        bins, x = _BINS_A_KNOT * (len(knots) - 1), potential.stretched(np.abs(charges))
        latest = np.histogram(x, bins, (0, potential.reach))[0] / len(charges)
        potentials = np.array([*self.potentials, potential.heights])
        histograms = np.array([*self.histograms, latest])
        centres = (np.arange(bins) + 0.5) * potential.reach / bins
        basis, recent = (
            np.array(list(map(potential.basis, centres))),
            slice(len(potentials) // 3, None),
        )
        change = (
            _likeliest(basis, histograms[recent], potentials[recent], self.estimate) - self.estimate
        )
        seen = histograms.sum(axis=0) @ basis > _SEEN
        seen |= not seen.any()
        estimate = self.estimate + np.clip(change - change[seen].max(), -_LARGEST_CHANGE, 0)
        estimate = np.maximum(estimate, estimate[seen].min() - _LEAD)
        kernel = np.exp(-0.5 * ((knots[:, None] - knots) / _PUSH_WIDTH) ** 2)
        crowding = kernel @ (latest @ basis / basis.mean(axis=0)) / kernel.sum(axis=1)
        push = _FADING * self.push + _PUSH * np.minimum(crowding, _MOST_CROWDED)
        return Flattening(
            np.maximum(estimate - estimate.max(), -_DEEPEST), push, potentials, histograms
        )


def _likeliest(basis: Any, histograms: Any, potentials: Any, present: Any) -> Any:
    """Newton's method on a concave function, with a limit on its step."""
    counts, biases = _SAMPLES_A_ROUND * histograms, potentials @ basis.T
    totals, identity, estimate = counts.sum(axis=1), np.eye(len(present)), present.copy()
    bends, tilts = (np.diff(identity, order, axis=0) for order in (2, 1))
    bending, tilting = _BENDING * bends.T @ bends, _TILTING * tilts.T @ tilts + 1e-9 * identity
    for _ in range(100):
        logarithms = basis @ estimate - biases
        expected = np.exp(logarithms - logarithms.max(axis=1, keepdims=True))
        expected /= expected.sum(axis=1, keepdims=True)
        means = expected @ basis
        gradient = (counts.sum(axis=0) - totals @ expected) @ basis
        gradient -= bending @ estimate + tilting @ (estimate - present)
        curvature = (basis.T * (totals @ expected)) @ basis - (means.T * totals) @ means
        step = np.linalg.solve(curvature + bending + tilting, gradient)
        estimate += step / max(1.0, np.abs(step).max())
        if np.abs(step).max() < 1e-4:
            break
    return estimate


def carried_over(old: Potential, new: Potential, old_q: Any, new_q: Any) -> Any:
    """Heights for another network's q, from both charges of the same fields, matched by rank."""
    ours, theirs = (np.append(0, np.sort(np.abs(q))) for q in (new_q, old_q))
    return np.array([old(min(q, old.charge)) for q in np.interp(new.knots(), ours, theirs)])
