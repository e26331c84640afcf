"""Asqtad and HISQ against dense matrices that are built path by path."""

import formulas as f
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from setups import build, document

from slhmc_cli.actions.action import Point
from slhmc_cli.api import Actions
from slhmc_cli.assembly.meters import Meters
from slhmc_cli.assembly.samplers import hybrid_monte_carlo
from slhmc_cli.assembly.theory import Theory
from slhmc_cli.backend import pointwise
from slhmc_cli.backend.layout.lattice import Lattice
from slhmc_cli.execution.context import Context, Reporter
from slhmc_cli.network.projection import SingularProjection
from slhmc_cli.quarks.coefficients import tree_level_epsilon
from slhmc_cli.spec.runfile import parse_run

SIZE = (4, 2, 2, 4)
EPSILON_AT_ONE_HALF = -27 / 160 + 327 / 17920 - 15607 / 17203200 - 73697 / 1009254400
ONLY_QUARKS = {"without": ["effective", "train"], "gauge": {"beta": 0}}


def lattice_of(size, colors):
    return {"size": list(size), "colors": colors}


def random_source(size, colors, seed=0):
    return np.random.default_rng(seed).normal(size=(*size, colors, 2)) @ [1, 1j]


@pytest.mark.parametrize(("size", "colors"), [((2, 4, 2, 8), 2), ((6, 2, 4, 2), 3), (SIZE, 4)])
@pytest.mark.parametrize(
    ("options", "by_species"),
    [
        ({"action": "asqtad", "u0": 0.8}, [{"u0": 0.8}] * 3),
        (
            {"action": "hisq", "naik_epsilon": [0.1, 0, "auto"]},
            [{"epsilon": 0.1}, {}, {"epsilon": EPSILON_AT_ONE_HALF}],
        ),
    ],
)
def test_action_value(size, colors, options, by_species):
    masses, flavors, signs = [0.05, 0.2, 0.5], [2, 4, 0.7], (-1, 1, -1, -1)
    fermion = options | {"mass": masses, "flavors": flavors, "layers": [{"weights": [0.05]}]}
    fermion["boundary"] = ["periodic" if sign > 0 else "antiperiodic" for sign in signs]
    actions = Actions(document(lattice=lattice_of(size, colors), fermion=fermion, **ONLY_QUARKS))
    links, sources = (
        f.random_field(size, colors),
        [random_source(size, colors, k) for k in range(3)],
    )
    actions.set_pseudofermions(*sources)
    smeared = f.stout(links, ["plaquette"], [0.05])
    expected = sum(
        f.fermion_action(f.improved_links(smeared, options["action"], **own), phi, m, count, signs)
        for own, phi, m, count in zip(by_species, sources, masses, flavors, strict=True)
    )
    assert actions.target(links) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("mass", [0.2, 0.4])
def test_automatic_epsilon_makes_the_speed_of_light_one(mass):
    # The closed form of Follana and others, hep-lat/0610092, in the pole mass μ.
    mu = mass
    for _ in range(30):
        epsilon = (4 - np.sqrt(4 + 12 * mu / (np.cosh(mu) * np.sinh(mu)))) / np.sinh(mu) ** 2 - 1
        mu += mass - np.sinh(mu) * (1 - (1 + epsilon) / 6 * np.sinh(mu) ** 2)
    assert tree_level_epsilon(mass) == pytest.approx(epsilon, abs=0.1 * mass**6)


@pytest.mark.parametrize("source", [(3, 1, 0, 2), (1, 0, 1, 3)])
@pytest.mark.parametrize("action", ["staggered", "hisq"])
def test_valence_pion_from_a_fixed_source(action, source):
    masses, links = [0.02, 0.5], f.random_field(SIZE, 3)
    valence = {"action": action, "mass": masses, "layers": []}
    theory, _ = build(
        "lattice.colors=3",
        *["valence.naik_epsilon=auto"] * (action == "hisq"),
        fermion={"action": "asqtad", "mass": 0.3, "layers": [{"weights": [0.1]}]},
        valence=valence,
        measure={"pion": {"source": list(source)}},
    )
    meters = Meters(theory, np.random.default_rng(0))
    found = dict(zip(meters.columns, meters.row(theory.lattice.pack(links), 0), strict=True))
    for number, mass in enumerate(masses, 1):
        hops = links
        if action == "hisq":
            hops = f.improved_links(links, action, epsilon=tree_level_epsilon(mass))
        inverse = np.linalg.inv(f.dirac_matrix(hops, mass)).reshape(*SIZE, 3, *SIZE, 3)
        expected = (np.abs(inverse[(..., *source, slice(None))]) ** 2).sum(axis=(0, 1, 2, 4, 5))
        correlator = [found[f"pion_{number}_t{t}"] for t in range(4)]
        np.testing.assert_allclose(correlator, np.roll(expected, -source[3]), rtol=1e-9)


@pytest.mark.parametrize("roughness", [0.0, 0.6, 5.0])
@pytest.mark.parametrize("options", [{"action": "hisq"}, {"action": "asqtad", "u0": 0.8}])
def test_the_range_holds_the_spectrum_closely(options, roughness):
    size = (4, 4, 4, 4)
    theory, _ = build(lattice=lattice_of(size, 2), fermion=options | {"mass": 0.1})
    hops = f.improved_links(f.random_field(size, 2, 0, roughness), **options)
    share = f.even_spectrum(hops, 0)[0][-1] / theory.fermions.operator.spectrum[1]
    assert share < 0.8 and (roughness or share > 0.4)


@pytest.mark.parametrize("share", [0.999, 1.001])
def test_a_solve_notices_an_eigenvalue_above_its_ceiling(share):
    theory, _ = build(fermion={"action": "hisq", "mass": 0.1})
    solver, links = theory.fermions.solver, f.random_field(SIZE, 2)
    solver.operator.load(theory.lattice.pack(links))
    (phi,) = theory.pseudofermions()
    phi.assign(random_source(SIZE, 2))
    largest = f.even_spectrum(f.improved_links(links, "hisq"), 0)[0][-1]
    solver.solve_tightly(phi.field, np.array([0.3]), share * largest)
    assert solver.passed_ceiling == (share < 1)


def test_beyond_its_range_the_action_is_still_exact_and_says_so_once():
    warnings, reporter = [], Reporter()
    reporter.warning = warnings.append
    fermion = {"action": "hisq", "mass": 0.1, "flavors": 2}
    theory = Theory(parse_run(document(fermion=fermion, **ONLY_QUARKS)), Context(reporter))
    theory.fermions.operator.spectrum = 0.0, 0.4
    action, links = theory.target(theory.spec.md), f.random_field(SIZE, 2)
    (phi,), source = theory.pseudofermions(), random_source(SIZE, 2)
    phi.assign(source)
    expected = f.fermion_action(f.improved_links(links, "hisq"), source, 0.1, 2)
    assert action.value(Point(theory.lattice.pack(links))) == pytest.approx(expected, rel=2e-11)
    # The heatbath undoes the action, so this is the squared length of its noise.
    phi._draw_noise(np.random.default_rng(1), 0)
    noise = phi.field.copy()
    action.refresh(Point(theory.lattice.pack(links)), np.random.default_rng(1))
    assert action.value(Point(theory.lattice.pack(links))) == pytest.approx(
        (noise**2).sum(), rel=1e-10
    )
    assert len(warnings) == 1 and "eigenvalue above 0.4" in warnings[0]


@given(st.lists(st.sampled_from([1e-6, 1e-3, 0.5, 0.5 + 1e-9, 1.0, 30.0]), min_size=3, max_size=3))
def test_the_projection_bears_small_and_degenerate_singular_values(values):
    size, rng = (2, 2, 2, 2), np.random.default_rng(0)
    lattice, s = Lattice(size, 3), np.array(values)
    left, right = 1j * f.random_field(size, 3, 1, 3), f.random_field(size, 3, 2, 3)
    gradient = rng.normal(size=(*left.shape, 2)) @ [1, 1j]
    z, out, result = lattice.pack((left * s) @ right), lattice.new_links(), lattice.new_links()
    assert pointwise.unitarize(lattice, out, z) == 0
    pointwise.unitarize_pullback(lattice, result, lattice.pack(gradient), out, z)
    turned = f.dagger(left) @ gradient @ f.dagger(right)
    expected = left @ ((turned - f.dagger(turned)) / (s[:, None] + s)) @ right
    rounding = 1e-14 * s.max() / s.min()
    assert np.abs(lattice.unpack(out) - left @ right).max() < rounding
    assert np.abs(lattice.unpack(result) - expected).max() < rounding * np.abs(expected).max()


@pytest.mark.parametrize("colors", [2, 3])
def test_a_singular_first_level_stops_the_run_with_its_cause(colors):
    effective = {"first_path_weights": [-6, 1, 0, 0, 0]}
    theory, model = build(
        f"lattice.colors={colors}", fermion={"action": "hisq", "mass": 0.2}, effective=effective
    )
    with pytest.raises(SingularProjection, match="HISQ's first level, cannot project 256"):
        theory.effective(theory.spec.md, model).value(Point(theory.lattice.unit_links()))


def test_a_trajectory_that_overflows_is_rejected():
    theory, model = build(
        "lattice.colors=3", fermion={"action": "hisq", "mass": 0.2}, effective={"scale": 1e200}
    )
    links = theory.lattice.pack(f.random_field(SIZE, 3))
    step = hybrid_monte_carlo(theory, theory.spec.md, model).step(links, np.random.default_rng(0))
    assert not step.accepted and step.delta_h == np.inf and np.isfinite(step.links).all()
