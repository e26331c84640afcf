"""Binned jackknife over streams. A bin never spans two streams, and no sample is dropped."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .gamma import Series

# Bins of B leave out about τ/B of the variance, so this keeps the error within 3%.
_BIN_IN_TAU = 20
_FEWEST_BINS = 16


def automatic_bin_size(streams: Sequence[Series], tau_int: float) -> int:
    count = sum(map(len, streams))
    return max(1, min(math.ceil(_BIN_IN_TAU * tau_int), count // _FEWEST_BINS))


class Bins:
    """A stream's last bin takes its remainder.

    An array of *samples* has the result for all rows first, and then that without each bin.
    """

    def __init__(self, lengths: Sequence[int], size: int, widening: float = 1.0) -> None:
        """Deviations are multiplied by `widening`, for what bins of this size leave out."""
        self._widening = widening
        firsts = zip(np.cumsum([0, *lengths]), lengths, strict=False)
        # Among the rows of all streams in turn.
        self.starts = np.concatenate(
            [first + np.arange(max(1, n // size)) * size for first, n in firsts]
        )
        self.size, self._sizes = size, np.diff(self.starts, append=sum(lengths))
        self._others = sum(lengths) / self._sizes - 1

    def __len__(self) -> int:
        return len(self.starts)

    def means(self, streams: Sequence[Series], weights: Sequence[Series] | None = None) -> Series:
        """Samples, from [row, ...] of each stream."""
        rows = np.concatenate(streams)
        each = np.concatenate(weights) if weights else np.ones(len(rows))
        sums, counts = (
            np.add.reduceat(rows.T * each, self.starts, -1),
            np.add.reduceat(each, self.starts),
        )
        left = [own.sum(-1, keepdims=True) - np.insert(own, 0, 0.0, -1) for own in (sums, counts)]
        with np.errstate(all="ignore"):
            return np.asarray((left[0] / left[1]).T)

    def deviations(self, samples: Series) -> Series:
        """One for each bin. Their products add up to the covariance.

        Unequal bins are weighted as in Busing, Meijer and van der Leeden's delete-m jackknife.
        """
        with np.errstate(all="ignore"):
            shifts = self._others * (samples[0] - samples[1:]).T
            shifts -= np.average(shifts, -1, self._sizes)[..., None]
            return np.asarray((shifts * self._widening / np.sqrt(self._others * len(self))).T)

    def samples(self, values: Series, deviations: Series) -> Series:
        """Those that have these values and deviations."""
        shifts = deviations.T / self._widening * np.sqrt(len(self) / self._others)
        return np.concatenate([values[None], values - shifts.T])

    def errors(self, samples: Series) -> Series:
        return np.hypot.reduce(self.deviations(samples), axis=0)


def jackknife(
    streams: Sequence[Series],
    bin_size: int,
    function: Callable[..., Series] = lambda mean: mean,
    weights: Sequence[Series] | None = None,
) -> tuple[float, float | None]:
    """The value and error of `function` of the means of the columns of the streams."""
    bins = Bins(list(map(len, streams)), bin_size)
    means = bins.means([series.reshape(len(series), -1) for series in streams], weights)
    with np.errstate(all="ignore"):
        samples = function(*means[: len(means) if len(bins) > 1 else 1].T)
        error = float(bins.errors(samples)) if len(bins) > 1 else math.nan
    return float(samples[0]), error if math.isfinite(error) else None
