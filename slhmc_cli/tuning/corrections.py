"""Correcting a forecast by the ΔH of trajectories that have been made."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .forecast import Term

# How far the logarithm of each kind of correction varies between theories.
_SPREADS = {
    "gauge": 0.4,
    "quarks": 0.4,
    "steep": 1.0,
    "scheme": 0.8,
    "masses": 0.6,
    "tolerance": 0.8,
    "function": 0.7,
    "choice": 0.5,
    "floor": 2.0,
}
# The variance of ln σ² from one trajectory, and what no number of them removes.
_NOISE, _MISFIT = 2.5, 0.02
_ITERATIONS, _LARGEST_CHANGE = 12, 1.0
_SIGMAS = np.linspace(0, 16, 321)
_ACCEPTANCES = np.array([math.erfc(sigma / 8**0.5) for sigma in _SIGMAS])


def acceptance_at(variance: Any) -> Any:
    """erfc(σ / √8), for a normal ΔH. It keeps falling, so that hopeless settings still rank."""
    return np.interp(np.sqrt(variance), _SIGMAS, _ACCEPTANCES) / np.maximum(variance / 256, 1)


def variance_of(delta_h: Sequence[float]) -> float:
    """The σ² of a normal ΔH with the same acceptance.

    In equilibrium that is 1 − ⟨tanh |ΔH/2|⟩ for any distribution, and spikes do not spoil it.
    """
    values = np.clip(delta_h, -1e6, 1e6)
    # A field that is still cooling gives energy away at any step.
    sizes = np.abs(values - min(0.0, np.median(values)) * (len(values) > 4))
    if (rejection := float(np.tanh(sizes / 2).mean())) > 0.9:
        return 2 * float(np.median(sizes))
    return max(4 * NormalDist().inv_cdf((1 + rejection) / 2) ** 2, 1e-12)


def _spread(name: str) -> float:
    return _SPREADS[name.partition(" ")[0]]


class Calibration:
    """The likeliest corrections, from trials that each have their terms and their ΔH."""

    def __init__(self, trials: Sequence[tuple[list[Term], Sequence[float]]] = ()) -> None:
        names = dict.fromkeys(name for terms, _ in trials for own, _ in terms for name in own)
        self._logarithms = dict.fromkeys(names, 0.0)
        prior = np.diag([_spread(name) ** -2.0 for name in names]).reshape(len(names), len(names))
        self._covariance, logarithms = prior, np.zeros(len(names))
        seen = np.log([variance_of(delta_h) for _, delta_h in trials])
        weights = np.array([1 / (_NOISE / len(delta_h) + _MISFIT) for _, delta_h in trials])
        for _ in range(_ITERATIONS * bool(trials)):  # Gauss and Newton.
            misses = seen - np.log([self.variance(terms) for terms, _ in trials])
            slopes = np.array([self._fitted(self._shares(terms)) for terms, _ in trials])
            self._covariance = np.linalg.inv(prior + (slopes.T * weights) @ slopes)
            change = self._covariance @ (slopes.T @ (weights * misses) - prior @ logarithms)
            logarithms += change / max(1.0, (largest := np.abs(change).max()) / _LARGEST_CHANGE)
            self._logarithms = dict(zip(names, logarithms.tolist(), strict=True))
            if largest < 0.02:
                break

    def _corrected(self, term: Term) -> Any:
        return term[1] * math.exp(sum(self._logarithms.get(name, 0.0) for name in term[0]))

    def variance(self, terms: Sequence[Term]) -> Any:
        return sum(map(self._corrected, terms))

    def _shares(self, terms: Sequence[Term]) -> dict[str, float]:
        """The derivatives of ln σ² by the logarithms of the corrections."""
        total, shares = self.variance(terms), dict[str, float]()
        for term in terms:
            for name in term[0]:
                shares[name] = shares.get(name, 0.0) + self._corrected(term) / total
        return shares

    def _fitted(self, shares: dict[str, float]) -> NDArray[np.float64]:
        return np.array([shares.get(name, 0.0) for name in self._logarithms])

    def doubt(self, terms: Sequence[Term]) -> float:
        """The standard error of ln σ²."""
        shares = self._shares(terms)
        untried = (share * _spread(k) for k, share in shares.items() if k not in self._logarithms)
        fitted = self._fitted(shares)
        return math.hypot(max(fitted @ self._covariance @ fitted, 0.0) ** 0.5, *untried)
