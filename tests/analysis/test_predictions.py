"""The corrected mean of a biased prediction, on processes whose truth is known."""

import numpy as np
import pytest

from slhmc_cli.analysis.ensemble import Ensemble
from slhmc_cli.analysis.summary import summarize_fields
from slhmc_cli.spec.schema import LatticeSpec


def process(rng, count, memory):
    x = rng.normal(size=count + 200) * (1 - memory**2) ** 0.5
    return np.convolve(x, memory ** np.arange(200), "valid")[:count]


def summary_of(streams, every, jackknife=False):
    ensemble = Ensemble()
    for index, columns in enumerate(streams):
        numbers = np.arange(len(columns["y"])) + 4.0
        measured = np.where(numbers % every, np.nan, columns["y"])
        ensemble.add_rows(index, columns | {"trajectory": numbers, "y": measured})
    summary = summarize_fields(ensemble, LatticeSpec((4,) * 4, 2), jackknife, None)
    return summary["ensembles"]["fields"]["observables"], " ".join(summary["warnings"])


@pytest.mark.parametrize("jackknife", [False, True])
@pytest.mark.parametrize("tilt", [0.0, 0.6])
@pytest.mark.parametrize(("memory", "slow_miss"), [(0.0, 0.0), (0.3, 0.97), (0.9, 0.0)])
def test_its_errors_cover_the_truth(jackknife, tilt, memory, slow_miss):
    """Weights exp(tilt · x) move the mean of a unit normal x to the tilt."""
    pulls = []
    for seed in range(150):
        rng, streams = np.random.default_rng(seed), []
        for count in (12_003, 6000):
            x, miss = process(rng, count, memory), process(rng, count, slow_miss)
            streams.append({"y": x, "predicted_y": 5 + 0.8 * x + 0.3 * miss})
            streams[-1] |= {"log_weight": 700 + tilt * x} if tilt else {}
        entry = summary_of(streams, 10, jackknife)[0]["corrected_y"]
        pulls.append((entry["value"] - tilt) / entry["error"])
    assert abs(np.mean(pulls)) < 0.25 and np.std(pulls) == pytest.approx(1, abs=0.17)


def test_the_formula_and_the_saving():
    rng = np.random.default_rng(0)
    y = rng.normal(size=40_000)
    guess = 1 + y + 0.2 * rng.normal(size=len(y))
    found, warnings = summary_of([{"y": y, "predicted_y": guess}], 10)
    entry = found["corrected_y"]
    assert entry["value"] == pytest.approx(guess.mean() + (y - guess)[6::10].mean())
    assert entry["saving"]["variance_ratio"] == pytest.approx(10 / (1 + 9 * 0.2**2), rel=0.1)
    assert entry["reliable"] and not found["predicted_y"]["reliable"]
    assert "publish corrected_y" in warnings


def test_fields_that_were_trained_on_are_left_out():
    """There the predictor knows the answer, which would hide its bias."""
    y, is_seen = np.random.default_rng(0).normal(size=4000), (np.arange(4000) + 4) % 20 == 0
    columns = {"y": y, "predicted_y": y + 1.0 * ~is_seen, "predictor_trained_on": 1.0 * is_seen}
    found, warnings = summary_of([columns], 10)
    assert abs(found["corrected_y"]["value"]) < 0.05 and "trained on 200 of these" in warnings
    found, warnings = summary_of([columns], 20)
    assert "corrected_y" not in found and "measure its target" in warnings


def test_a_short_chain_hands_its_doubt_on():
    y = np.random.default_rng(0).normal(size=60)
    found, _ = summary_of([{"y": y, "predicted_y": 0.9 * y}], 10)
    assert "too_short" in found["corrected_y"]["doubts"]
