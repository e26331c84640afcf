import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slhmc_cli.sampling.warmup import MOST_HALVINGS, Refinement, is_stuck


def violations(mean, count, rng):
    """In equilibrium ΔH is normal, with a variance of twice its mean."""
    return rng.normal(mean, (2 * mean) ** 0.5, count)


@pytest.mark.parametrize("count", [1, 2, 5, 10, 20])
def test_a_healthy_closing_passes_and_a_stuck_one_does_not(count):
    rng = np.random.default_rng(0)
    # A mean of 0.9 accepts half the trajectories.
    assert np.mean([is_stuck(violations(0.9, count, rng)) for _ in range(2000)]) < 0.002
    assert np.mean([is_stuck(violations(100, count, rng)) for _ in range(2000)]) > 0.998
    assert is_stuck(np.full(count, np.inf))


def test_a_chain_that_sticks_halfway_through_the_closing_is_stuck():
    assert is_stuck(np.repeat([0.1, 30.0], 10))


@pytest.mark.parametrize("start", [10, 1e3, 1e5])
def test_a_chain_moves_whatever_its_volume_and_returns_to_the_full_step(start):
    """ΔH is the volume times the distance from equilibrium times the square of the step."""
    rng, refinement, excess, accepted = np.random.default_rng(0), Refinement(), start, []
    for _ in range(150):
        delta_h = violations(excess / 4**refinement.halvings + 0.01, 1, rng).item()
        accepted.append(rng.random() < np.exp(-max(delta_h, 0)))
        excess *= 0.7 if accepted[-1] else 1
        refinement = refinement.after(accepted[-1], delta_h)
        assert refinement.halvings <= MOST_HALVINGS
    assert refinement.halvings == 0 and np.mean(accepted[-30:]) > 0.8


@given(st.lists(st.tuples(st.booleans(), st.floats(-5, 2.99)), max_size=50))
def test_ordinary_rejections_never_change_the_step(trajectories):
    refinement = Refinement()
    for trajectory in trajectories:
        refinement = refinement.after(*trajectory)
        assert refinement.halvings == 0
