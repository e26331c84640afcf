"""What large lattices do to save memory, on small ones that are told to do the same."""

import formulas as f
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from setups import PAPER_LOOPS, build

from slhmc_cli.actions.action import Point
from slhmc_cli.assembly.samplers import hybrid_monte_carlo
from slhmc_cli.backend.kernels.rounding import round_field
from slhmc_cli.backend.kernels.stencil import multiply, multiply_adjoint
from slhmc_cli.backend.layout import lattice as lattice_module
from slhmc_cli.backend.layout.single_lattice import SingleLattice
from slhmc_cli.network.weights import slopes_for
from slhmc_cli.spec import memory

SIZE = 4, 4, 4, 4
LAYERS = [
    {"loops": PAPER_LOOPS, "weights": [0.1, 0.02, -0.03]},
    {"type": "flow", "integrator": "euler", "steps": 2, "weights": [0.1]},
]


@pytest.fixture
def is_large(monkeypatch):
    monkeypatch.setattr(lattice_module, "LARGE_BYTES", 0)


def loaded(colors, seed=0, action="staggered"):
    theory, _ = build(f"fermion.action={action}", lattice={"size": list(SIZE), "colors": colors})
    solver, source = theory.fermions.solver, theory.lattice.new_vectors()
    solver.operator.load(theory.lattice.pack(f.random_field(SIZE, colors, seed)))
    source[:] = np.random.default_rng(seed).normal(size=source.shape)
    return solver, source


def test_the_estimate_knows_which_lattices_are_lean():
    assert memory.LEAN_BYTES == lattice_module.LEAN_FACTOR * lattice_module.LARGE_BYTES


@pytest.mark.parametrize("colors", [2, 3])
@pytest.mark.parametrize("keys", [[], ["md.precision=single", "md.tolerance=1e-6"]])
def test_trajectories_and_gradients_are_those_of_a_small_lattice(monkeypatch, colors, keys):
    def outcome():
        theory, model = build(
            *keys,
            lattice={"size": list(SIZE), "colors": colors},
            fermion={"mass": 0.4, "layers": [{"weights": [0.1]}]},
            effective={"mass": 0.5, "layers": LAYERS},
        )
        lattice, md, rng = theory.lattice, theory.spec.md, np.random.default_rng(0)
        links, found = lattice.pack(f.random_field(SIZE, colors)), []
        for sampler in (hybrid_monte_carlo(theory, md), hybrid_monte_carlo(theory, md, model)):
            for _ in range(2):
                found.append(sampler.propose(links, rng).delta_h)
                np.copyto(links, sampler.proposed_links)
        slopes = slopes_for(model.network.parameters().values())
        theory.effective(md, model).gradient(Point(links), lattice.new_links(), slopes)
        with lattice.shard(links).own_rows() as rows:
            return np.concatenate([found, *map(np.ravel, slopes.values()), rows.ravel()])

    small = outcome()
    monkeypatch.setattr(lattice_module, "LARGE_BYTES", 0)
    assert outcome() == pytest.approx(small, abs=3e-3 if keys else 1e-6)


@pytest.mark.parametrize(
    ("colors", "action"), [(2, "staggered"), (3, "staggered"), (2, "asqtad"), (3, "hisq")]
)
def test_packed_links_are_the_operator_to_16_bits_and_keep_its_adjoint(is_large, colors, action):
    solver, source = loaded(colors, action=action)
    packed, single = solver.operator.rounded(True), SingleLattice(solver.lattice)
    left, right, out = (single.new_vectors() for _ in range(3))
    round_field(single, right, source)
    round_field(single, left, solver.image(source))
    multiply(packed.stencil)(single, out, right, *packed.fields)
    assert (
        1e-6
        < np.linalg.norm(out - left) / np.linalg.norm(left)
        < (3e-5 if action == "staggered" else 1e-4)
    )
    left[:] = np.random.default_rng(1).normal(size=left.shape)
    forward, scale = np.vdot(left.astype(float), out), float(np.linalg.norm(out))
    multiply_adjoint(packed.stencil)(single, out, left, *packed.fields)
    assert np.vdot(out.astype(float), right) == pytest.approx(forward, abs=5e-7 * scale)


@pytest.mark.parametrize("keys", [[], ["md.precision=single", "md.tolerance=1e-6"]])
def test_each_hisq_species_has_its_own_packed_links(monkeypatch, keys):
    quarks = {"action": "hisq", "mass": [0.2, 0.9], "flavors": [4, 4], "naik_epsilon": [0, -0.3]}

    def violations():
        lattice = {"size": list(SIZE), "colors": 2}
        theory, _ = build(*keys, without=["effective", "train"], lattice=lattice, fermion=quarks)
        sampler, rng = hybrid_monte_carlo(theory, theory.spec.md), np.random.default_rng(0)
        fields = (theory.lattice.pack(f.random_field(SIZE, 2, seed)) for seed in (0, 1))
        return [sampler.propose(links, rng).delta_h for links in fields], theory.iterations

    small, iterations = violations()
    monkeypatch.setattr(lattice_module, "LARGE_BYTES", 0)
    large, more = violations()
    assert large == pytest.approx(small, abs=3e-3 if keys else 1e-6) and more < 1.2 * iterations


@pytest.mark.parametrize("action", ["staggered", "asqtad"])
@settings(max_examples=15)
@given(st.integers(0, 99), st.floats(-2, 0), st.floats(-11, -8), st.booleans())
def test_solves_in_less_precision_reach_their_tolerance(
    action, seed, log_mass, log_tolerance, is_rooted
):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lattice_module, "LARGE_BYTES", 0)
        (solver, source), tolerance = loaded(2, seed, action), 10**log_tolerance
        shifts = 100**log_mass + np.array([0, 1e-3, 0.1, 30][: 4 if is_rooted else 1])
        before = solver.effort.iterations
        solver.solve(source, shifts, 1.1e-8)  # Just too loose for mixed precision.
        usual = (solver.effort.iterations - before) * log_tolerance / -8
        before = solver.effort.iterations
        solutions = solver.solve(source, shifts, tolerance)
    assert solver.effort.iterations - before < 1.3 * usual, "it fell back on double precision"
    for shift, x in zip(shifts, solutions, strict=True):
        residual = source - shift * x - solver.adjoint_image(solver.image(x))
        assert np.linalg.norm(residual) < 1.02 * tolerance * np.linalg.norm(source)
