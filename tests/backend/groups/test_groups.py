import formulas as f
import numpy as np
import pytest

from slhmc_cli.backend import pointwise
from slhmc_cli.backend.kernels.noise import draw_normal
from slhmc_cli.backend.layout.lattice import Lattice
from slhmc_cli.sampling.hmc import kinetic_energy
from slhmc_cli.sampling.starts import random_links

SIZE = (2, 2, 2, 4)


def exponents(kind, colors):
    rng = np.random.default_rng(1)
    if kind in ("positive", "negative"):
        # Degenerate eigenvalues, with either sign of the determinant for SU(3).
        g = f.random_field(SIZE, colors, 2, 3.0)
        diagonal = np.diag([1.0] * (colors - 1) + [1.0 - colors]) * (
            0.4j if kind == "positive" else -0.4j
        )
        return g @ diagonal @ f.dagger(g)
    return (
        f.random_algebra((*SIZE, 4), colors, rng)
        * {"zero": 0, "tiny": 1e-9, "unit": 0.5, "large": 40}[kind]
    )


@pytest.mark.parametrize("kind", ["zero", "tiny", "unit", "large", "positive", "negative"])
@pytest.mark.parametrize("colors", [2, 3, 4, 6])
def test_exponential_and_its_derivative(colors, kind):
    lattice, q = Lattice(SIZE, colors), exponents(kind, colors)
    unit, staples, out = lattice.unit_links(), lattice.pack(q), lattice.new_links()
    exponent, exponent_gradient = lattice.new_algebra(), lattice.new_algebra()
    pointwise.rotate(lattice, out, exponent, unit, staples, exponent, 0.0)
    np.testing.assert_allclose(lattice.unpack(out), f.expm(q), atol=2e-12)

    rng = np.random.default_rng(3)
    cotangent, direction = (
        f.random_field(SIZE, colors, 4, 3.0),
        f.random_algebra((*SIZE, 4), colors, rng),
    )
    results = lattice.new_links(), lattice.new_links(), exponent_gradient
    pointwise.rotate_pullback(
        lattice, *results, lattice.pack(cotangent), out, exponent, unit, staples, 0.0
    )
    expected = f.slope(lambda e: np.vdot(cotangent, f.expm(q + e * direction)).real, 1e-3)
    assert np.vdot(lattice.unpack(results[1]), direction).real == pytest.approx(expected, abs=2e-8)


@pytest.mark.parametrize("colors", [2, 3, 4])
def test_momenta_are_normalised_to_half_the_identity(colors):
    lattice = Lattice(SIZE, colors)
    links, momenta = lattice.unit_links(), lattice.new_algebra()
    draw_normal(lattice, momenta, np.random.default_rng(0))
    pointwise.drift(lattice, links, momenta, 1e-5)
    velocity = f.traceless(lattice.unpack(links)) / 1e-5
    assert np.vdot(velocity, velocity).real == pytest.approx(
        kinetic_energy(lattice, momenta), rel=1e-8
    )


@pytest.mark.parametrize("colors", [2, 3, 4])
def test_reunitarizing_removes_a_small_error(colors):
    lattice = Lattice(SIZE, colors)
    links = lattice.pack(f.random_field(SIZE, colors))
    links += np.random.default_rng(0).normal(size=links.shape) * 1e-9
    pointwise.reunitarize(lattice, links)
    matrices = lattice.unpack(links)
    assert np.abs(f.dagger(matrices) @ matrices - np.eye(colors)).max() < 2e-15
    assert np.abs(np.linalg.det(matrices) - 1).max() < 3e-15


@pytest.mark.parametrize("colors", [2, 3])
def test_a_hot_start_has_the_moments_of_the_haar_measure(colors):
    lattice = Lattice((8, 8, 8, 8), colors)
    traces = f.trace(lattice.unpack(random_links(lattice, np.random.default_rng(0))))
    assert abs(traces.mean()) < 0.03
    assert np.mean(np.abs(traces) ** 2) == pytest.approx(1, abs=0.03)


def test_an_absurd_exponent_gives_nan_rather_than_a_link_off_the_group():
    lattice = Lattice(SIZE, 2)
    links, momenta = lattice.unit_links(), lattice.new_algebra()
    momenta += 1e20
    pointwise.drift(lattice, links, momenta, 1.0)
    assert np.isnan(links).all()
