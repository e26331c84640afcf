"""Wolff's Γ method (hep-lat/0306017) for the mean over streams of any lengths."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Series = NDArray[np.float64]

# Wolff's S: the assumed ratio of the slowest relaxation time to τ_int. pyerrors uses the same.
_WINDOW_FACTOR = 2.0


@dataclass(frozen=True)
class Estimate:
    """`tau_int` is 0.5 for independent samples. `error` is None where there is too little data."""

    value: float
    error: float | None
    tau_int: float
    tau_error: float = 0.0


def safe_unit(values: Series) -> float:
    """In this unit squares neither underflow nor overflow. A power of two, so it rounds nothing."""
    return math.ldexp(1.0, math.frexp(np.abs(values).max())[1] - 1)


def _autocovariance(deviations: Sequence[Series]) -> Series:
    lags = max(map(len, deviations)) // 2 + 1
    sums, counts = np.zeros(lags), np.zeros(lags)
    for series in deviations:
        length = min(lags, len(series))
        padded = 1 << (len(series) + length).bit_length()
        sums[:length] += np.fft.irfft(np.abs(np.fft.rfft(series, padded)) ** 2)[:length]
        counts[:length] += len(series) - np.arange(length)
    return sums / counts


def gamma_method(streams: Sequence[Series], slow_window: int = 0) -> Estimate:
    """Deviations are taken from the common mean, so streams that differ enlarge the error.

    Fast noise can close the window before a slow mode shows. Where such a mode is known, the sum
    goes on to `slow_window`, if that gives more.
    """
    everything = np.concatenate(streams)
    count, mean = len(everything), float(everything.mean())
    if count < 2:
        return Estimate(mean, None, 0.5)
    if everything.min() == everything.max():
        return Estimate(float(everything[0]), 0.0, 0.5)
    unit = safe_unit(everything)
    gamma = _autocovariance([(series - mean) / unit for series in streams])
    windows = np.arange(len(gamma))
    running = np.maximum(np.cumsum(gamma / gamma[0]) - 0.5, 0.5 + 1e-12)
    slowest = _WINDOW_FACTOR / np.log((2 * running + 1) / (2 * running - 1))
    # The first window at which the bias of stopping falls below the noise of going on.
    enough = np.exp(-windows / slowest) * np.sqrt(windows * count) < slowest
    enough[0], enough[-1] = False, True
    window, longer = int(np.argmax(enough)), min(slow_window, len(gamma) - 1)
    if longer > window and running[longer] > running[window]:
        window = longer
    tau_int = running[window] * (1 + (2 * window + 1) / count) / (1 + 1 / count)
    error = unit * math.sqrt(2 * tau_int * gamma[0] * (1 + 1 / count) / count)
    tau_error = 2 * running[window] * math.sqrt(abs(window + 0.5 - running[window]) / count)
    return Estimate(mean, error, float(tau_int), float(tau_error))
