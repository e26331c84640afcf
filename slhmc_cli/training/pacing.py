"""How far a biased update goes between looks at V, tuned by acceptance. Timings play no part."""

import math

# The force of the bias may cost this share of the acceptance without it, and should cost some.
_TOO_COARSE, _TOO_FINE = 0.8, 0.92
_FEWEST_SWEEPS, _MOST_SWEEPS, _MARGIN = 0.125, 4.0, 0.09


def next_bias_step(step: float, ceiling: float, share: float) -> tuple[float, float]:
    """The step and its ceiling, after a round with this share of the unbiased acceptance.

    The force is stiff in some sectors only, so the ceiling remembers a failure for many rounds.
    """
    if share < _TOO_COARSE:
        return step / 1.3, step / 1.15
    return (min(step * 1.2, ceiling) if share > _TOO_FINE else step), ceiling * 1.02


def reading_cost(layers: int, rectangles: bool) -> float:
    """About how many sweeps take as long as one reading of q; the clover is most of a layer."""
    return (layers + 0.7) * (0.2 if rectangles else 0.8)


def first_sweeps(cost: float) -> float:
    return round(min(max(cost / 2, 0.5), 2.0), 3)


def next_sweeps(sweeps: float, acceptance: float, cost: float) -> float:
    """Longer proposals save readings of q, so the more those cost, the fewer need to pass."""
    aim = math.exp(-cost / (cost + sweeps) / 1.5)
    change = 1 if acceptance > aim + _MARGIN else -1 if acceptance < aim - _MARGIN else 0
    return round(min(max(sweeps * 1.4**change, _FEWEST_SWEEPS), _MOST_SWEEPS), 3)
