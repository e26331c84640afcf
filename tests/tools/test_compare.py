import itertools
from pathlib import Path

import numpy as np
import pytest
from setups import build, slhmc_json

from slhmc_cli.assembly.samplers import hybrid_monte_carlo
from slhmc_cli.execution.context import Context
from slhmc_cli.tools import compare


def test_a_machine_that_slows_down_favours_no_chain(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(compare, "work_clock", lambda: next(ticks) ** 2)
    theory, model = build()
    spec, start = theory.spec, theory.lattice.unit_links()
    chains = {
        "hmc": compare._Contender(hybrid_monte_carlo(theory, spec.md), None, start, 410),
        "trained": compare._Contender(
            hybrid_monte_carlo(theory, spec.md, model), spec.effective, start, 410
        ),
    }
    compare._race(theory, model, chains, Context())
    assert [len(chain.rows) for chain in chains.values()] == [410, 410]
    first, second = (np.mean(chain.rows, axis=0)[2] for chain in chains.values())
    assert second / first == pytest.approx(1, abs=0.06)  # One after the other, it would be 3.


def test_a_rate_carries_the_error_of_the_time():
    rng = np.random.default_rng(0)
    rows = [(True, 10, 2 + rng.normal(0, 0.4), rng.normal()) for _ in range(1600)]
    rate = compare._summary(rows)["accepted_per_second"]
    assert rate["error"] / rate["value"] == pytest.approx(0.2 / 40, rel=0.15)


def test_compare_prints_settings_that_run(finished):
    result = slhmc_json("compare", "--trajectories", 200, "--trials", 5)
    for entry in result["algorithms"].values():
        rate = 1 / (2 * entry["tau_int"]["value"] * entry["seconds"]["value"])
        assert entry["samples_per_second"]["value"] == pytest.approx(rate)
    assert list(result["algorithms"]) == ["hmc", "untrained", "trained"]
    Path("tuned.toml").write_text(Path("small.toml").read_text() + result["run_file"])
    assert slhmc_json("check", "tuned.toml")["passed"]
