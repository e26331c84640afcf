import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from setups import build, slhmc, slhmc_json, write_quenched

from slhmc_cli.assembly.samplers import hybrid_monte_carlo
from slhmc_cli.execution.context import Reporter
from slhmc_cli.spec.schema import LatticeSpec
from slhmc_cli.tools import race
from slhmc_cli.tools.stepping import StepTuner, with_gauge_step_of
from slhmc_cli.tools.verdict import payback, performance, ranking, verdict


def test_a_machine_that_slows_down_favours_no_chain(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(race, "work_clock", lambda: next(ticks) ** 2)
    theory = build()[0]
    update, rng = hybrid_monte_carlo(theory, theory.spec.md), np.random.default_rng(0)
    runners = {
        count: race.Runner(update, theory.lattice.unit_links(), rng, count, [], lambda links: [])
        for count in (410, 205)
    }
    race.race(theory, runners, Reporter())
    first, second = (runner.table()["seconds"] for runner in runners.values())
    assert (len(first), len(second)) == (410, 205)
    assert second.mean() / first.mean() == pytest.approx(1, abs=0.06)  # In a row, it would be 2.5.


@pytest.mark.parametrize(
    "changes",
    [
        {"steps": 2},
        {"integrator": "leapfrog"},
        {"integrator": "omelyan4", "steps": 2},
        {"hasenbusch": (0.8,), "hasenbusch_substeps": 1},
        {"hasenbusch": (0.8,), "hasenbusch_substeps": 2, "steps": 5},
    ],
)
def test_other_steps_of_the_quarks_can_keep_that_of_the_gauge_action(changes):
    theory = build("md.steps=10", "md.gauge_substeps=10")[0]
    md = with_gauge_step_of(theory.spec.md, replace(theory.spec.md, **changes))
    integrator = hybrid_monte_carlo(theory, md).integrator
    assert len(integrator._drifts) == 400


def test_a_setting_that_was_only_lucky_loses_the_play_off(monkeypatch):
    theory = build(without=["fermion", "effective", "train"])[0]

    def run(self, sampler, trials):
        steps = sampler.integrator.scales[0].steps
        return (
            (0.9 if steps == 2 and trials.start == 0 else 0.6 if steps >= 3 else 0.01),
            steps,
            True,
        )

    monkeypatch.setattr(StepTuner, "_run", run)
    fields = [theory.lattice.unit_links()]
    assert StepTuner(theory, theory.spec.md_for("hmc"), None, None, fields, 5).tune().steps == 3


def chain_of(seconds, spread, count=1600):
    rng, ones = np.random.default_rng(0), np.ones(count)
    columns = {
        "trajectory": np.cumsum(ones),
        "accepted": ones,
        "delta_h": 0 * ones,
        "iterations": ones,
    }
    columns |= {
        "seconds": seconds * rng.normal(1, 0.2, count),
        "plaquette": rng.normal(0, spread, count),
    }
    return performance(columns, "plaquette", LatticeSpec((4, 4, 4, 4), 2))


def test_a_rate_carries_the_error_of_the_time():
    rate = chain_of(2, 1)["accepted_per_second"]
    assert rate["error"] / rate["value"] == pytest.approx(0.2 / 40, rel=0.15)


def test_the_ranking_and_the_payback():
    results = {"hmc": chain_of(1, 3), "heatbath": chain_of(0.5, 3), "biased": chain_of(1.5, 1)}
    results["tempered"] = results["hmc"] | {"cost": None}
    results["biased"]["training_seconds"] = 600
    assert results["biased"]["cost"]["value"] == pytest.approx(1.5, rel=0.15)
    assert ranking(results) == ["biased", "heatbath", "hmc"]
    # 200 trajectories take 300 s, and the heatbath needs three times that for their error.
    assert payback(results, "biased") == pytest.approx(200, rel=0.02)
    winner, sentence = verdict(results, "plaquette")
    assert winner == "biased" and "3.00" in sentence and "trusted from TEMPERED" in sentence


@pytest.mark.parametrize("dynamics", ["heatbath", "hmc"])
def test_compare_covers_every_algorithm_and_any_observable(dynamics):
    flow = {"flow": {"times": [0.25], "step": 0.125}}
    settings = [
        f"bias.dynamics={dynamics}",
        "produce={algorithms=['tempered']}",
        "bias.layers=[{}]",
    ]
    path = write_quenched(*settings, "lattice.size=[4, 4, 2, 2]", measure=flow)
    refused = slhmc("compare", path, "--observable", "charge_sqared_t0.25", status=2).stderr
    assert "did you mean charge_squared_t0.25" in refused and not Path("results/a/bias").exists()
    options = ["--trajectories", 100, "--trials", 3, "--observable"]
    result = slhmc_json("compare", path, *options, "energy_t0.25")
    assert result["algorithms"].keys() == {"hmc", "heatbath", "biased", "tempered"}
    costs = [result["algorithms"][name]["cost"]["value"] for name in result["ranking"]]
    assert costs == sorted(costs) and result["algorithms"]["biased"]["training_seconds"] > 0
    assert result["algorithms"]["hmc"]["settings"]["length"] in (0.5, 1, 2, 4, 6, 8)
    Path("tuned.toml").write_text(path.read_text() + result["run_file"])
    assert slhmc_json("check", "tuned.toml")["passed"]
    assert "No verdict" in slhmc("compare", path, *options, "charge_squared_t0.25").stdout


def test_compare_prints_settings_that_run(finished):
    result = slhmc_json("compare", "--trajectories", 200, "--trials", 5)
    for entry in result["algorithms"].values():
        rate = 1 / (2 * entry["tau_int"]["value"] * entry["seconds"]["value"])
        assert entry["samples_per_second"]["value"] == pytest.approx(rate)
    assert list(result["algorithms"]) == ["hmc", "untrained", "trained"]
    Path("tuned.toml").write_text(Path("small.toml").read_text() + result["run_file"])
    assert slhmc_json("check", "tuned.toml")["passed"]


def test_a_chain_that_is_too_short_has_no_rank_and_leaves_the_verdict_open():
    short = chain_of(0.1, 1, count=40)
    assert short["cost"] is None and not short["tau_int"]["reliable"]
    for results in ({"hmc": short, "trained": short}, {"hmc": chain_of(1, 1), "trained": short}):
        assert "trained" not in ranking(results)
        winner, sentence = verdict(results, "plaquette")
        assert winner is None and sentence.startswith("No verdict")
