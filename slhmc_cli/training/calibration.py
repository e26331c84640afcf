"""The unit of q and its noise, from fields whose charge after a long flow is known."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

# What the clover makes of one instanton after that flow, on the lattices where bias is needed.
_FLOWED_UNIT = 0.85
# The raw charge of one instanton after a few layers, until one has been seen.
_USUAL_UNIT = 0.7
_FEWEST, _NARROWEST = 4, 1e-4


@dataclass(frozen=True)
class Calibration:
    """`scale` puts the sectors' peaks at whole q; `noise` is the width of the lowest peak in q."""

    scale: float
    noise: float


def _median(values: NDArray[np.float64], weights: NDArray[np.float64]) -> float:
    order = np.argsort(values)
    return float(values[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)])


def calibrate(raw: Any, flowed: Any, weights: Any) -> Calibration:
    """`raw` is the network's unscaled charge, and `weights` undo the bias."""
    sectors = np.rint(flowed / _FLOWED_UNIT)
    charged, unit = sectors != 0, _USUAL_UNIT
    if charged.sum() >= _FEWEST:
        unit = np.clip(_median(raw[charged] / sectors[charged], weights[charged]), 0.2, 1.2)
    levels, counts = np.unique(np.abs(sectors), return_counts=True)
    lowest = np.abs(sectors) == levels[np.argmax(counts >= min(_FEWEST, counts.max()))]
    # The median deviation of a normal distribution is 0.6745 of its width.
    spread = _median(np.abs(raw / unit - sectors)[lowest], weights[lowest]) / 0.6745
    return Calibration(float(1 / unit), max(spread, _NARROWEST))
