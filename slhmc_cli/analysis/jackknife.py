"""Binned jackknife over streams. A bin never spans two streams, and no sample is dropped."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .gamma import Series, safe_unit

# Bins of B leave out about τ/B of the variance, so this keeps the error within 3%.
_BIN_IN_TAU = 20
_FEWEST_BINS = 16


def automatic_bin_size(streams: Sequence[Series], tau_int: float) -> int:
    count = sum(map(len, streams))
    return max(1, min(math.ceil(_BIN_IN_TAU * tau_int), count // _FEWEST_BINS))


def jackknife(
    streams: Sequence[Series], bin_size: int, function: Callable[..., Series] = lambda mean: mean
) -> tuple[float, float | None]:
    """The value and error of `function` of the means of the columns of the streams.

    A stream's last bin takes its remainder; the weights for unequal bins are those of Busing,
    Meijer and van der Leeden's delete-m jackknife.
    """
    bin_sums, bin_sizes = [], []
    for series in streams:
        starts = np.arange(max(1, len(series) // bin_size)) * bin_size
        bin_sums.append(np.add.reduceat(series.reshape(len(series), -1), starts))
        bin_sizes.append(np.diff(starts, append=len(series)))
    sums, sizes = np.concatenate(bin_sums).T, np.concatenate(bin_sizes)
    count, totals = sizes.sum(), sums.sum(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        value = function(*(totals / count)).item()
        if len(sizes) < 2:
            return value, None
        others = count / sizes - 1
        pseudo_shifts = others * (value - function(*((totals - sums) / (count - sizes))))
        unit = safe_unit(pseudo_shifts)
        variance = np.mean(((pseudo_shifts - pseudo_shifts @ sizes / count) / unit) ** 2 / others)
    return value, unit * math.sqrt(variance) if math.isfinite(variance) else None
