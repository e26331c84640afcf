import itertools

import numpy as np
import pytest
from setups import build

from slhmc_cli.workflow import compare
from slhmc_cli.workflow.context import Context


def test_a_machine_that_slows_down_favours_no_chain(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(compare, "work_clock", lambda: next(ticks) ** 2)
    theory, model = build()
    spec, start = theory.spec, theory.lattice.unit_links()
    chains = {
        "hmc": compare._Contender(theory.sampler(spec.md), None, start, 410),
        "trained": compare._Contender(theory.sampler(spec.md, model), spec.effective, start, 410),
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
