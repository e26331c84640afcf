"""Reweighting, against pymbar and against a model that is solved exactly.

In the model, S is normal about MEAN − β σ² with the spread σ, and L = 1 + a · noise + tanh of S.
"""

from dataclasses import replace

import numpy as np
import pytest
from setups import peer

from slhmc_cli.analysis.beta_curves import Curve, Source, reweighted
from slhmc_cli.analysis.ensemble import Ensemble
from slhmc_cli.analysis.reweighting import Histogram, Resampled, Reweighting
from slhmc_cli.analysis.summary import summarize_ensemble
from slhmc_cli.analysis.transition import crossing, peak
from slhmc_cli.spec.runfile import parse_run

SIGMA, MEAN, CRITICAL = 50.0, 1e5, 2.3
BETAS = 2.27, 2.295, 2.33
SPEC = parse_run({"lattice": {"size": [4, 4, 4, 4], "colors": 2}, "gauge": {"beta": 2.3}})


def loop(x):
    return 1.2 - np.tanh(x)


def exact(beta, function):
    """x is S − MEAN in units of σ."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    return weights @ function(loop(nodes - (beta - CRITICAL) * SIGMA)) / weights.sum()


def chain(beta, count, rng, memory=0.0, tilt=0.0):
    """With a tilt, it samples exp(tilt · x) times the model, and has the weights that undo that."""
    lags = np.arange(60)
    kernel = (1 - memory**2) ** 0.5 * memory**lags
    x = np.convolve(rng.normal(size=count + 59), kernel, "valid") - (beta - CRITICAL) * SIGMA + tilt
    rows = {"trajectory": np.arange(1.0, count + 1), "gauge_action": MEAN + SIGMA * x}
    return rows | {"polyakov_abs": loop(x)} | ({"log_weight": -tilt * x} if tilt else {})


def source(beta, *streams):
    ensemble, spec = Ensemble(), replace(SPEC, gauge=replace(SPEC.gauge, beta=beta))
    for index, rows in enumerate(streams):
        ensemble.add_rows(index, rows)
    return Source(spec, ensemble, summarize_ensemble(ensemble, spec.lattice)[0]["observables"])


def histograms(counts, blocks, seed):
    rng = np.random.default_rng(seed)
    for beta, count in zip(BETAS, counts, strict=True):
        rows, edges = chain(beta, count, rng), np.linspace(0, count, blocks + 1).astype(int)
        values = rows["polyakov_abs"][:, None]
        yield Histogram(beta, rows["gauge_action"], np.ones(count), values, edges)


def test_free_energies_means_and_errors_are_those_of_pymbar():
    counts, betas = (3000, 1500, 4500), np.array([2.27, 2.285, 2.31])
    ours = Reweighting(own := list(histograms(counts, 500, 1)))
    action, values = (np.concatenate([getattr(h, k) for h in own]) for k in ("action", "values"))
    theirs = peer("pymbar").MBAR(np.outer(BETAS, action - MEAN), counts, relative_tolerance=1e-12)
    shift = (np.array(BETAS) - BETAS[0]) * MEAN
    np.testing.assert_allclose(ours.free_energies - shift, theirs.f_k, atol=1e-7)
    expected = theirs.compute_expectations(values[:, 0], np.outer(betas, action - MEAN))
    means = ours.means(betas)
    np.testing.assert_allclose(means.value[:, 0], expected["mu"], rtol=1e-8)
    np.testing.assert_allclose(means.error[:, 0], expected["sigma"], rtol=0.08)


def test_each_jackknife_sample_is_a_reweighting_without_that_block():
    own, betas = list(histograms((600, 600, 600), 30, 2)), np.array([2.28, 2.32])
    means, kept = Reweighting(own).means(betas), slice(20, None)
    rest = own[1].action[kept], np.full(580, 600 / 580), own[1].values[kept]
    anew = Reweighting([own[0], Histogram(BETAS[1], *rest, [0, 290, 580]), own[2]]).means(betas)
    np.testing.assert_allclose(
        means.samples[1][0] - means.value, anew.value - means.value, rtol=0.03
    )


@pytest.mark.parametrize(("memory", "tilt"), [(0.85, 0.0), (0.5, 0.8)])
def test_curves_and_peaks_have_true_errors_for_slow_and_for_weighted_chains(memory, tilt):
    rng, pulls = np.random.default_rng(3), []
    fine = np.linspace(BETAS[0], BETAS[-1], 601)
    variances = np.array([64 * (exact(b, np.square) - exact(b, np.abs) ** 2) for b in fine])
    binder = exact(2.3, lambda x: x**4) / exact(2.3, np.square) ** 2
    for _ in range(40):
        sources = [
            source(beta, *(chain(beta, 2500, rng, memory, tilt * (k != 1)) for _ in range(2)))
            for k, beta in enumerate(BETAS)
        ]
        pieces = reweighted(sources).pieces
        found = peak(pieces["polyakov_abs_susceptibility"])
        mean, ratio = (pieces[name][0].estimate for name in ("polyakov_abs", "polyakov_binder"))
        pulls.append(
            [
                (mean.value[25] - exact(2.285, np.abs)) / mean.error[25],
                (ratio.value[50] - binder) / ratio.error[50],
                (found["value"] - fine[variances.argmax()]) / found["error"],
                (found["height"]["value"] - variances.max()) / found["height"]["error"],
            ]
        )
    assert np.abs(np.mean(pulls, axis=0)).max() < 0.6
    np.testing.assert_allclose(np.std(pulls, axis=0), 1, atol=0.35)


def test_nothing_is_reweighted_across_a_gap():
    rng = np.random.default_rng(4)
    curves = reweighted([source(b, chain(b, 2000, rng)) for b in (2.2, 2.23, 2.38, 2.41, 2.6)])
    pieces = curves.pieces["polyakov_abs_susceptibility"]
    assert [(own.betas[0], own.betas[-1]) for own in pieces] == [(2.2, 2.23), (2.38, 2.41)]
    assert ["2.23 and 2.38 do not overlap" in text for text in curves.warnings] == [True, False]
    assert peak(pieces)["value"] is None and peak(pieces)["doubts"] == ["no_peak"]


def test_thin_overlap_and_the_doubts_of_a_point_mark_the_curves():
    rng = np.random.default_rng(5)
    sources = [source(beta, chain(beta, 400, rng, 0.9)) for beta in (2.28, 2.32)]
    (curve,) = reweighted(sources).pieces["polyakov_binder"]
    assert curve.doubts == {"thin_overlap", "too_short"}


def test_older_histories_give_the_action_by_their_plaquette_unless_it_has_rectangles():
    rng = np.random.default_rng(6)
    new = [chain(beta, 500, rng) for beta in BETAS]
    old = [rows | {"plaquette": 1 - rows["gauge_action"] / (6 * 256)} for rows in new]
    old = [{k: v for k, v in rows.items() if k != "gauge_action"} for rows in old]
    sources = [list(map(source, BETAS, own)) for own in (new, old)]
    values = [reweighted(own).pieces["polyakov_abs"][0].estimate.value for own in sources]
    np.testing.assert_allclose(*values, rtol=1e-9)
    improved = [
        replace(own, spec=replace(own.spec, gauge=replace(own.spec.gauge, rectangle=-0.3)))
        for own in sources[1]
    ]
    curves = reweighted(improved)
    assert not curves.pieces and "have no gauge_action" in curves.warnings[0]


def test_two_lines_cross_with_the_error_of_their_offsets():
    def line(slope, low, high, offset):
        betas = np.linspace(low, high, 101)
        values = 1.6 + slope * (betas - 2.3013)
        samples = [values + offset * np.array([[1.0], [-1.0]])]
        return [Curve(betas, Resampled(values, samples), frozenset())]

    found = crossing(line(-10, 2.2, 2.4, 0.003), line(-30, 2.27, 2.33, 0.004))
    assert (found["value"], found["height"]["value"]) == pytest.approx((2.3013, 1.6))
    assert found["error"] == pytest.approx(0.005 / 20) and found["reliable"]
    assert crossing(line(-10, 2.2, 2.4, 0.3), line(-11, 2.2, 2.4, 0))["doubts"] == ["flat_crossing"]
    assert crossing(line(-10, 2.2, 2.29, 0.1), line(-30, 2.2, 2.4, 0.1))["value"] is None
