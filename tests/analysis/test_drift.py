"""Drifts are found where they were put, and not elsewhere."""

import numpy as np
import pytest

from slhmc_cli.analysis.drift import describe_thermalization, judge_drift, settling
from slhmc_cli.analysis.ensemble import Ensemble


def noise(count, tau, rng):
    memory, series = np.exp(-1 / tau), rng.normal(size=count)
    for k in range(1, count):
        series[k] = memory * series[k - 1] + (1 - memory**2) ** 0.5 * series[k]
    return series


@pytest.mark.parametrize(("count", "tau"), [(30, 1), (100, 4), (1000, 10)])
def test_a_chain_in_equilibrium_is_seldom_said_to_drift(count, tau):
    rng = np.random.default_rng(1)
    assert np.mean([settling([noise(count, tau, rng)]) != 0 for _ in range(200)]) <= 0.03


def test_the_advice_outlasts_a_transient_and_then_is_content():
    rng, times = np.random.default_rng(2), np.arange(1, 2001)
    streams = [noise(2000, 3, rng) + 8 * np.exp(-times / 60) for _ in range(4)]

    def judged(discard):
        ensemble = Ensemble()
        for index, series in enumerate(streams):
            ensemble.add_rows(index, {"trajectory": times[discard:], "plaquette": series[discard:]})
        judge_drift(ensemble, discard)
        return ensemble

    first = judged(10)
    assert 180 < (advised := first.suggested_discard) < 800
    assert first.doubts.marks("pion_t1")["doubts"] == ["drift"]
    assert f"produce.discard={advised}" in first.doubts.warnings()[0]
    assert judged(advised).suggested_discard == advised and not judged(advised).doubts.warnings()


def test_thermalization_says_whether_it_still_drifts():
    rng, times = np.random.default_rng(3), np.arange(200)
    rest = 0.001 * noise(200, 2, rng)
    message, warning = describe_thermalization({"plaquette": rest - 0.5 * np.exp(-times / 5)})
    assert "shows no drift" in message and not warning
    message, warning = describe_thermalization({"plaquette": rest - 0.5 * np.exp(-times / 60)})
    assert "still drifting" in warning and not message
