"""Work that the ends of trajectories share is done once, and no shortcut skips anyone's Python."""

from collections import Counter

import formulas as f
import numpy as np
import pytest
from setups import PAPER_LOOPS, build

from slhmc_cli.actions.action import Point
from slhmc_cli.actions.gauge import GaugeAction
from slhmc_cli.assembly.samplers import hybrid_monte_carlo
from slhmc_cli.backend.layout import lattice as lattice_module
from slhmc_cli.errors import RunError
from slhmc_cli.network.stout import Stout
from slhmc_cli.network.weights import Parameter
from slhmc_cli.quarks.solver import Solver
from slhmc_cli.sampling.hmc import HybridMonteCarlo
from slhmc_cli.sampling.integrator import Integrator, TimeScale

SIZE = 4, 4, 4, 4
STOUT = {"loops": [*PAPER_LOOPS, "rectangle"], "weights": [0.03, 0.01, -0.02, 0.004]}
LAYERS = {
    "stout": STOUT,
    "polyakov first": {"loops": ["polyakov_t", "plaquette"], "weights": [0.01, 0.02]},
    "by direction": STOUT | {"sharing": "direction"},
    "flow": {"type": "flow", "weights": [1.0], "time": 0.05, "steps": 2},
    "ape": {"type": "ape", "weights": [1, 0.03]},
    "hex": {"type": "hex", "weights": [0.3, 0.2, 0.1]},
    "lcnn": {"type": "lcnn", "channels": [2], "weights": {"exp": 0.1}},
}


def tables(layer):
    return {
        "lattice": {"size": list(SIZE), "colors": 2},
        "fermion": {"mass": 0.4, "layers": [{"weights": [0.1]}]},
        "effective": {"layers": [layer]},
    }


@pytest.mark.parametrize(("large_bytes", "smearings"), [(2**40, [9, 8, 9]), (0, [9, 9, 9])])
def test_a_trajectory_smears_each_field_once(monkeypatch, large_bytes, smearings):
    calls = Counter()

    def count(kind, name):
        plain = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *given: calls.update([name]) or plain(*given))

    count(Stout, "forward")
    count(GaugeAction, "gradient")
    monkeypatch.setattr(lattice_module, "LARGE_BYTES", large_bytes)
    theory, _ = build(**tables(STOUT))
    sampler, found = hybrid_monte_carlo(theory, theory.spec.md), []
    links, rng = theory.lattice.pack(f.random_field(SIZE, 2)), np.random.default_rng(0)
    for is_accepted in (True, False, True):
        sampler.propose(links, rng)
        found.append((calls.pop("forward"), calls.pop("gradient")))
        if is_accepted:
            np.copyto(links, sampler.proposed_links)
    # Four Omelyan steps have nine forces of the quarks, and 17 of the gauge action.
    assert found == list(zip(smearings, [17, 16, 17], strict=True))


@pytest.mark.parametrize("keys", [[], ["md.precision=single", "md.tolerance=1e-5"]])
@pytest.mark.parametrize("name", [None, *LAYERS])
def test_a_chain_is_the_same_as_one_that_starts_afresh_at_every_trajectory(keys, name):
    def built():
        theory, model = build(
            *keys, "md.steps=3", "train.beta=true", **tables(LAYERS[name or "stout"])
        )
        return theory, model, hybrid_monte_carlo(theory, theory.spec.md, model if name else None)

    (theory, model, sampler), rng = built(), np.random.default_rng(0)
    lattice = theory.lattice
    links, other = (lattice.pack(f.random_field(SIZE, 2, seed)) for seed in range(2))

    def change_weights():
        for parameter in model.network.parameters().values():
            parameter.values *= 0.9

    def use_all_working_memory():
        with lattice.borrow(*[1] * 9) as fields:
            for field in fields:
                field.fill(np.nan)

    disturbances = [
        lambda: None,
        lambda: model.beta.values.fill(2.2),
        change_weights,
        lambda: theory.fermions.smearing.plan(lattice).forward(other),
        use_all_working_memory,
        lambda: np.copyto(links, other),
    ]
    for disturb in [*disturbances, lambda: None]:
        _, fresh_model, fresh = built()
        fresh_model.assign(model.current_spec())
        seed = rng.integers(1000)
        proposals = [s.propose(links, np.random.default_rng(seed)) for s in (sampler, fresh)]
        assert proposals[0] == proposals[1] and np.isfinite(proposals[0].delta_h)
        np.copyto(links, sampler.proposed_links)
        disturb()


def test_a_subclass_that_works_in_numpy_is_followed():
    class Halved(GaugeAction):
        def value(self, point):
            return super().value(point) / 2

        def gradient(self, point, out):
            super().gradient(point, out)
            out /= 2

    lattice = build(**tables(STOUT))[0].lattice
    links, found = lattice.pack(f.random_field(SIZE, 2)), []
    for kind, beta in [(Halved, 4.6), (GaugeAction, 2.3)]:
        action = kind(lattice, Parameter(["beta"], [beta]))
        sampler = HybridMonteCarlo(action, Integrator("omelyan", [TimeScale(action, 20)], 1.0))
        found.append(sampler.propose(links, np.random.default_rng(0)).delta_h)
    assert abs(found[0]) < 0.1 and found[0] == pytest.approx(found[1], abs=1e-9)


def test_a_point_smears_again_when_another_has_used_the_network():
    theory = build(**tables(STOUT))[0]
    plan = theory.fermions.smearing.plan(theory.lattice)
    first, second = (Point(theory.lattice.pack(f.random_field(SIZE, 2, seed))) for seed in range(2))
    expected = first.through(plan).links.copy()
    assert first.through(plan) is first.through(plan)
    assert not np.array_equal(second.through(plan).links, expected)
    assert np.array_equal(first.through(plan).links, expected)


def trajectory_with_failing_solves(monkeypatch, *failing):
    converged, count = Solver._converged, iter(range(10**6))

    def failing_at_times(solver, *arguments):
        if next(count) in failing:
            solver._report[1] = 1.0
        return converged(solver, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Solver, "_converged", failing_at_times)
        theory = build(f"lattice.size={list(SIZE)}")[0]
        links, sampler = (
            theory.lattice.pack(f.random_field(SIZE, 2)),
            hybrid_monte_carlo(theory, theory.spec.md),
        )
        return sampler.propose(links, np.random.default_rng(0)).delta_h, theory.iterations


def test_a_failed_solve_in_mixed_precision_falls_back_to_double(monkeypatch):
    plain, disturbed = (trajectory_with_failing_solves(monkeypatch, *at) for at in ([], [5]))
    assert disturbed[1] > plain[1] and disturbed[0] == pytest.approx(plain[0], abs=1e-7)
    with pytest.raises(RunError, match="did not converge"):
        trajectory_with_failing_solves(monkeypatch, 5, 6)
