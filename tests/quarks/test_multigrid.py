"""The solvers of the Wilson operator itself, against NumPy, and the choice between them."""

import json
from pathlib import Path

import formulas as f
import numpy as np
import pytest
import spin_formulas as s
from hypothesis import given
from hypothesis import strategies as st
from setups import attempts_under, build, document, numbers_in, random_spinors, write_run

from slhmc_cli.actions.action import Point
from slhmc_cli.api import Run, write_gauge
from slhmc_cli.assembly.samplers import hybrid_monte_carlo
from slhmc_cli.backend.layout.aggregates import aggregate_extents
from slhmc_cli.errors import InputError, RunError
from slhmc_cli.quarks import multigrid, wilson_solver
from slhmc_cli.quarks.columns import Columns
from slhmc_cli.sampling.reversibility import reversibility_error, reversibility_limit
from slhmc_cli.spec import solver_rules
from slhmc_cli.spec.runfile import parse_run

# The smallest lattice with aggregates at both vector widths.
SIZE = 8, 8, 8, 4
# On fields so rough, the critical mass is near −0.12, or −0.1 with a clover term.
ROUGHNESS, LIGHT = 0.3, -0.08
SINGLE = "md.precision='single'", "md.tolerance=1e-5"


def theory_of(solver, *keys, size=SIZE, colors=2, threads=1, **quarks):
    lattice = {"size": list(size), "colors": colors}
    quarks = {"action": "wilson", "boundary": ["periodic"] * 4} | quarks
    tables = {"lattice": lattice, "fermion": quarks, "threads": threads}
    return build(f"md.solver='{solver}'", *keys, without=["effective", "train"], **tables)[0]


def solved(theory, links, sources):
    lattice, solver = theory.lattice, theory.fermions.solver
    solver.operator.load(lattice.pack(links))
    columns = [lattice.to_lanes(own.reshape(lattice.volume, -1).view(float)) for own in sources]
    Columns(solver).solve(columns, solver.operator.mass, columns)
    return np.array([lattice.from_lanes(own).view(complex) for own in columns]).reshape(
        sources.shape
    )


def solve_and_check(theory, links, count=1):
    """Returns the solutions, and the iterations for each."""
    sources, quarks = (
        np.array([random_spinors(links, k) for k in range(count)]),
        theory.spec.fermion,
    )
    before, solutions = theory.iterations, solved(theory, links, sources)
    for source, solution in zip(sources, solutions, strict=True):
        rest = source - s.apply_wilson(links, solution, quarks.mass[0], quarks.csw, quarks.signs)
        assert np.linalg.norm(rest) < 1.5e-11 * np.linalg.norm(source)
    return solutions, (theory.iterations - before) / count


@pytest.fixture
def may_choose(monkeypatch):
    """As on a lattice whose aggregates are large, and so cost little."""
    monkeypatch.setattr(wilson_solver, "BATCHED_VOLUME", 0)
    monkeypatch.setattr(wilson_solver, "WORTHWHILE_VOLUME", 0)
    monkeypatch.setattr(multigrid, "_COARSE_WORK", 0.01)


def test_the_formula_on_fields_is_the_dense_one():
    links = f.random_field((4, 2, 2, 4), 2)
    found = s.apply_wilson(links, field := random_spinors(links), 0.1, 1.3)
    assert found.ravel() == pytest.approx(s.wilson(links, 0.1, 1.3) @ field.ravel(), abs=1e-12)


@given(st.tuples(*[st.integers(1, 32).map(lambda half: 2 * half)] * 4))
def test_aggregates_tile_each_half_of_the_lattice_and_keep_its_parity(size):
    for extent, own in zip(size, aggregate_extents(size), strict=True):
        assert extent // 2 % own == 0 and extent // 2 // own % 2 == extent // 2 % 2


@pytest.mark.parametrize(("colors", "csw", "count"), [(2, 0, 1), (2, 1.0, 9), (3, 1.0, 12)])
def test_each_solver_reaches_the_true_residual_and_multigrid_in_few_cycles(colors, csw, count):
    links, iterations = f.random_field(SIZE, colors, 0, ROUGHNESS), {}
    for solver in ("multigrid", "bicgstab", "cg"):
        theory = theory_of(solver, colors=colors, mass=LIGHT, csw=csw)
        iterations[solver] = solve_and_check(theory, links, count)[1]
    assert 8 * iterations.pop("multigrid") < min(iterations.values())


def test_the_subspace_is_what_keeps_the_cycles_few(monkeypatch):
    links = f.random_field(SIZE, 2, 0, ROUGHNESS)
    adapted = solve_and_check(theory_of("multigrid", mass=LIGHT), links)[1]
    monkeypatch.setattr(multigrid, "_FIRST_ROUNDS", 0)
    monkeypatch.setattr(multigrid, "_PASSES", 0)
    assert solve_and_check(theory_of("multigrid", mass=LIGHT), links)[1] > 1.5 * adapted


@pytest.mark.parametrize("solver", ["multigrid", "bicgstab"])
@pytest.mark.parametrize(
    ("roughness", "mass"), [(0, 0.01), (ROUGHNESS, 50), (ROUGHNESS, -1.0), (3, -1.5)]
)
def test_free_and_hot_fields_and_any_mass_are_solved_for(solver, roughness, mass):
    """Beyond the critical mass both methods stall, and conjugate gradient takes over."""
    solve_and_check(theory_of(solver, mass=mass), f.random_field(SIZE, 2, 0, roughness))


def test_the_sources_of_a_batch_may_be_of_any_size_or_nothing():
    links, theory = f.random_field(SIZE, 2, 0, ROUGHNESS), theory_of("multigrid", mass=LIGHT)
    factors = np.array([1, 0, 1e60, 1e-60, 1j, 0, -1, 3]).reshape(-1, *[1] * 6)
    found = solved(theory, links, factors * random_spinors(links))
    for solution, factor in zip(found, factors.ravel(), strict=True):
        assert np.abs(solution - factor * found[0]).max() <= 1e-8 * abs(factor)


@pytest.mark.parametrize("solver", ["multigrid", "bicgstab", "cg"])
def test_an_exceptional_configuration_is_named(solver):
    """A gauge transform of the free periodic field has zero modes."""
    unit, turns = f.random_field(SIZE, 2, 0, 0), f.random_field(SIZE, 2, 1, 3)[..., 0, :, :]
    theory = theory_of(solver, "md.max_iterations=2000", mass=0.0)
    with pytest.raises(RunError, match=r"Wilson quarks.*exceptional configuration"):
        solve_and_check(theory, f.gauge_transform(unit, turns))


def test_threads_change_no_bit():
    links = f.random_field(SIZE, 2, 0, ROUGHNESS)
    one, two = (
        solve_and_check(theory_of("multigrid", threads=n, mass=LIGHT, csw=1.0), links, 9)[0]
        for n in (1, 2)
    )
    assert np.array_equal(one, two)


@pytest.mark.parametrize(
    ("mass", "in_time", "winner"),
    [(0.5, "periodic", "bicgstab"), (LIGHT, "periodic", "multigrid"), (-0.4, "antiperiodic", "cg")],
)
def test_the_choice_costs_little_more_than_the_best_method(may_choose, mass, in_time, winner):
    links, work = f.random_field(SIZE, 2, 0, ROUGHNESS), {}
    for solver in ("auto", "multigrid", "bicgstab", "cg"):
        theory = theory_of(solver, mass=mass, boundary=["periodic"] * 3 + [in_time])
        solve_and_check(theory, links, 16)
        work[solver] = theory.effort.work
    chosen, best = work.pop("auto"), work.pop(winner)
    assert best < chosen < 1.2 * best < min(work.values())


def test_without_multigrid_a_stalling_bicgstab_gives_way_too():
    links, work = f.random_field((4, 4, 4, 4), 2, 0, ROUGHNESS), {}
    for solver in ("auto", "bicgstab", "cg"):
        solve_and_check(theory := theory_of(solver, size=[4] * 4, mass=-0.3), links, 8)
        work[solver] = theory.effort.work
    assert work["auto"] < 1.3 * work["cg"] < work["bicgstab"] / 2


def sampler_of(solver, *keys, length=0.2):
    md = "md.steps=2", f"md.length={length}", "md.hasenbusch=[0.3]", "gauge.beta=5"
    theory = theory_of(solver, *md, *keys, mass=LIGHT, csw=1.0)
    links = theory.lattice.pack(f.random_field(SIZE, 2, 0, ROUGHNESS))
    return hybrid_monte_carlo(theory, theory.spec.md), links, theory


@pytest.mark.parametrize(("keys", "error"), [((), 1e-5), (SINGLE, 2e-2)])
def test_a_trajectory_is_that_of_conjugate_gradient_and_finds_its_way_back(keys, error):
    found = {}
    for solver in ("cg", "multigrid"):
        sampler, links, theory = sampler_of(solver, *keys)
        found[solver] = sampler.propose(links, np.random.default_rng(0)).delta_h, theory.iterations
    assert found["multigrid"][0] == pytest.approx(found["cg"][0], abs=error)
    assert found["multigrid"][1] < found["cg"][1] / 2
    limit = reversibility_limit(theory.spec.md.tolerance, bool(keys))
    assert reversibility_error(sampler.integrator, links, np.random.default_rng(1)) < limit


@pytest.fixture
def too_hopeful(may_choose, monkeypatch):
    """Multigrid is then tried on every system."""
    monkeypatch.setattr(multigrid, "_CYCLES_A_DIGIT", 0.01)
    monkeypatch.setattr(multigrid, "_BUILD_WORK", 0.0)


def test_a_heavy_factor_stays_with_conjugate_gradient_whatever_multigrid_promises(too_hopeful):
    sampler, links, theory = sampler_of("auto", "md.hasenbusch_substeps=2")
    delta_h = sampler.propose(links, np.random.default_rng(0)).delta_h
    forces = {key.split()[2]: own for key, own in theory.effort.choices.items() if "force" in key}
    assert forces == {"0": True, "0.09": False}
    sampler, links, _ = sampler_of("cg", "md.hasenbusch_substeps=2")
    plain = sampler.propose(links, np.random.default_rng(0)).delta_h
    assert delta_h == pytest.approx(plain, abs=1e-5)


def test_links_that_are_no_numbers_give_an_action_that_is_none():
    _, links, theory = sampler_of("multigrid")
    action = theory.target(theory.spec.md)
    action.refresh(Point(links), np.random.default_rng(0))
    links[3] = np.nan
    assert np.isnan(action.value(Point(links)))


def test_a_resumed_run_keeps_to_its_choices(too_hopeful, monkeypatch):
    """A chain decides at its second trajectory, and must not do so again at its third."""
    write_gauge("start.npy", f.random_field(SIZE, 2, 0, ROUGHNESS))
    tables = {
        "lattice": {"size": list(SIZE), "colors": 2},
        "fermion": {"action": "wilson", "mass": LIGHT, "csw": 1.0, "boundary": ["periodic"] * 4},
        "md": {"steps": 2, "length": 0.02, "hasenbusch": [0.5]},
        "thermalize": {"start": "start.npy", "trajectories": 3},
    }
    path = write_run(Path("a.toml"), without=["effective", "train"], **tables)
    Run(path, "whole", threads=1).thermalize()
    with np.load("whole/thermalize/checkpoint.npz") as stored:
        assert set(json.loads(stored["solvers"].tobytes()).values()) == {False, True}
    assert attempts_under("kill", Run(path, "cut", threads=1).thermalize, monkeypatch) > 2
    assert numbers_in("cut") == numbers_in("whole")


def test_what_a_method_cannot_do_is_refused_by_name():
    with pytest.raises(InputError, match=r'"multigrid" is only for Wilson quarks'):
        parse_run(document("md.solver='multigrid'"))
    with pytest.raises(InputError, match=r'"multigrid" needs a larger lattice'):
        solve_and_check(theory_of("multigrid", size=[4] * 4, mass=0.1), f.random_field([4] * 4, 2))


def test_the_estimate_of_memory_knows_where_multigrid_may_be_chosen():
    assert solver_rules.BATCHED_VOLUME == wilson_solver.BATCHED_VOLUME
