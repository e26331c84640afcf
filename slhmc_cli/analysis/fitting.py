"""One correlated fit, repeated without each bin, and the average of several such fits.

The covariance comes from the same N bins as the data. Its noise raises χ² and hides a part of the
error. For normal data both are known: χ² follows Hotelling's T² distribution, and with d degrees
of freedom a variance is (N − 1 + χ²) / (N − 1 − d) times what the fit shows.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, special

from .gamma import Series
from .jackknife import Bins

# The model is a sum of curves. This gives them as [..., point, curve] for [..., parameter].
Curves = Callable[[Series], Series]

# An eigenvalue of the correlation matrix is raised to this share of the largest.
_SMALLEST_EIGENVALUE = 1e-12
_MOST_STEPS, _SETTLED, _NUDGE, _RIDGE = 30, 1e-2, 1e-6, 1e-14
# A fit with a smaller weight is not resampled.
_NEGLIGIBLE = 1e-3
# Nor is one whose error is so many times that of a fit with this p-value.
_MOST_ERROR, _GOOD_P = 6.0, 0.05


def most_points(bins: Bins) -> int:
    """That a fit can take with their correlations. More would cost more than they give."""
    return len(bins) // 2


class Data:
    """`samples` is [sample, point]. With too many points, their correlations are left out."""

    def __init__(self, bins: Bins, samples: Series, correlates: bool = True) -> None:
        self.bins, self.samples, deviations = bins, samples, bins.deviations(samples)
        errors = np.hypot.reduce(deviations, axis=0)
        self.is_correlated = correlates and samples.shape[1] <= most_points(bins)
        self.whitening = np.diag(1 / errors)
        if self.is_correlated:
            _, sizes, axes = np.linalg.svd(deviations / errors, full_matrices=False)
            floor = sizes[0] * _SMALLEST_EIGENVALUE**0.5
            self.whitening = axes / np.maximum(sizes, floor)[:, None] / errors
        self.white = samples @ self.whitening.T


class Fit:
    """Its parameters are those of the curves, and then the curves' amplitudes."""

    def __init__(self, data: Data, curves: Curves, start: Sequence[float] = ()) -> None:
        self.data, self._curves, self._count = data, curves, len(start)
        shape = np.array(start, float)
        if len(start):
            # The amplitudes are solved for at each step, so the minimiser need not find them.
            limits = {"ftol": 1e-6, "xtol": 1e-6, "maxfev": 40 * len(start), "full_output": True}
            shape = optimize.leastsq(lambda x: self._linear(x)[1], shape, **limits)[0]
        amplitudes, residuals = self._linear(shape)
        self.parameters, self.chi2 = np.append(shape, amplitudes), float(residuals @ residuals)
        self.dof = len(residuals) - len(self.parameters)

    def _white_curves(self, shape: Series) -> Series:
        return self.data.whitening @ self._curves(shape)

    def _linear(self, shape: Series) -> tuple[Series, Series]:
        curves, white = self._white_curves(shape), self.data.white[0]
        curves[~np.isfinite(curves)] = 0.0
        sizes = np.hypot.reduce(curves, axis=0) + 1e-300
        amplitudes = np.linalg.lstsq(curves / sizes, white)[0] / sizes
        return amplitudes, white - curves @ amplitudes

    def _model(self, parameters: Series) -> tuple[Series, Series]:
        """Its whitened values, and the matrix that takes their changes to those of parameters."""
        shape, amplitudes = parameters[..., : self._count], parameters[..., self._count :, None]
        curves = self._white_curves(shape)
        slopes = [
            (self._white_curves(shape + nudge) - self._white_curves(shape - nudge))
            @ amplitudes
            / (2 * _NUDGE)
            for nudge in _NUDGE * np.eye(self._count)
        ]
        jacobian = np.concatenate([*slopes, curves], axis=-1)
        jacobian[~np.isfinite(jacobian)] = 0.0
        sizes = np.hypot.reduce(jacobian, axis=-2, keepdims=True) + 1e-300
        rows = (jacobian / sizes).swapaxes(-1, -2)
        normal = rows @ rows.swapaxes(-1, -2) + _RIDGE * np.eye(rows.shape[-2])
        return (curves @ amplitudes)[..., 0], np.linalg.inv(normal) @ rows / sizes.swapaxes(-1, -2)

    @cached_property
    def rough_samples(self) -> Series:
        """To first order, which tells whether the data decide the parameters at all."""
        white = self.data.white
        return self.parameters + (white - white[0]) @ self._model(self.parameters)[1].T

    @cached_property
    def rough_errors(self) -> Series:
        return self.data.bins.errors(self.rough_samples) * self.inflation

    @cached_property
    def samples(self) -> Series | None:
        """Of the parameters, by Gauss–Newton steps from the central ones; None if those run off."""
        parameters = self.rough_samples.copy()
        for _ in range(_MOST_STEPS):
            values, inverse = self._model(parameters)
            step = (inverse @ (self.data.white - values)[..., None])[..., 0]
            parameters += step
            if (np.abs(step) < _SETTLED * self.rough_errors / len(parameters) ** 0.5).all():
                return parameters
        return None

    @property
    def inflation(self) -> float:
        """What the noise of the covariance multiplies errors by."""
        others = len(self.data.bins) - 1
        return (
            math.sqrt((others + self.chi2) / (others - self.dof))
            if self.data.is_correlated
            else 1.0
        )

    @property
    def p_value(self) -> float | None:
        """The chance of a larger χ². Without the correlations, χ² is no test."""
        if not (self.data.is_correlated and self.dof):
            return None
        rest = len(self.data.bins) - self.dof
        return float(
            special.fdtrc(self.dof, rest, self.chi2 * rest / (self.dof * (len(self.data.bins) - 1)))
        )

    @property
    def criterion(self) -> float:
        """Akaike's, with a parameter for each point left out (Jay and Neil, arXiv:2008.01069).

        It has the χ² that is as likely with an exact covariance.
        """
        p = self.p_value
        return (float(special.chdtri(self.dof, p)) if p else self.chi2) - 2 * self.dof


@dataclass(frozen=True)
class Candidate:
    fit: Fit
    # From samples of the parameters to those of the result.
    result: Callable[[Series], Series]
    # What the summary says of it.
    details: dict[str, Any]

    def _error(self, results: Series) -> float:
        return float(self.fit.data.bins.errors(results)) * self.fit.inflation

    @cached_property
    def rough_error(self) -> float:
        return self._error(self.result(self.fit.rough_samples))

    @cached_property
    def results(self) -> Series | None:
        """Samples. None if leaving out one bin takes the fit to quite another minimum."""
        if self.fit.samples is None:
            return None
        results = self.result(self.fit.samples)
        return results if self._error(results) <= _MOST_ERROR * self.rough_error else None


@dataclass(frozen=True)
class Average:
    """`error` holds the spread of the fits too. `deviations` are those of the bins alone."""

    value: float
    error: float
    spread: float
    deviations: Series
    best: Candidate
    weight_of_best: float


def _informative(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Without those that say next to nothing beside a good one. The criterion cannot see that."""
    errors = [own.rough_error for own in candidates]
    good = [
        e for own, e in zip(candidates, errors, strict=True) if (own.fit.p_value or 0) > _GOOD_P
    ]
    limit = _MOST_ERROR * np.fmin.reduce(good, initial=math.inf)
    return [own for own, error in zip(candidates, errors, strict=True) if error <= limit]


def average(candidates: Sequence[Candidate]) -> Average | None:
    kept: list[Candidate] = []
    for own in sorted(_informative(candidates), key=lambda own: own.fit.criterion):
        if kept and math.exp((kept[0].fit.criterion - own.fit.criterion) / 2) < _NEGLIGIBLE:
            break
        kept += [own] * (own.results is not None)
    if not kept:
        return None
    criteria = np.array([own.fit.criterion for own in kept])
    weights = special.softmax(-criteria / 2)
    results = np.array([own.results for own in kept])
    values, inflations = results[:, 0], np.array([own.fit.inflation for own in kept])
    deviations = kept[0].fit.data.bins.deviations(results.T) * inflations
    value = float(weights @ values)
    spread = math.sqrt(weights @ (values - value) ** 2)
    error = math.hypot(math.sqrt(np.square(deviations).sum(axis=0) @ weights), spread)
    return Average(value, error, spread, deviations @ weights, kept[0], float(weights[0]))
