"""Signs that the error of a mean cannot be trusted."""

import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist

import numpy as np

from ..sampling.warmup import is_stuck
from ..spec.schema import RunSpec
from ..storage.chainstore import Columns
from .doubts import NAMES, Doubt, listed
from .gamma import Series, gamma_method

_SHORTEST_IN_TAU = 100
_SHORTEST_STREAM_IN_TAU = 10
# In standard deviations of a normal distribution: one false alarm in about 4,000.
_DISAGREEMENT = 3.5
# Version 0.1.0 went on from one.
AFTER_A_STUCK_START = "the data comes from a stuck thermalization, and may be wrong"


def stuck(series: Series) -> int | None:
    """The longest stretch of equal values, if it is a sizeable part of the chain or no chance."""
    changes = np.flatnonzero(np.diff(series))
    longest = int(np.diff(changes, prepend=-1, append=len(series) - 1).max())
    if len(changes) == 0:
        return longest if longest >= 10 else None
    expected = math.log(len(series)) * (len(series) - longest + 1) / len(changes)
    # Acceptance varies along a healthy chain too, hence the wide margin over the expected wait.
    return longest if longest > max(50, min(len(series) / 25, 10 * expected)) else None


def too_short(lengths: Sequence[int], tau_int: float) -> bool:
    return (
        sum(lengths) < _SHORTEST_IN_TAU * tau_int
        or max(lengths) < _SHORTEST_STREAM_IN_TAU * tau_int
    )


def disagreement(streams: Sequence[Series]) -> float | None:
    """χ² per degree of freedom of the streams' means, if that is too large to be chance."""
    error = gamma_method([series - series.mean() for series in streams]).error
    if len(streams) < 2 or not error:
        return None
    lengths, means = np.array([(len(series), series.mean()) for series in streams]).T
    freedom, weights = len(streams) - 1, lengths / lengths.sum()
    ratio = float(weights @ ((means - weights @ means) / error) ** 2 / freedom)
    # Wilson and Hilferty: the cube root of χ² is close to normal.
    variance = 2 / (9 * freedom)
    return ratio if ratio ** (1 / 3) - 1 + variance > _DISAGREEMENT * variance**0.5 else None


def shortness(streams: Sequence[Series], tau_int: float, interval: int = 1) -> Doubt | None:
    """`tau_int` counts measurements, which lie `interval` trajectories apart."""
    if not too_short(lengths := list(map(len, streams)), tau_int):
        return None
    count = sum(lengths)
    text = (
        f"the chain is too short for {NAMES}: {count:,} measurements with tau_int up to "
        f"{tau_int * interval:.3g} give no reliable error; produce more trajectories"
    )
    return Doubt("too_short", text, tau_int / count)


def unseen_waits(acceptance: float, count: int) -> Doubt | None:
    """For proposals that hardly depend on the present field.

    Such a chain waits long on the rare fields that its proposals underrate. One that has met none
    yet looks healthy, and is biased. If S − S_θ is normal with a spread σ, the acceptance is
    2 Φ(−σ/√2), and those fields decide the error until the chain is longer than exp(4σ²).
    """
    if not acceptance:
        return None
    needed = 2 * math.exp(8 * NormalDist().inv_cdf(acceptance / 2) ** 2)
    if count >= needed:
        return None
    text = (
        f"at an acceptance of {acceptance:.2g}, the chain needs about {needed:.0e} trajectories to "
        f"meet the rare fields on which it waits longest, and {count:,} may give biased means; "
        "produce more, or use more slmc.loops or shorter proposals under [produce.slmc]"
    )
    return Doubt("too_short", text)


def discord(streams: Sequence[Series]) -> Doubt | None:
    if not (ratio := disagreement(streams)):
        return None
    text = (
        f"the streams disagree on {NAMES} (chi^2/dof up to {ratio:.1f}); they may not be "
        "thermalized, or may sit in different sectors"
    )
    return Doubt("streams_disagree", text, ratio)


def stuck_warnings(streams: Mapping[int, Series], steps: str = "trajectories") -> list[str]:
    """Each series changes when its chain moves, and `steps` is what its entries are called."""
    lengths = {str(index): length for index, series in streams.items() if (length := stuck(series))}
    if not lengths:
        return []
    subject = "stream {} is stuck: it" if len(lengths) == 1 else "streams {} are stuck: one"
    return [
        f"{subject.format(listed(lengths))} did not move for {max(lengths.values()):,} {steps} in "
        "a row; use more md.steps or fewer sweeps, or an effective action closer to the target"
    ]


def stuck_start(rows: Columns, spec: RunSpec) -> str | None:
    """The evidence that a finished thermalization, with these rows, ended stuck."""
    closing = spec.thermalize.closing
    if not (closing and "delta_h" in rows and is_stuck(delta_h := rows["delta_h"][-closing:])):
        return None
    return (
        f"at md.steps = {spec.md.steps:,} it accepted {rows['accepted'][-closing:].sum():.0f} of "
        f"its last {closing} trajectories, with a median dH of {np.median(delta_h):.3g}"
    )
