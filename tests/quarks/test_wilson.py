"""Wilson and clover quarks against dense matrices and the free field."""

import formulas as f
import numpy as np
import pytest
import spin_formulas as s
from setups import build, measured, quark_theory, random_spinors

from slhmc_cli.actions.action import Point
from slhmc_cli.assembly.samplers import hybrid_monte_carlo
from slhmc_cli.errors import RunError
from slhmc_cli.tools import verify

SIZE = (4, 2, 2, 4)
ORIGIN = {"pion": {"source": [0, 0, 0, 0]}}


def schur(links, mass, csw, signs=s.SIGNS):
    """M, the logarithm of det A_o, and which entries are on even sites."""
    d = s.wilson(links, mass, csw, signs)
    even = f.even_entries(links.shape[:4], 4 * links.shape[-1])
    (a, b), (c, odd) = ([d[np.ix_(i, j)] for j in (even, ~even)] for i in (even, ~even))
    return a - b @ np.linalg.solve(odd, c), np.linalg.slogdet(odd)[1], even


@pytest.mark.parametrize(
    ("size", "colors", "csw"),
    [((2, 4, 2, 4), 2, 0), (SIZE, 2, 1.3), ((2, 2, 2, 6), 3, 1.3), ((2, 2, 2, 4), 4, 0.7)],
)
def test_action_value(size, colors, csw):
    links, signs = f.random_field(size, colors), (-1, 1, -1, -1)
    boundary = ["periodic" if sign > 0 else "antiperiodic" for sign in signs]
    quarks = {"mass": [-0.1, 0.3], "flavors": [4, 1], "csw": csw, "boundary": boundary}
    theory = quark_theory(links, action="wilson", layers=[{"weights": [0.05]}], **quarks)
    smeared, expected = f.stout(links, ["plaquette"], [0.05]), 0.0
    factors = [(-0.1, 1), (-0.1, 1), (0.3, 0.5)]
    for k, (field, (mass, power)) in enumerate(zip(theory.pseudofermions(), factors, strict=True)):
        field.assign(phi := random_spinors(links, k))
        m, logarithm, even = schur(smeared, mass, csw, signs)
        values, vectors = np.linalg.eigh(f.dagger(m) @ m)
        expected += np.abs(f.dagger(vectors) @ phi.ravel()[even]) ** 2 @ values**-power
        expected -= 2 * power * logarithm * bool(csw)
    found = theory.target(theory.spec.md).value(Point(theory.lattice.pack(links)))
    assert found == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(("flavors", "hasenbusch"), [(2, ()), (1, ()), (3, (0.2, 0.9))])
def test_the_heatbath_draws_from_the_action(flavors, hasenbusch):
    """Then each pseudofermion's action is |ξ|², with a mean and a variance of one a component."""
    links = f.random_field(SIZE, 2)
    theory, _ = build(
        f"md.hasenbusch={list(hasenbusch)}",
        "gauge.beta=0",
        without=["effective", "train"],
        fermion={"action": "wilson", "mass": -0.3, "flavors": flavors},
    )
    action, rng = theory.target(theory.spec.md), np.random.default_rng(0)
    values = [action.refreshed_value(Point(theory.lattice.pack(links)), rng) for _ in range(100)]
    count = len(theory.pseudofermions(hasenbusch)) * np.prod(SIZE) * 4
    assert np.mean(values) == pytest.approx(count, abs=3.5 * (count / 100) ** 0.5)


def test_one_solve_gives_the_root_of_a_hasenbusch_factor():
    links = f.random_field(SIZE, 2)
    theory = quark_theory(links, action="wilson", mass=-0.1, csw=1.3)
    solver, (field,) = theory.fermions.solver, theory.pseudofermions()
    solver.operator.load(theory.lattice.pack(links))
    field.assign(phi := random_spinors(links))
    assert solver.apply_root(found := field.field.copy(), 0.2, 0.7)
    m, _, even = schur(links, -0.1, 1.3)
    q, unit = s.on_spin(s.GAMMA5, links)[np.ix_(even, even)] @ m, np.eye(len(m))
    phi.ravel()[even] = np.linalg.solve(q + 0.7j * unit, (q + 0.2j * unit) @ phi.ravel()[even])
    field.assign(phi)
    assert found == pytest.approx(field.field, abs=1e-9)


@pytest.mark.parametrize(("csw", "source"), [(0, (0, 0, 0, 0)), (1.3, (1, 0, 1, 3))])
def test_the_correlators(csw, source):
    links = f.random_field(SIZE, 2)
    found = measured(
        links, {"pion": {"source": list(source)}}, action="wilson", kappa=0.13, csw=csw
    )
    propagator = np.linalg.inv(s.wilson(links, 1 / 0.26 - 4, csw))
    assert found["pion"] == pytest.approx(s.correlator(propagator, links, source), rel=1e-9)
    axial = s.correlator(propagator, links, source, s.GAMMAS[3])
    assert found["axial"] == pytest.approx(axial, abs=1e-10)


def test_the_condensate_counts_both_parities_and_every_flavour():
    links = f.random_field(SIZE, 2, roughness=1.2)
    quarks = {"action": "wilson", "mass": 0.1, "csw": 2.0, "flavors": 3}
    found = measured(links, {"condensate": {"vectors": 400}}, **quarks)
    propagator = np.linalg.inv(s.wilson(links, 0.1, 2.0)) * 3 / np.prod(SIZE)
    noise = np.linalg.norm(propagator - np.diag(propagator.diagonal())) / 400**0.5
    assert found["chiral_condensate"] == pytest.approx(propagator.trace().real, abs=3 * noise)
    assert noise < 2e-3 * propagator.trace().real


def test_the_free_field_and_its_pcac_mass():
    size, mass = (2, 2, 2, 32), 0.05
    links = np.broadcast_to(np.eye(2, dtype=complex), (*size, 4, 2, 2))
    found = measured(links, ORIGIN, action="wilson", mass=mass, csw=1.0)
    expected = 2 * s.free_pion(size, lambda d: np.linalg.inv(d + mass * np.eye(4)))
    assert found["pion"] == pytest.approx(expected, rel=1e-9)
    # Quarks at rest have the energy ln(1 + m), so their pion falls as twice that.
    pcac = (found["axial_t9"] - found["axial_t11"]) / (4 * found["pion_t10"])
    assert pcac == pytest.approx(np.sinh(2 * np.log(1 + mass)) / 2, rel=1e-6)


@pytest.mark.parametrize("csw", [0, 1.3])
def test_gamma5_hermiticity(csw):
    links = f.random_field(SIZE, 3)
    theory = quark_theory(links, action="wilson", mass=0.1, csw=csw)
    operator, (field,) = theory.fermions.operator, theory.pseudofermions()
    operator.load(theory.lattice.pack(links))
    phi, gamma5 = random_spinors(links), np.repeat([1, -1], 12)[:, None]
    field.assign(phi)
    adjoint = operator.apply_adjoint(operator.new_vectors(), field.field)
    field.assign(np.einsum("ab,...bc->...ac", s.GAMMA5, phi))
    assert (
        np.abs(gamma5 * operator.apply(operator.new_vectors(), field.field) - adjoint).max() < 1e-13
    )


@pytest.mark.parametrize(("colors", "csw"), [(2, 0.0), (2, 0.8), (3, 0.8), (4, 1.6)])
def test_forces_and_gauge_invariance(colors, csw):
    quarks = {"action": "wilson", "mass": [0.05, 0.3], "flavors": [2, 1], "csw": 1.2}
    theory, model = build(
        f"lattice={{size=[2, 2, 2, 4], colors={colors}}}",
        "md.hasenbusch=[0.4]",
        fermion=quarks | {"layers": [{"type": "nhyp", "weights": [0.7, 0.6, 0.3]}] * (colors == 3)},
        effective={"mass": [0.1, 0.2], "csw": csw},
    )
    md, rng = theory.spec.md.exact(), np.random.default_rng(0)
    links = theory.lattice.pack(f.random_field((2, 2, 2, 4), colors))
    effective = theory.effective(md, model)
    for action, masses in [(theory.target(md), md.hasenbusch), (effective, ())]:
        assert verify.invariance_error(action, theory.pseudofermions(masses), links, rng) < 1e-11
        assert verify.force_error(action, links, rng) < 1e-8
    for name in ("mass_factors", "scale"):
        assert verify.weight_error(effective, model.parameters[name], links, rng) < 1e-8


def test_an_exceptional_configuration_is_named():
    links = s.fluxes((4, 4, 2, 2), 1, 1)
    values = np.linalg.eigvals(s.wilson(links, 0.0))
    mass = -values[np.abs(values.imag) < 1e-9].real.min().item()
    with pytest.raises(RunError, match=r"Wilson quarks.*exceptional configuration"):
        measured(links, ORIGIN, action="wilson", mass=mass)
    with pytest.raises(RunError, match=r"clover term is not positive.*exceptional"):
        measured(f.random_field(SIZE, 2, roughness=2), ORIGIN, action="wilson", mass=-2, csw=9)


@pytest.mark.parametrize("effective", [False, True])
@pytest.mark.parametrize("precision", ["double", "single"])
def test_the_force_leaves_the_usual_range_with_the_action(effective, precision):
    """The free periodic field has eigenvalues of 1e-6, and a rational function starts at 1e-4."""
    quarks = {"action": "wilson", "mass": 0.001, "flavors": 1, "csw": 1.0}
    violations = []
    for steps in (8, 16):
        md = {"integrator": "omelyan", "steps": steps, "length": 0.002}
        theory, model = build(
            "lattice.size=[4, 4, 4, 4]",
            *["md.precision=single", "md.tolerance=1e-6"] * (precision == "single"),
            fermion=quarks | {"boundary": ["periodic"] * 4},
            md=md,
            effective={},
        )
        sampler = hybrid_monte_carlo(theory, theory.spec.md, model if effective else None)
        violations.append(
            sampler.propose(theory.lattice.unit_links(), np.random.default_rng(0)).delta_h
        )
    assert abs(violations[0]) < 5e-3
    assert precision == "single" or violations[0] / violations[1] == pytest.approx(4, rel=0.1)


def test_hasenbusch_factors_count_the_local_determinant_once():
    links = f.random_field(SIZE, 2)
    quarks = {"action": "wilson", "mass": 0.1, "csw": 1.3}
    theory, _ = build("md.hasenbusch=[0.3]", "gauge.beta=0", fermion=quarks, effective={})
    m, logarithm, even = schur(links, 0.1, 1.3)
    values, vectors = np.linalg.eigh(f.dagger(m) @ m)
    expected, inverses = -2 * logarithm, [(values + 0.09) / values, 1 / (values + 0.09)]
    for k, (field, inverse) in enumerate(zip(theory.pseudofermions([0.3]), inverses, strict=True)):
        field.assign(phi := random_spinors(links, k))
        expected += np.abs(f.dagger(vectors) @ phi.ravel()[even]) ** 2 @ inverse
    found = theory.target(theory.spec.md).value(Point(theory.lattice.pack(links)))
    assert found == pytest.approx(expected, rel=1e-10)
