import formulas as f
import numpy as np
import pytest
from setups import build

from slhmc_cli.actions.action import Point
from slhmc_cli.actions.potential import Potential
from slhmc_cli.analysis.sectors import round_trips
from slhmc_cli.backend import pointwise
from slhmc_cli.spec.gauge_keys import LayerSpec
from slhmc_cli.training.calibration import calibrate
from slhmc_cli.training.flattening import Flattening, carried_over
from slhmc_cli.training.pacing import next_bias_step, next_sweeps
from slhmc_cli.training.smoothness import Smoothness


def free_energy(q):
    """A peak of width 0.03 at zero, barriers of about 9, and sectors that fall off."""
    peaks = [(0, 0.03, 1), (1, 0.1, 0.01), (2, 0.15, 2e-4)]
    density = sum(
        share / width * np.exp(-0.5 * ((abs(q) - n) / width) ** 2) for n, width, share in peaks
    )
    return -np.log(density + 3e-3 * np.exp(-2.5 * abs(q)))


def walk(potential, q, count, rng):
    """Diffusion along x, as a chain's q does it."""
    grid = np.append(0, np.geomspace(1e-4, 3, 600))
    x = potential.stretched(grid)
    energy = free_energy(grid) + [potential(v) for v in grid] + np.log(np.gradient(x, grid))
    here, path = potential.stretched(q), []
    for move, chance in zip(
        rng.normal(0, 0.12, 5 * count), rng.exponential(size=5 * count), strict=True
    ):
        before, after = np.interp([abs(here), abs(here + move)], x, energy)
        here += move * (after - before < chance)
        path.append(here)
    return np.sign(path[::5]) * np.interp(np.abs(path[::5]), x, grid)


@pytest.mark.parametrize("seed", range(3))
def test_the_potential_that_is_found_flattens_a_known_landscape(seed):
    rng, potential, q = np.random.default_rng(seed), Potential(2, 0.03), [0.0]
    state = Flattening(potential.heights, potential.heights)
    assert round_trips(walk(potential, 0.0, 3000, rng), 2, 0.03) == 0
    for _ in range(60):
        q = walk(potential, q[-1], 100, rng)
        state = state.after(potential, q)
        potential.heights = state.heights
    potential.heights = state.estimate
    q = walk(potential, 0.0, 20_000, rng)
    shares = np.histogram(potential.stretched(np.abs(q)), 8, (0, potential.reach))[0]
    assert shares.max() < 4 * shares.min() and round_trips(q, 2, 0.03) > 30


def test_a_potential_carries_over_to_a_monotonic_function_of_q():
    old, new = Potential(1, 0.05, [0, -2, -7, -6, -3]), Potential(1, 0.02)
    q = np.linspace(-1, 1, 2001)
    new.heights = carried_over(old, new, q, q * np.abs(q) ** 0.2)
    assert [new(x**1.2) for x in q[1000::50]] == pytest.approx(
        [old(x) for x in q[1000::50]], abs=0.15
    )


def test_calibration_finds_the_unit_and_the_noise():
    rng = np.random.default_rng(0)
    sectors = rng.integers(-2, 3, 4000)
    raw, weights = 0.6 * (sectors + rng.normal(0, 0.03 + 0.1 * abs(sectors))), np.ones(4000)
    # Fields between sectors are common in a biased chain, but weigh nothing.
    raw[::3], weights[::3] = raw[::3] * 0.5 + 0.1, 1e-4
    found = calibrate(raw, 0.82 * sectors, weights)
    assert found.scale == pytest.approx(1 / 0.6, rel=0.02) and found.noise == pytest.approx(
        0.03, rel=0.15
    )


def test_the_smoothness_loss_its_jacobian_and_its_fit():
    theory = build()[0]
    lattice, layers = (
        theory.lattice,
        [LayerSpec(loops=("plaquette", "rectangle"), weights=(0.05, 0.01))] * 2,
    )
    fields = [lattice.pack(f.random_field(lattice.size, 2, seed, 0.8)) for seed in range(12)]
    charge = theory.charge(layers)
    loss, gradient, slopes = Smoothness(charge, fields, lambda: None), lattice.new_links(), []
    q = np.array([charge.value(Point(links)) for links in fields])
    for links in fields:
        charge.gradient(Point(links), gradient)
        pointwise.kick(lattice, force := lattice.new_algebra(), gradient, links, 1.0)
        slopes.append(np.square(force).sum())
    knee, before = 0.25 * np.sqrt(np.mean(q**2)), np.square(loss.residuals()).sum()
    assert before == pytest.approx(
        (slopes / (q**2 + knee**2)).sum() / np.square(np.arcsinh(q / knee)).sum()
    )
    start, direction, jacobian = loss.theta, np.array([1, -0.3, 0.5, 0.2]), loss.jacobian()

    def along(step):
        loss.theta = start + step * direction
        return loss.residuals()

    expected = f.slope(along, 1e-5)
    assert jacobian @ direction == pytest.approx(expected, abs=1e-3 * np.abs(expected).max())
    loss.fit()
    assert np.square(loss.residuals()).sum() < 0.9 * before


def test_the_pace_settles_where_the_acceptance_is_good():
    step, ceiling, sweeps = 0.05, 1e3, 2.0
    for _ in range(40):
        step, ceiling = next_bias_step(step, ceiling, np.exp(-((step / 0.6) ** 4)))
        sweeps = next_sweeps(sweeps, np.exp(-sweeps), 0.5)
    assert 0.3 < step < 0.42 and 0.58 < np.exp(-sweeps) < 0.78
