"""A replayed trajectory is the directly computed one, bit for bit."""

from functools import partial

import formulas as f
import numpy as np
import pytest
from setups import PAPER_LOOPS, build
from slhmc_cli.backend.compiler.tape import Tape

from slhmc_cli.assembly.samplers import hybrid_monte_carlo
from slhmc_cli.errors import RunError
from slhmc_cli.quarks.solver import Solver

STOUT = {"loops": [*PAPER_LOOPS, "rectangle"], "weights": [0.03, 0.01, -0.02, 0.004]}
LAYERS = {
    "stout": STOUT,
    "polyakov first": {"loops": ["polyakov_t", "plaquette"], "weights": [0.01, 0.02]},
    "by direction": STOUT | {"sharing": "direction"},
    "flow": {"type": "flow", "weights": [1.0], "time": 0.05, "steps": 2},
    "ape": {"type": "ape", "weights": [1, 0.03]},
    "hex": {"type": "hex", "weights": [0.3, 0.2, 0.1]},
}
CASES = {
    name: {"effective": {"layers": [layer] * 2, "gauge_layers": [layer]}}
    for name, layer in LAYERS.items()
} | {
    "poles": {"effective": {"extra_masses": [1.5, 0.7], "extra_scales": [0.4, -0.3]}},
    "2+1": {"fermion": {"mass": [0.2, 0.5], "flavors": [2, 1]}, "effective": {}},
    "hasenbusch": {"md": {"hasenbusch": [0.7, 1.2], "hasenbusch_substeps": 2, "steps": 5}},
    "iwasaki": {"gauge": {"beta": 1.0, "rectangle": "iwasaki"}},
}
SIZE = (4, 4, 4, 4)


def trajectories(case, learned):
    theory, model = build(f"lattice.size={list(SIZE)}", "train.scale=true", **case)
    sampler, rng = (
        hybrid_monte_carlo(theory, theory.spec.md, model if learned else None),
        np.random.default_rng(0),
    )
    links, found = theory.lattice.pack(f.random_field(SIZE, 2)), []
    for _ in range(2):
        found += [sampler.propose(links, rng), sampler.proposed_links.tobytes(), theory.iterations]
        for parameter in model.parameters.values():
            parameter.values *= 1.01
    return found


def without_replay(monkeypatch):
    monkeypatch.setattr(Tape, "repeater", lambda _, *call: partial(*call))


@pytest.mark.parametrize("name", CASES)
def test_replay_changes_nothing(monkeypatch, name):
    replayed = trajectories(CASES[name], name != "hasenbusch")
    without_replay(monkeypatch)
    assert trajectories(CASES[name], name != "hasenbusch") == replayed


def fail_at(monkeypatch, residual, *solves):
    """Make the chosen solves report this residual. The check is what a replay repeats."""
    converged, counts = Solver._converged, []

    def failing(solver, tolerance):
        counts.append(solver.iterations)
        if solver.iterations in [sorted(set(counts))[k] for k in solves if k < len(set(counts))]:
            solver._report[1] = residual
        return converged(solver, tolerance)

    monkeypatch.setattr(Solver, "_converged", failing)


def test_a_failed_solve_in_a_replay_falls_back_to_double_precision(monkeypatch):
    undisturbed = trajectories({}, False)
    with monkeypatch.context() as patch:
        fail_at(patch, 1.0, 5)
        replayed = trajectories({}, False)
    without_replay(monkeypatch)
    fail_at(monkeypatch, 1.0, 5)
    assert trajectories({}, False) == replayed
    assert replayed[2] > undisturbed[2]
    assert replayed[0].delta_h == pytest.approx(undisturbed[0].delta_h, abs=1e-7)


def test_solves_that_keep_failing_in_a_replay_are_an_error(monkeypatch):
    fail_at(monkeypatch, 1.0, 5, 6)
    with pytest.raises(RunError, match="did not converge"):
        trajectories({}, False)


def test_a_repeater_runs_its_python_once_while_conditions_hold():
    tape, answers, runs = Tape(), iter([True, True, False, False, True, True]), []
    repeat = tape.repeater(lambda: runs.append(tape.holds(next, answers)))
    for _ in range(5):
        repeat()
    assert runs == [True, False, True]
