import formulas as f
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from setups import quenched

from slhmc_cli.actions.potential import WALL_GAP, Potential
from slhmc_cli.api import Actions

SIZE = [4, 2, 6, 4]


def actions_for(colors, layers):
    bias = {"charge": 2, "layers": layers, "scale": 1.3, "peak": 0.05, "heights": [0, -3, 1, -2]}
    return Actions(quenched(lattice={"size": SIZE, "colors": colors}, bias=bias))


@pytest.mark.parametrize("colors", [2, 3, 4])
def test_q_and_its_gradients_against_numpy(colors):
    loops, weights = ["plaquette", "rectangle"], np.array([0.14, -0.01])
    actions = actions_for(colors, [{"loops": loops, "weights": weights.tolist()}])
    links, rng = f.random_field(SIZE, colors, roughness=1.2), np.random.default_rng(0)
    direction, change = f.random_algebra((*SIZE, 4), colors, rng), rng.normal(size=2)

    def q(field, rho=weights):
        return 1.3 * f.clover_charge(f.stout(field, loops, rho))

    assert actions.charge(links) == pytest.approx(q(links), abs=1e-12) and abs(q(links)) > 0.01
    potential = Potential(2, 0.05, [0, -3, 1, -2])
    for action, outer in [(actions.charge, lambda x: x), (actions.bias, potential)]:
        found = action.gradients(links)
        slope = f.slope(lambda step, outer=outer: outer(q(f.expm(step * direction) @ links)))
        assert np.vdot(found.links, direction @ links).real == pytest.approx(slope, rel=1e-7)
        slope = f.slope(lambda step, outer=outer: outer(q(links, weights + step * change)), 1e-5)
        assert found.weights["layer1"].ravel() @ change == pytest.approx(slope, rel=1e-7)
        slope = f.slope(lambda step, outer=outer: outer(q(links) * (1 + step / 1.3)))
        assert found.weights["scale"].item() == pytest.approx(slope, rel=1e-7)


def test_the_gradient_of_q_through_links_that_keep_their_phase():
    actions = actions_for(3, [{"type": "nhyp", "weights": [0.75, 0.6, 0.3]}, {"weights": [0.1]}])
    links, rng = f.random_field(SIZE, 3, roughness=1.0), np.random.default_rng(0)
    direction = f.random_algebra((*SIZE, 4), 3, rng)
    slope = f.slope(lambda step: actions.charge(f.expm(step * direction) @ links))
    found = actions.charge.gradients(links).links
    assert np.vdot(found, direction @ links).real == pytest.approx(slope, rel=1e-7)


def test_constant_fluxes_have_their_exact_charge():
    """A unit of flux along σ3 through the xy and zt planes gives 2, up to the clover's sines."""
    n, x = 8, np.indices((8,) * 4)
    angles = np.zeros((n, n, n, n, 4))
    for mu, flux in [(0, 1), (2, -1)]:
        angles[..., mu + 1] = 2 * np.pi * flux * x[mu] / n**2
        angles[..., mu] = -2 * np.pi * flux * x[mu + 1] / n * (x[mu] == n - 1)
    links = np.exp(1j * angles[..., None] * [1, -1])[..., None] * np.eye(2)
    bias = {"charge": 2, "layers": [{"weights": [0.1]}]}
    charge = Actions(quenched("lattice.size=[8, 8, 8, 8]", bias=bias)).charge
    assert abs(charge(links)) == pytest.approx(2 * np.sinc(2 / n**2) ** 2, rel=1e-10)


@given(
    st.integers(1, 4),
    st.floats(1e-3, 1),
    st.lists(st.floats(-20, 20), min_size=2, max_size=30),
    st.floats(0, 6),
)
def test_the_potential_is_even_and_its_slope_is_its_derivative(charge, peak, heights, q):
    potential = Potential(charge, peak, heights)
    assert potential(q) == potential(-q) and potential.slope(q) == pytest.approx(
        -potential.slope(-q)
    )
    slope = f.slope(lambda step: potential(q + step), 1e-8)
    assert potential.slope(q) == pytest.approx(slope, rel=1e-4, abs=2e-3 + 1e-7 / peak**2)
    assert potential(charge + WALL_GAP) == pytest.approx(potential(charge), abs=1e-9)
    assert potential(charge + 1) > potential(charge) + 30
