import formulas as f
import numpy as np
import pytest
from setups import peer

from slhmc_cli.actions.action import Point
from slhmc_cli.actions.gauge import GaugeAction, mean_trace
from slhmc_cli.analysis.gamma import gamma_method
from slhmc_cli.backend import pointwise
from slhmc_cli.backend.layout.lattice import Lattice
from slhmc_cli.network.weights import Parameter
from slhmc_cli.sampling.heatbath import Heatbath, Sweeper


@pytest.mark.parametrize("strength", [0.0, 0.6, 0.8, 3.0, 40.0])
def test_one_link_has_the_exact_distribution(strength):
    """Among unit links its weight is exp(6β a0), on a sphere with the measure sqrt(1 − a0²)."""
    lattice, rng = Lattice((8, 8, 8, 8), 2), np.random.default_rng(0)
    sweeper, drawn = Sweeper(lattice, strength / 6, 0.0), []
    for _ in range(40):
        links = lattice.unit_links()
        sweeper.update(links, [0], True, rng)
        drawn.append(lattice.from_lanes(links)[np.indices(lattice.size).sum(0).ravel() % 2 == 0, 0])
    a0, *vector = np.concatenate(drawn).T
    angles = np.linspace(np.pi, 0, 20_001)
    weight = np.cumsum(np.sin(angles) ** 2 * np.exp(strength * np.cos(angles)))
    stats = peer("scipy.stats")
    assert (
        stats.kstest(a0, lambda x: np.interp(x, np.cos(angles), weight / weight[-1])).pvalue > 1e-3
    )
    for part in vector / np.sqrt(1 - a0**2):  # Each component of a direction is uniform.
        assert stats.kstest(part, stats.uniform(-1, 2).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("colors", "size", "c1"),
    [
        (2, (4, 6, 10, 4), -1.4088),
        (3, (6, 4, 4, 8), -0.331),
        (4, (2, 4, 2, 6), 0),
        (3, (2, 2, 2, 2), 0),
    ],
)
def test_overrelaxation_keeps_the_action_and_undoes_itself(colors, size, c1):
    lattice, field, rng = (
        Lattice(size, colors),
        f.random_field(size, colors),
        np.random.default_rng(0),
    )
    links, sweeper = lattice.pack(field), Sweeper(lattice, 2.0, c1)
    sweeper.update(links, sweeper.classes, False, rng)
    moved = lattice.unpack(links)
    assert np.abs(moved - field).max(axis=(-1, -2)).min() > 1e-3
    assert f.gauge_action(moved, 2.0, c1) == pytest.approx(
        f.gauge_action(field, 2.0, c1), rel=1e-12
    )
    sweeper.update(links, sweeper.classes[::-1], False, rng, backward=1)
    assert lattice.unpack(links) == pytest.approx(field, abs=1e-7)


@pytest.mark.parametrize(
    ("colors", "beta", "c1"),
    [(2, 2.3, 0), (2, 0.5, -1.4088), (3, 5.7, 0), (3, 2.3, -0.331), (4, 10.0, 0)],
)
def test_the_schwinger_dyson_equation(colors, beta, c1):
    """⟨|∇S|²⟩ = ⟨∇²S⟩, and a loop of L links has the Laplacian −L (N² − 1)/2N times itself."""
    lattice, rng = Lattice((4, 4, 4, 6), colors), np.random.default_rng(1)
    update = Heatbath(Sweeper(lattice, beta, c1), 1, lambda: None)
    action = GaugeAction(lattice, Parameter(["beta"], [beta]), c1)
    links, gradient, ratios = lattice.unit_links(), lattice.new_links(), []
    loops = [("plaquette", 6 * 4 * (1 - 8 * c1)), ("rectangle", 12 * 6 * c1)]
    for _ in range(700):
        update.advance(links, rng)
        action.gradient(Point(links), gradient)
        pointwise.kick(lattice, force := lattice.new_algebra(), gradient, links, 1.0)
        traces = sum(n * mean_trace(lattice, name, links) for name, n in loops if n)
        laplacian = beta * lattice.volume * (colors**2 - 1) / (2 * colors) * traces
        ratios.append((pointwise.algebra_dot(lattice, force, force), laplacian))
    squares, laplacians = np.array(ratios)[50:].T
    found = gamma_method([(squares - laplacians) / laplacians.mean()])
    assert abs(found.value) < 3.5 * found.error and found.error < 0.002


def test_the_plaquette_at_strong_coupling():
    lattice, rng, beta = Lattice((4, 4, 4, 4), 2), np.random.default_rng(2), 0.6
    update, links = Heatbath(Sweeper(lattice, beta, 0.0), 0, lambda: None), lattice.unit_links()
    series = [
        mean_trace(lattice, "plaquette", update.advance(links, rng).links) for _ in range(4000)
    ]
    special = peer("scipy.special")
    found, u = gamma_method([np.array(series[20:])]), special.iv(2, beta) / special.iv(1, beta)
    assert found.value == pytest.approx(u + 4 * u**5, abs=3.5 * found.error)


def test_threads_change_no_bit():
    results = []
    for threads in (1, 3):
        lattice = Lattice((4, 6, 4, 8), 3, threads)
        update, links = (
            Heatbath(Sweeper(lattice, 2.3, -0.331), 1, lambda: None),
            lattice.unit_links(),
        )
        for seed in range(2):
            update.advance(links, np.random.default_rng(seed))
        results.append(links)
    assert np.array_equal(*results)
