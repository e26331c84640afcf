"""Where a curve peaks, and where two curves cross."""

import math
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np

from .beta_curves import Curve
from .doubts import marks
from .gamma import Series
from .reweighting import Resampled

# In standard errors: how far a peak must rise above both ends, or two curves part on both sides.
# The highest of a flat curve's wiggles often reaches two.
_CLEAR = 3.0


def _pair(*parts: Series) -> Series:
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def _nothing(doubt: str) -> dict[str, Any]:
    missing = {"value": None, "error": None}
    return missing | {"height": missing} | marks([doubt])


def _found(estimate: Resampled, doubts: Iterable[str]) -> dict[str, Any]:
    """From a β and a height."""
    pairs = zip(estimate.value.tolist(), estimate.error.tolist(), strict=True)
    place, height = ({"value": value, "error": error} for value, error in pairs)
    return place | {"height": height} | marks(doubts)


def peak(pieces: Sequence[Curve]) -> dict[str, Any]:
    """The β of the highest point and its `height`, unless that is where the curve ends."""
    curve = max(pieces, key=lambda piece: piece.estimate.value.max())
    betas, estimate = curve.betas, curve.estimate
    if not 0 < (top := int(estimate.value.argmax())) < len(betas) - 1:
        return _nothing("no_peak")

    def parabola(values: Series) -> Series:
        before, middle, after = (values[..., top + step] for step in (-1, 0, 1))
        shift = (after - before) / (2 * (2 * middle - before - after))
        height = middle + shift * (after - before) / 4
        return _pair(betas[top] + shift * (betas[1] - betas[0]), height)

    rise = estimate.map(lambda values: values[..., [top]] - values[..., [0, -1]])
    is_clear = (rise.value > _CLEAR * rise.error).all()
    return _found(estimate.map(parabola), curve.doubts | (set() if is_clear else {"flat_peak"}))


def _at(curve: Curve, betas: Series) -> Resampled:
    places = np.interp(betas, curve.betas, np.arange(len(curve.betas)))
    left = np.minimum(places.astype(int), len(curve.betas) - 2)
    share = places - left
    return curve.estimate.map(lambda v: (1 - share) * v[..., left] + share * v[..., left + 1])


def _together(first: Resampled, second: Resampled) -> Resampled:
    """Of two independent results: [..., which]."""
    samples = [_pair(own, second.value) for own in first.samples]
    samples += [_pair(first.value, own) for own in second.samples]
    return Resampled(_pair(first.value, second.value), samples)


def _crossing(small: Curve, large: Curve) -> dict[str, Any] | None:
    low, high = max(small.betas[0], large.betas[0]), min(small.betas[-1], large.betas[-1])
    if low >= high:
        return None
    betas = np.linspace(low, high, max(len(small.betas), len(large.betas)))
    both = _together(_at(small, betas), _at(large, betas))
    gap = both.map(lambda values: values[..., 1] - values[..., 0])
    if not len(falls := np.flatnonzero((gap.value[:-1] > 0) & (gap.value[1:] <= 0))):
        return None
    # Of several, the one that best divides where the larger volume is above from where it is below.
    sigmas = gap.value / gap.error
    left = int(falls[np.cumsum(sigmas)[falls].argmax()])

    def meeting(values: Series) -> Series:
        before, after = (values[..., left + k, 1] - values[..., left + k, 0] for k in (0, 1))
        share = before / (before - after)
        height = (1 - share) * values[..., left, 0] + share * values[..., left + 1, 0]
        return _pair(betas[left] + share * (betas[1] - betas[0]), height)

    is_clear = len(falls) == 1 and min(sigmas[: left + 1].max(), -sigmas[left + 1 :].min()) > _CLEAR
    doubts = small.doubts | large.doubts | (set() if is_clear else {"flat_crossing"})
    return _found(both.map(meeting), doubts)


def crossing(small: Sequence[Curve], large: Sequence[Curve]) -> dict[str, Any]:
    """The β at which the curve of the larger volume falls below the other, and their `height`."""
    found = filter(None, (_crossing(*pair) for pair in product(small, large)))
    return min(
        found,
        key=lambda entry: entry["error"] if math.isfinite(entry["error"]) else math.inf,
        default=_nothing("no_crossing"),
    )
