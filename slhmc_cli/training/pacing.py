"""How far a biased update goes between looks at V, tuned by acceptance. Timings play no part."""

# The force of the bias may cost this share of the acceptance without it, and should cost some.
_TOO_COARSE, _TOO_FINE = 0.8, 0.92
# More sweeps in a proposal save readings of q, until too few proposals pass.
_FEW_PASS, _MOST_PASS, _FEWEST_SWEEPS, _MOST_SWEEPS = 0.6, 0.8, 0.125, 2.0


def next_bias_step(step: float, ceiling: float, share: float) -> tuple[float, float]:
    """The step and its ceiling, after a round with this share of the unbiased acceptance.

    The force is stiff in some sectors only, so the ceiling remembers a failure for many rounds.
    """
    if share < _TOO_COARSE:
        return step / 1.3, step / 1.15
    return (min(step * 1.2, ceiling) if share > _TOO_FINE else step), ceiling * 1.02


def next_sweeps(sweeps: float, acceptance: float) -> float:
    change = 1 if acceptance > _MOST_PASS else -1 if acceptance < _FEW_PASS else 0
    return round(min(max(sweeps * 1.4**change, _FEWEST_SWEEPS), _MOST_SWEEPS), 3)
