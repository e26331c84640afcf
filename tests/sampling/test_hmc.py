import formulas as f
import numpy as np
import pytest
from setups import build

from slhmc_cli.actions.gauge import GaugeAction
from slhmc_cli.analysis.gamma import gamma_method
from slhmc_cli.assembly.samplers import hybrid_monte_carlo
from slhmc_cli.observables.gluonic import GaugeObservables
from slhmc_cli.sampling.integrator import SCHEMES
from slhmc_cli.sampling.starts import random_links
from slhmc_cli.tools import verify

TINY = {"size": [2, 2, 2, 2], "colors": 2}


def run_chain(theory, model, count, seed=0):
    sampler, rng = hybrid_monte_carlo(theory, theory.spec.md, model), np.random.default_rng(seed)
    links, gauge, rows = random_links(theory.lattice, rng), GaugeObservables(theory.lattice), []
    for _ in range(count + 200):
        proposal = sampler.advance(links, rng)
        accepted = proposal.accepted
        rows.append(
            (
                gauge.plaquette(links),
                gauge.polyakov(links).real,
                accepted,
                accepted - 2 * (proposal.delta_h < 0),
            )
        )
    return links, *(gamma_method([column]) for column in np.array(rows[200:]).T)


@pytest.mark.parametrize(
    ("integrator", "order"), [("leapfrog", 2), ("omelyan", 2), ("omelyan4", 4)]
)
@pytest.mark.parametrize("colors", [2, 3])
def test_energy_violation_scales_with_the_order(colors, integrator, order):
    size, violations = [4, 6, 2, 8], []
    for steps in (96 // order, 192 // order):
        md = {"integrator": integrator, "steps": steps, "gauge_substeps": 2, "length": 1.0}
        theory, _ = build("md.tolerance=1e-13", lattice={"size": size, "colors": colors}, md=md)
        links, sampler = (
            theory.lattice.pack(f.random_field(size, colors)),
            hybrid_monte_carlo(theory, theory.spec.md),
        )
        rng = np.random.default_rng(0)
        violations.append(np.linalg.norm([sampler.propose(links, rng).delta_h for _ in range(3)]))
    assert violations[1] > 1e-8  # Rounding, which differs between CPUs, adds up to 1e-10.
    assert violations[0] / violations[1] == pytest.approx(2**order, rel=0.03)


@pytest.fixture(scope="module")
def exact_means():
    """Plaquette and Polyakov loop on 2⁴, from Haar-random fields and the dense determinant."""
    rng, size, count = np.random.default_rng(0), (2, 2, 2, 2), 40_000
    a = rng.normal(size=(count, *size, 4, 2, 2)) @ [1, 1j]
    a /= np.linalg.norm(a, axis=-1, keepdims=True)
    links = np.stack([a, a[..., ::-1].conj() * [-1, 1]], axis=-2)
    plaquette, hops = 0, np.zeros((count, 16, 2, 16, 2), complex)
    for mu in range(4):
        for nu in range(mu):
            u, v = links[..., mu, :, :], links[..., nu, :, :]
            corners = (u @ np.roll(v, -1, mu + 1)) * (v @ np.roll(u, -1, nu + 1)).conj()
            plaquette = plaquette + corners.real.reshape(count, -1).sum(axis=1) / (2 * 96)
        for index, site in enumerate(np.ndindex(size)):
            sign = (-1) ** sum(site[:mu]) * (-1 if mu == 3 and site[3] else 1)
            hops[:, index, :, index ^ (8 >> mu)] += sign * links[(slice(None), *site, mu)] / 2
    hops = hops.reshape(count, 32, 32)
    log_determinant = np.linalg.slogdet(hops - f.dagger(hops) + 0.9 * np.eye(32))[1]

    loops = f.trace(links[..., 0, 3, :, :] @ links[..., 1, 3, :, :]).real.mean(axis=(1, 2, 3))

    def at(flavors):
        weights = np.exp(0.15 * 96 * plaquette + flavors / 4 * log_determinant)
        weights /= weights.sum()
        return [
            (weights @ o, np.linalg.norm(weights * (o - weights @ o))) for o in (plaquette, loops)
        ]

    return at


@pytest.mark.parametrize(
    ("flavors", "extra", "learned"),
    [
        (4, [], False),
        (4, [], True),
        (2, [], True),
        (4, ["md.hasenbusch=[1.6]"], False),
        (4, ["md.precision=single"], True),
        (2, ["md.precision=single"], False),
    ],
)
def test_chains_sample_the_exact_distribution(exact_means, flavors, extra, learned):
    poor = {"mass": 1.5, "beta": 0.3, "scale": 0.7, "layers": [{"weights": [0.05]}]}
    fermion, md = {"mass": 0.9, "flavors": flavors}, {"steps": 4, "length": 2.5, "tolerance": 1e-2}
    theory, model = build(
        "gauge.beta=0.15", *extra, lattice=TINY, fermion=fermion, md=md, effective=poor
    )
    _, plaquette, loop, acceptance, balance = run_chain(
        theory, model if learned else None, 35_000 if learned else 12_000
    )
    for found, (expected, error) in zip([plaquette, loop], exact_means(flavors), strict=True):
        tolerance = 3.5 * np.hypot(error, found.error)
        assert found.value == pytest.approx(expected, abs=tolerance)
    assert abs(exact_means(flavors / 2)[1][0] - expected) > 2 * tolerance, "a wrong power must show"
    # Detailed balance makes the acceptance twice the probability that ΔH is negative.
    assert balance.value == pytest.approx(0, abs=3.5 * balance.error)
    assert (acceptance.value < 0.7) == learned


def test_quenched_plaquette_at_strong_coupling():
    lattice = {"size": [4, 4, 4, 4], "colors": 2}
    theory, _ = build(
        "gauge.beta=0.5", "md.length=2", lattice=lattice, without=["fermion", "effective", "train"]
    )
    links, plaquette, *_ = run_chain(theory, None, 6000)
    angle = np.linspace(0, np.pi, 2001)
    weights = np.sin(angle) ** 2 * np.exp(0.5 * np.cos(angle))
    u = weights @ np.cos(angle) / weights.sum()
    assert plaquette.value == pytest.approx(u + 4 * u**5, abs=3.5 * plaquette.error)
    assert plaquette.error < 4e-4
    assert verify.unitarity_error(theory.lattice, links) < 2e-15


def test_a_non_finite_energy_is_a_rejection(monkeypatch):
    theory, _ = build()
    links, sampler = (
        theory.lattice.pack(f.random_field((4, 2, 2, 4), 2)),
        hybrid_monte_carlo(theory, theory.spec.md),
    )
    before = links.copy()
    monkeypatch.setattr(GaugeAction, "gradient", lambda self, point, out: out.fill(1e300))
    step = sampler.advance(links, np.random.default_rng(0))
    assert (step.delta_h, step.accepted) == (np.inf, False)
    assert (links == before).all()


def test_omelyans_scheme_has_the_least_error():
    """Its two terms of third order have these coefficients (Omelyan, Mryglod and Folk)."""

    def norm(x):
        return np.hypot((6 * x**2 - 6 * x + 1) / 12, (1 - 6 * x) / 24)

    ours = SCHEMES["omelyan"][0]
    assert norm(ours) < min(norm(ours - 1e-6), norm(ours + 1e-6))
