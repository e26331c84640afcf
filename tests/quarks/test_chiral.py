"""Domain-wall and overlap quarks against dense matrices and exact relations."""

import formulas as f
import numpy as np
import pytest
import spin_formulas as s
from hypothesis import given
from hypothesis import strategies as st
from setups import build, measured, quark_theory, random_spinors

from slhmc_cli.actions.action import Point
from slhmc_cli.api import Quarks
from slhmc_cli.errors import RunError
from slhmc_cli.quarks import sign_function
from slhmc_cli.quarks.low_modes import Modes
from slhmc_cli.quarks.solver import LinearSolver
from slhmc_cli.quarks.spinors import apply_gamma5
from slhmc_cli.quarks.zolotarev import sign_fractions, wall_sums
from slhmc_cli.tools import verify

SIZE = (2, 2, 2, 4)
SOURCE = (1, 0, 0, 2)
PION = {"pion": {"source": list(SOURCE)}}
UNEVEN = {"slices": 4, "b": [1.5, 0.9, 0.7, 1.2], "c": [0.5, 0.3, 0.6, 0.1]}
WALL, OVERLAP = {"action": "domain_wall", **UNEVEN}, {"action": "overlap"}


def dense(links, mass, quarks):
    if quarks["action"] == "overlap":
        return s.overlap(links, mass)
    return s.wall(links, mass, 1.4, quarks["b"], quarks["c"])


def loaded(links, **quarks):
    """The operator, and a function that packs an array over [x, y, z, t, spin, colour]."""
    theory = quark_theory(links, **{"mass": 0.1} | quarks)
    (phi,) = theory.pseudofermions()
    phi.operator.load(theory.lattice.pack(links))

    def pack(array):
        phi.assign(array.reshape(*links.shape[:4], 4, -1))
        return phi.field.copy()

    return phi.operator, pack


@pytest.mark.parametrize("colors", [2, 3, 4])
@pytest.mark.parametrize("quarks", [WALL, OVERLAP], ids=["wall", "overlap"])
def test_action_and_pion(quarks, colors):
    links = f.random_field(SIZE, colors, roughness=1.0)
    theory, _ = build(
        f"lattice={{size={list(SIZE)}, colors={colors}}}",
        "md.hasenbusch=[0.4]",
        "gauge.beta=0",
        without=["effective", "train"],
        fermion=quarks | {"mass": 0.1},
    )
    light, heavy = (dense(links, mass, quarks) for mass in (0.1, 0.4))
    ratios = np.linalg.solve(light, heavy), np.linalg.inv(heavy)
    expected = 0.0
    for k, (field, ratio) in enumerate(zip(theory.pseudofermions([0.4]), ratios, strict=True)):
        field.assign(phi := random_spinors(links, k))
        expected += np.linalg.norm(ratio @ phi.ravel()) ** 2
    action, packed = theory.target(theory.spec.md), theory.lattice.pack(links)
    assert action.value(Point(packed)) == pytest.approx(expected, rel=1e-9)
    drawn = action.refreshed_value(Point(packed), np.random.default_rng(0))
    assert action.value(Point(packed)) == pytest.approx(drawn, rel=1e-9)
    assert drawn == pytest.approx(2 * len(light), abs=4 * (2 * len(light)) ** 0.5)
    pion = s.correlator(s.chiral_propagator(light, 0.1), links, SOURCE)
    assert measured(links, PION, mass=0.1, **quarks)["pion"] == pytest.approx(pion, rel=1e-9)


@pytest.mark.parametrize("quarks", [WALL, OVERLAP], ids=["wall", "overlap"])
def test_the_condensate(quarks):
    links = f.random_field(SIZE, 2)
    found = measured(links, {"condensate": {"vectors": 100}}, mass=0.3, **quarks)
    propagator = s.chiral_propagator(dense(links, 0.3, quarks), 0.3) * 2 / np.prod(SIZE)
    real = (propagator + f.dagger(propagator)) / 2
    noise = np.linalg.norm(real - np.diag(real.diagonal())) / 100**0.5
    assert found["chiral_condensate"] == pytest.approx(real.trace().real, abs=3 * noise)
    assert noise < 0.03 * real.trace().real


@pytest.mark.parametrize(
    "wall", [{"b": [1.0] * 4, "c": [0.0] * 4}, {"b": [1.5, 1.1, 0.9, 2.0], "c": [1, 0.6, 0.4, 1.5]}]
)
def test_wall_solves_obey_the_axial_ward_identity(wall):
    """m Σ pion + Σ midpoint = tr G(source, source), which fixes the residual mass's scale."""
    links, mass = f.random_field(SIZE, 2), 0.05
    found = measured(links, PION, action="domain_wall", mass=mass, **wall)
    propagator = s.chiral_propagator(s.wall(links, mass, 1.4, **wall), mass)
    at_source = propagator.diagonal().reshape(*SIZE, -1)[SOURCE].sum().real
    assert sum(found["midpoint"]) == pytest.approx(at_source - mass * sum(found["pion"]), rel=1e-8)
    assert abs(sum(found["midpoint"])) > 1e-3 * at_source


@pytest.mark.parametrize("action", ["domain_wall", "overlap"])
def test_mixed_precision_changes_a_solution_by_no_more_than_the_tolerance(monkeypatch, action):
    links = f.random_field((4, 4, 4, 4), 2)
    quarks, source = Quarks(links, action=action, mass=0.1), random_spinors(links)
    mixed = quarks.solve(source)
    monkeypatch.setattr(LinearSolver, "_suits_single", lambda *_: False)
    assert 0 < np.linalg.norm(quarks.solve(source) - mixed) / np.linalg.norm(mixed) < 1e-9


def test_the_free_field():
    size, mass = (4, 2, 2, 8), 0.1
    links = np.broadcast_to(np.eye(2, dtype=complex), (*size, 4, 2, 2))

    def with_sign(function):
        def of_momentum(kernel):
            values, vectors = np.linalg.eigh(s.GAMMA5 @ (kernel - 1.4 * np.eye(4)))
            sign = (vectors * function(values)[..., None, :]) @ f.dagger(vectors)
            d = (1 + mass) / 2 * np.eye(4) + (1 - mass) / 2 * s.GAMMA5 @ sign
            return (np.linalg.inv(d) - np.eye(4)) / (1 - mass)

        return pytest.approx(2 * s.free_pion(size, of_momentum), rel=1e-9)

    assert measured(links, PION, mass=mass, **OVERLAP)["pion"] == with_sign(np.sign)
    found = measured(links, PION, mass=mass, action="domain_wall", slices=4, b=0.3, c=0.3)
    assert found["pion"] == with_sign(lambda x: 1 - 2 / (1 + ((1 + 0.3 * x) / (1 - 0.3 * x)) ** 4))


@pytest.mark.parametrize("lengths", [(4, 6), (4, 8, 16, 32)])
def test_a_wall_tends_to_the_overlap_operator(lengths):
    links = f.random_field(SIZE, 2)
    exact = np.array(measured(links, PION, mass=0.1, **OVERLAP)["pion"])
    gap = np.abs(np.linalg.eigvalsh(s.on_spin(s.GAMMA5, links) @ s.wilson(links, -1.4))).min()
    for slices in lengths:
        halves = (wall_sums(slices, 1.4, gap) / 2).tolist()
        found = measured(links, PION, mass=0.1, action="domain_wall", b=halves, c=halves)
        error = 4 * np.exp(-(np.pi**2) * slices / np.log(16 * (6.6 / gap) ** 2))
        assert np.abs(found["pion"] / exact - 1).max() < 5 * error + 1e-9
        assert abs(sum(found["midpoint"])) / exact.sum() < error + 1e-9


@given(st.integers(1, 8), st.floats(0.01, 1), st.floats(0.5, 2))
def test_poles_and_slices_are_the_same_function(count, gap, height):
    x = np.geomspace(gap, 8 - height, 500)[:, None]
    (poles, residues), sums = (
        sign_fractions(count, height, gap),
        wall_sums(2 * count + 1, height, gap),
    )
    by_poles = x[:, 0] * (residues[0] + (residues[1:] / (x**2 + poles**2)).sum(axis=1))
    plus, minus = ((1 + sign * sums * x / 2).prod(axis=1) for sign in (1, -1))
    assert by_poles == pytest.approx((plus - minus) / (plus + minus), abs=1e-9)
    bound = 4 * np.exp(-(np.pi**2) * (2 * count + 1) / np.log(16 * ((8 - height) / gap) ** 2))
    assert np.abs(by_poles - 1).max() < 1.5 * bound + 1e-12


@pytest.fixture(scope="module")
def crossing():
    """A field, and a height at which an eigenvalue of H passes through zero."""
    links = f.random_field(SIZE, 2, seed=1, roughness=3)
    values = np.linalg.eigvals(s.wilson(links, 0.0))
    return links, values[np.abs(values.imag) < 1e-9].real.min().item()


def sign_error(links, height, **keys):
    operator, pack = loaded(links, height=height, **OVERLAP, **keys)
    source = random_spinors(links).ravel()
    found = operator.apply(operator.new_vectors(), pack(source), 0.0, 1e-12)
    return np.abs(found - pack(s.overlap(links, 0.0, height) @ source)).max()


@pytest.mark.parametrize(("distance", "modes"), [(1e-9, 8), (-1e-4, 8), (1e-3, 0)])
def test_the_sign_near_a_zero_of_the_kernel(crossing, distance, modes):
    links, height = crossing
    assert sign_error(links, height + distance, modes=modes) < 1e-9


def test_an_eigenvalue_that_the_search_misses_is_not_passed_over(crossing, monkeypatch):
    search = sign_function.lowest_modes

    def blind(kernel, wanted, is_thorough=False):
        none = search(kernel, 0)
        return Modes(none.values, none.vectors, gap=0.8)

    monkeypatch.setattr(sign_function, "lowest_modes", blind)
    monkeypatch.setattr(
        sign_function, "_SMALLEST_GAP", 1e-4
    )  # Functions beyond it are slow to make.
    links, height = crossing
    assert sign_error(links, height + 1e-2) < 1e-9
    with pytest.raises(RunError, match="exceptional configuration"):
        sign_error(links, height + 1e-8)


def test_a_tiny_eigenvalue_that_a_hasty_search_misses_is_searched_again(crossing, monkeypatch):
    search = sign_function.lowest_modes

    def hasty(kernel, wanted, is_thorough=False):
        found = search(kernel, wanted * is_thorough, is_thorough)
        return found if is_thorough else Modes(found.values, found.vectors, gap=0.8)

    monkeypatch.setattr(sign_function, "lowest_modes", hasty)
    links, height = crossing
    assert sign_error(links, height + 1e-9) < 1e-9


def test_a_tiny_eigenvalue_neither_stops_the_force_nor_blows_it_up(crossing):
    links, height = crossing
    forces = []
    for distance in (1e-9, 1e-8):
        operator, pack = loaded(links, height=height + distance, **OVERLAP)
        source, force = pack(random_spinors(links)), operator.lattice.new_links()
        operator.propagate(source, 0.1, 1e-6)
        operator.pull_back(force, source, 1.0, False, False)
        forces.append(force)
    assert np.abs(forces[0] - forces[1]).max() < 0.05 * np.abs(forces[0]).max()


def test_an_eigenvalue_without_a_sign_is_refused(crossing):
    with pytest.raises(RunError, match=r"exceptional configuration.*index"):
        sign_error(*crossing)


def test_ginsparg_wilson_and_gamma5_hermiticity(crossing):
    links, height = crossing
    operator, pack = loaded(links, height=height + 0.01, **OVERLAP)
    left, right = (pack(random_spinors(links, seed)) for seed in range(2))

    def d(field):
        return operator.apply(operator.new_vectors(), field, 0.0, 1e-12)

    def gamma5(field):
        return apply_gamma5(field.copy())

    assert np.abs(gamma5(d(right)) + d(gamma5(right)) - 2 * d(gamma5(d(right)))).max() < 1e-9
    adjoint = operator.dot(gamma5(d(gamma5(left))), right)
    assert operator.dot(left, d(right)) == pytest.approx(adjoint, abs=1e-8)


def test_the_index_is_half_the_trace_of_the_sign(crossing):
    links, height = crossing
    found = []
    for side in (height - 0.02, height + 0.02):
        found.append(measured(links, {"index": {}}, mass=0.1, height=side, **OVERLAP)["index"])
        kernel = s.on_spin(s.GAMMA5, links) @ s.wilson(links, -side)
        assert found[-1] == np.sign(np.linalg.eigvalsh(kernel)).sum() / 2
    assert abs(found[0] - found[1]) == 1


@pytest.mark.parametrize(("first", "second"), [(1, 1), (1, -1), (1, 0)])
def test_the_index_is_the_charge_of_constant_fluxes(first, second):
    links = s.fluxes((4, 4, 4, 4), first, second)
    found = measured(links, {"index": {}}, mass=0.1, **OVERLAP)["index"]
    assert abs(found) == 2 * abs(first * second)
    assert found == round(f.clover_charge(links))


@pytest.mark.parametrize("colors", [2, 3])
@pytest.mark.parametrize(("target", "effective"), [(WALL | {"c": 0}, OVERLAP), (OVERLAP, WALL)])
def test_forces_weights_and_gauge_invariance(target, effective, colors):
    theory, model = build(
        f"lattice={{size={list(SIZE)}, colors={colors}}}",
        "md.hasenbusch=[0.5]",
        fermion=target | {"mass": [0.1, 0.3], "flavors": [2, 2], "layers": [{"weights": [0.05]}]},
        effective=effective | {"scale": 0.9},
    )
    md, rng = theory.spec.md.exact(), np.random.default_rng(0)
    links = theory.lattice.pack(f.random_field(SIZE, colors, roughness=1.5))
    learned = theory.effective(md, model)
    for action, masses in [(theory.target(md), md.hasenbusch), (learned, ())]:
        assert verify.invariance_error(action, theory.pseudofermions(masses), links, rng) < 1e-9
        assert verify.force_error(action, links, rng) < 1e-7
    trained = {name: p for name, p in model.parameters.items() if not p.frozen}
    assert len(trained) == 6
    for name, parameter in trained.items():
        assert verify.weight_error(learned, parameter, links, rng) < 1e-7, name
