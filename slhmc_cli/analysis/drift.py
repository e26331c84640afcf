"""Whether chains are still on their way to equilibrium, and where they have arrived."""

import math
from collections.abc import Sequence

import numpy as np

from ..storage.chainstore import Columns
from .doubts import Doubt, listed
from .ensemble import TRAINING_STREAM, Ensemble
from .gamma import Series, gamma_method
from .moments import FLUCTUATING

# In standard errors. A short chain underrates its error, and so has to show more.
_SIGNIFICANT, _SHORT_IN_TAU = 4.0, 10
_FEWEST = 20
# A drift dies away, so it goes on a while after it can last be seen.
_MARGIN = 1.5


def _threshold(tau_int: float, count: int) -> float:
    return _SIGNIFICANT * (1 + _SHORT_IN_TAU * tau_int / count)


def _is_rising(series: Series) -> bool:
    """Or falling, beyond what the scatter about a straight line explains."""
    times = np.arange(len(series)) - (len(series) - 1) / 2
    slope = times @ series / (times @ times)
    rest = gamma_method([series - slope * times])
    error = (rest.error or 0.0) * math.sqrt(len(series) / (times @ times))
    return bool(error and abs(slope) > _threshold(rest.tau_int, len(series)) * error)


def settling(streams: Sequence[Series]) -> int | None:
    """How many of the first values stand out from the second half, or None if that drifts too.

    The streams share their start, so their mean shows it best.
    """
    count = min(map(len, streams))
    series = np.mean([own[:count] for own in streams], axis=0)
    if count < _FEWEST or not (late := gamma_method([tail := series[count // 2 :]])).error:
        return 0
    if _is_rising(tail):
        return None
    end = count // 2
    while end:
        block = series[end // 2 : end]
        spread = min(tail.std(), late.error * math.sqrt(len(tail) / len(block)))
        limit = _threshold(late.tau_int, len(tail)) * math.hypot(spread, late.error)
        if abs(block.mean() - late.value) > limit:
            return math.ceil(_MARGIN * end)
        end //= 2
    return 0


def describe_thermalization(rows: Columns) -> tuple[str | None, str | None]:
    """A message or a warning, where there are rows enough for one."""
    if len(plaquette := rows.get("plaquette", np.empty(0))) < _FEWEST:
        return None, None
    if _is_rising(tail := plaquette[len(plaquette) // 2 :]):
        first, last = (part.mean() for part in np.array_split(tail, 4)[::3])
        return None, (
            f"thermalization is still drifting: in its second half the plaquette went from "
            f"{first:.5f} to {last:.5f}. Raise thermalize.trajectories before producing, or "
            "discard what `slhmc analyze` advises"
        )
    return "The plaquette shows no drift in the second half of thermalization.", None


def judge_drift(ensemble: Ensemble, discard: int) -> None:
    """Say how many trajectories each stream should discard, of which it now does so many."""
    needed, endless = {}, []
    flowed = [f"energy_t{time}" for time in ensemble.flow_times[-1:]]
    for name in (*FLUCTUATING, *flowed):
        streams = [s for index, s in ensemble.series(name).items() if index != TRAINING_STREAM]
        # A stream that has only begun would hide the others.
        streams = [series for series in streams if 2 * len(series) >= max(map(len, streams))]
        if not streams or (count := settling(streams)) == 0:
            continue
        if count is None:
            endless.append(name)
            needed[name] = max(map(len, streams)) * ensemble.interval(name)
            continue
        rest = gamma_method([series[count:] for series in streams])
        if abs(np.concatenate(streams).mean() - rest.value) > (rest.error or 0.0) / 2:
            needed[name] = count * ensemble.interval(name)
    ensemble.suggested_discard = discard + max(needed.values(), default=0)
    advice = f"--set produce.discard={ensemble.suggested_discard}"
    if endless:
        text = f"there is a drift in {listed(endless)} to the very end; produce again with {advice}"
        ensemble.doubts.on_all(Doubt("drift", f"{text} or more"))
    elif needed:
        text = f"there is a drift in {listed(needed)} at the start of the streams; use {advice}"
        ensemble.doubts.on_all(Doubt("drift", text))
