"""Masses from the pion's correlator: its own, the PCAC mass and a wall's residual mass.

The effective mass is the m of the cosh that has the correlator's C(t − 1) / C(t + 1). A step of two
slices keeps a staggered correlator's alternating part from making a zigzag.
"""

import math
import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..observables.column_names import HADRON
from .doubts import listed
from .ensemble import Ensemble
from .estimators import Estimator
from .gamma import Series

_FIRST_SLICE = re.compile(r"(pion(?:_\d+)?)_t0")
# A correlator that is flatter than this has no mass whose error could be propagated.
_FLAT = 1e-5


def without_unresolved_slices(ensemble: Ensemble) -> tuple[Ensemble, list[str]]:
    """With a warning, if any. A slice is empty where it is small, so the rest of it is biased."""

    def count(name: str) -> int:
        return sum(map(len, ensemble.series(name).values()))

    matches = filter(None, map(HADRON.fullmatch, ensemble.observables))
    lost = {m[0]: int(m["time"]) for m in matches if count(m[0]) < count(f"{m['name']}_t0")}
    if not lost:
        return ensemble, []
    streams = {
        index: {name: values for name, values in columns.items() if name not in lost}
        for index, columns in ensemble.streams.items()
    }
    return replace(ensemble, streams=streams), [
        f"the solver could not resolve {listed(lost)} on every field from t = {min(lost.values())} "
        f"to {max(lost.values())}, so those slices are left out"
    ]


def cosh_mass(
    distance: float | Series, ratio: Series, step: float | Series = 2, sign: float | Series = 1
) -> Series:
    """m of the state that falls by this ratio over `step` slices, or NaN if there is none.

    Their middle is `distance` before T/2. The `sign` of the mirror image is −1 for a sinh, and 0
    for a plain exponential.
    """
    logarithm = np.log(np.where(ratio > 1, ratio, np.nan))
    low, high = np.zeros_like(logarithm), (logarithm + math.log(2)) / step
    detours = [np.maximum(2 * distance + side, 0) for side in (step, -step)]
    for _ in range(64):
        mass = (low + high) / 2
        far, near = (np.log1p(sign * np.exp(-mass * detour)) for detour in detours)
        is_above = step * mass + far - near > logarithm
        low, high = np.where(is_above, low, mass), np.where(is_above, mass, high)
    return np.where(low > 0, (low + high) / 2, np.nan)


def _folded_mass(
    distance: int, before: Series, its_mirror: Series, after: Series, mirror: Series
) -> Series:
    return cosh_mass(distance, (before + its_mirror) / (after + mirror))


def effective_masses(ensemble: Ensemble, estimator: Estimator, extent: int) -> dict[str, Any]:
    """For each species, at the times from 1 to extent/2 − 1 at which the correlator falls."""
    masses: dict[str, Any] = {}
    for pion in [match[1] for match in map(_FIRST_SLICE.fullmatch, ensemble.observables) if match]:
        for time in range(1, extent // 2):
            columns = [f"{pion}_t{t % extent}" for t in (time - 1, 1 - time, time + 1, -1 - time)]
            if not all(map(ensemble.series, columns)):
                continue
            means = [estimator.estimate(column)[0].value for column in columns]
            if min(means) > 0 and sum(means[:2]) > (1 + _FLAT) * sum(means[2:]):
                name = f"{pion}_effective_mass_t{time}"
                masses |= estimator.derived(
                    name, columns, partial(_folded_mass, extent // 2 - time)
                )
    return masses


def _pcac_mass(*values: Series) -> Series:
    """From A(t − 1), A(t + 1) and C(t), and the same at −t, where A has the other sign."""
    before, after, pion, mirror_before, mirror_after, mirror = values
    return (before - after - mirror_before + mirror_after) / (4 * (pion + mirror))


def _residual_mass(*values: Series) -> Series:
    midpoint, pion, mirror_midpoint, mirror = values
    return (midpoint + mirror_midpoint) / (pion + mirror)


# With the correlators that each takes, the distance of each from t, and the first t.
_QUARK_MASSES = {
    "pcac_mass": (_pcac_mass, [("axial", -1), ("axial", 1), ("pion", 0)], 2),
    "residual_mass": (_residual_mass, [("midpoint", 0), ("pion", 0)], 1),
}


def quark_masses(ensemble: Ensemble, estimator: Estimator, extent: int) -> dict[str, Any]:
    """For each species whose quarks have them, at the times up to extent/2."""
    masses: dict[str, Any] = {}
    pions = [match[1] for match in map(_FIRST_SLICE.fullmatch, ensemble.observables) if match]
    for tag in (pion.removeprefix("pion") for pion in pions):
        for kind, (function, parts, first) in _QUARK_MASSES.items():
            for time in range(first, extent // 2 + 1):
                columns = [
                    f"{name}{tag}_t{sign * (time + step) % extent}"
                    for sign in (1, -1)
                    for name, step in parts
                ]
                if all(c in ensemble.observables and ensemble.series(c) for c in columns):
                    masses |= estimator.derived(f"{kind}{tag}_t{time}", columns, function)
    return masses
