"""Fits of correlators whose states are known."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from setups import peer, slhmc, slhmc_json
from toy_correlators import (
    MASS,
    SPINOR,
    STAGGERED,
    T,
    analyzed,
    columns_of,
    cosh,
    noisy,
    pull,
    table_of,
)

from slhmc_cli import api
from slhmc_cli.analysis.fitting import Candidate, Data, Fit, average
from slhmc_cli.analysis.jackknife import Bins
from slhmc_cli.analysis.states import Shape, Signal, candidates
from slhmc_cli.errors import InputError
from slhmc_cli.observables.column_names import HadronQuarks

THREE_STATES = cosh(MASS, T) + 1.5 * cosh(1.15, T) + 4 * cosh(2.0, T)
SIGNS = (-1.0) ** np.arange(T)
BARYON = np.exp(-MASS * np.arange(T)) + 1.5 * np.exp(-1.15 * np.arange(T))
# Each has a correlator, its name, its quarks, and the keys of its noise.
CASES = {
    "excited states": (THREE_STATES, "rho", SPINOR, {"count": 1000, "tau": 3}),
    "few fields": (THREE_STATES, "pion", SPINOR, {"count": 30, "growth": 0}),
    "one state": (cosh(MASS, T), "rho", SPINOR, {"count": 400, "tau": 2}),
    "partner": (
        THREE_STATES + 0.5 * SIGNS * cosh(0.9, T),
        "rho_1",
        STAGGERED,
        {"count": 400, "tau": 1.5, "size": THREE_STATES},
    ),
    "nucleon": (
        BARYON - 2 * np.exp(-0.9 * (T - np.arange(T))),
        "nucleon",
        SPINOR,
        {"count": 300, "tau": 1.5, "growth": 0.25, "size": THREE_STATES},
    ),
}


def pulls_of(case, trials):
    exact, name, quarks, noise = CASES[case]
    generator = np.random.default_rng(0)
    rows = (columns_of(**{name: noisy(generator, exact, **noise)}) for _ in range(trials))
    return np.array(
        [pull(analyzed(r, T, quarks)["observables"][f"{name}_mass"], MASS) for r in rows]
    )


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_the_truth_is_within_one_error_in_two_of_three_trials(case):
    pulls = np.abs(pulls_of(case, 600))
    print(case, np.mean(pulls < 1), np.mean(pulls < 2))
    # The spread of the fits allows for excited states, so without any the errors are too large.
    expected = 0.78 if case == "one state" else 0.68
    assert np.mean(pulls < 1) == pytest.approx(expected, abs=0.08) and np.mean(pulls < 2) > 0.9


@pytest.mark.parametrize("case", CASES)
def test_a_few_trials_scatter_as_their_errors_say(case):
    assert 0.4 < np.sqrt(np.mean(pulls_of(case, 8) ** 2)) < 1.8


def test_a_covariance_from_few_bins_gives_fair_errors_and_p_values():
    """Without the correction, the pulls would have a spread of 1.8."""
    generator, pulls, chances = np.random.default_rng(0), [], []
    for _ in range(1000):
        bins = Bins([20], 1)
        data = Data(bins, bins.means([noisy(generator, np.ones(10), 20)]))
        fit = Fit(data, lambda shape: np.ones((*shape.shape[:-1], 10, 1)))
        pulls.append((fit.parameters[0] - 1) / fit.rough_errors[0])
        chances.append(fit.p_value)
    assert stats.kstest(pulls, stats.t(10).cdf).pvalue > 0.001
    assert stats.kstest(chances, "uniform").pvalue > 0.001


def test_an_average_has_the_weights_and_the_spread_of_its_stable_fits():
    bins, generator = Bins([400], 1), np.random.default_rng(0)
    samples = bins.means([generator.normal(size=(400, 6)) + 0.1 * (np.arange(6) == 0)])
    fits = [
        Fit(Data(bins, samples[:, k:]), lambda s, k=k: np.ones((*s.shape[:-1], 6 - k, 1)))
        for k in range(3)
    ]
    fits[2].samples[5] += 100
    found = average([Candidate(fit, lambda parameters: parameters[:, 0], {}) for fit in fits])
    values, errors = np.array([(fit.parameters[0], fit.rough_errors[0]) for fit in fits[:2]]).T
    weights = np.exp([fit.dof - stats.chi2.isf(fit.p_value, fit.dof) / 2 for fit in fits[:2]])
    mean = np.average(values, weights=weights)
    assert found.value == pytest.approx(mean, rel=1e-7)
    variance = np.average(errors**2 + (values - mean) ** 2, weights=weights)
    assert found.error == pytest.approx(variance**0.5, rel=1e-7)


@pytest.mark.parametrize(("states", "span"), [(1, (7, 12)), (2, (3, 12))])
def test_a_named_range_gives_what_pyerrors_gives(states, span):
    pe, anp = peer("pyerrors"), peer("autograd.numpy")
    rows = noisy(np.random.default_rng(1), cosh(MASS, T) + 3 * cosh(1.5, T), 200, noise=0.02)
    Path("a.csv").write_text(table_of(columns_of(pion=rows), T))
    analysis = api.analyze("a.csv", bin_size=1, fit={"states": states, "ranges": {"pion": span}})
    ours, times = (
        analysis.summary["ensembles"]["fields"]["observables"]["pion_mass"],
        np.arange(span[0], 13),
    )
    correlator = analysis.as_pyerrors("pion")
    assert [correlator[t].value for t in range(T)] == pytest.approx(
        analysis.correlator("pion").value
    )
    folded = [(correlator[t] + correlator[T - t]) / 2 for t in times]
    for own in folded:
        own.gamma_method(S=0)

    def model(p, t):
        return sum(
            p[2 * k + 1] * (anp.exp(-p[2 * k] * t) + anp.exp(-p[2 * k] * (T - t)))
            for k in range(states)
        )

    guess = [MASS, 1, 1.5, 3][: 2 * states]
    theirs = pe.fits.least_squares(
        times, folded, model, correlated_fit=True, initial_guess=guess, silent=True
    )
    theirs[0].gamma_method(S=0)
    assert ours["value"] == pytest.approx(theirs[0].value, abs=0.01 * ours["error"])
    assert (ours["fit"]["chi2"], ours["fit"]["dof"]) == (
        pytest.approx(theirs.chisquare, rel=1e-4),
        theirs.dof,
    )
    assert ours["error"] / ours["fit"]["inflation"] == pytest.approx(theirs[0].dvalue, rel=0.01)
    assert ours["fit"]["p_value"] == pytest.approx(theirs.t2_p_value, abs=1e-4)


def test_weights_enter_the_fit_and_go_to_pyerrors():
    generator = np.random.default_rng(0)
    # The weights exp(x − 1/2) move the mean of x from 0 to 1, and so the mass from 0.9 to 0.6.
    x = generator.normal(size=3000)
    exact = cosh(0.9, T) + x[:, None] * (cosh(MASS, T) - cosh(0.9, T))
    rows = exact + noisy(generator, 0 * SIGNS, 3000, size=cosh(MASS, T))
    Path("a.csv").write_text(table_of(columns_of(pion=rows) | {"log_weight": x}, T))
    analysis = api.analyze("a.csv")
    mass, means = analysis.estimate("pion_mass"), analysis.correlator("pion")
    assert abs(mass.value - MASS) < 3.5 * mass.error < 0.03
    assert means.value == pytest.approx(np.average(rows, 0, np.exp(x)))
    peer("pyerrors")
    (theirs := analysis.as_pyerrors("pion")[5]).gamma_method(S=0)
    assert (theirs.value, theirs.dvalue) == (
        pytest.approx(means.value[5]),
        pytest.approx(means.error[5], rel=0.15),
    )


def test_a_correlator_without_a_plateau_is_marked_everywhere():
    exact = np.exp(-0.03 * np.minimum(np.arange(T), T - np.arange(T)) ** 2)
    rows = noisy(np.random.default_rng(0), exact, 200, noise=0.001)
    Path("a.csv").write_text(table_of(columns_of(pion=rows), T))
    found = slhmc_json("analyze", "a.csv")["ensembles"]["fields"]
    assert (
        found["observables"]["pion_mass"]["doubts"]
        == found["correlators"]["pion"]["doubts"]
        == ["bad_fit"]
    )
    shown = slhmc(
        "analyze", "a.csv", "--set", "fit.ranges.pion=[3, 9]", "--set", "fit.ranges.rho=[3, 9]"
    )
    (row,) = (line.split() for line in shown.stdout.splitlines() if line.startswith("pion_mass"))
    assert row[1].endswith("!") and row[4] == "3-9"
    assert (
        "best fit for pion_mass is bad" in shown.stderr and "has rho, which is not" in shown.stderr
    )


def test_too_many_points_for_the_bins_lose_their_correlations_and_are_marked():
    columns = columns_of(pion=noisy(np.random.default_rng(0), cosh(MASS, T), 200))
    entry = analyzed(columns, T, bin_size=15, ranges={"pion": (2, 12)})["observables"]["pion_mass"]
    assert entry["doubts"] == ["poor_covariance"] and entry["fit"]["p_value"] is None
    assert abs(pull(entry, MASS)) < 3 and entry["error"] < 0.003


@pytest.mark.parametrize(
    ("rows", "fit", "reason"),
    [
        (np.random.default_rng(0).normal(size=(100, T)), {}, "too few time slices have a signal"),
        (np.tile(THREE_STATES, (100, 1)), {}, "too few time slices"),
        (THREE_STATES * [[1.0]], {}, "too few are measured"),
        (THREE_STATES * [[1.0], [1.1]], {}, "too few are measured"),
        (
            noisy(np.random.default_rng(0), THREE_STATES, 60),
            {"ranges": {"rho": (5, 13)}},
            "beyond T/2",
        ),
    ],
)
def test_what_cannot_be_fitted_gives_no_number_and_says_why(rows, fit, reason):
    found = analyzed(columns_of(rho=rows), T, SPINOR, **fit)
    assert "rho_mass" not in found["observables"]
    assert [line for line in found["warnings"] if "no fit for rho_mass" in line and reason in line]


@pytest.mark.parametrize("is_periodic", [False, True])
def test_a_staggered_nucleon_is_folded_with_the_sign_of_its_boundary(is_periodic):
    times, sign = np.arange(T), 1 if is_periodic else -1
    forward = np.exp(-MASS * times) + 0.7 * SIGNS * np.exp(-0.8 * times)
    exact = forward + sign * SIGNS * np.roll(forward[::-1], 1) * (times > 0)
    rows = noisy(np.random.default_rng(0), exact, 200, noise=0.01, growth=0, size=cosh(MASS, T))
    quarks = HadronQuarks(True, is_periodic, (0.1,))
    entry = analyzed(columns_of(nucleon=rows), T, quarks, ranges={"nucleon": (6, 11)})[
        "observables"
    ]["nucleon_mass"]
    assert abs(pull(entry, MASS)) < 3.5 and entry["error"] < 0.002 and entry["reliable"]


def test_a_nucleon_is_fitted_only_where_its_partner_does_not_reach():
    partner = -3 * np.exp(-0.7 * (T - np.arange(T)))
    rows = noisy(np.random.default_rng(0), BARYON + partner, 200, noise=0.05, growth=0.2)
    found = analyzed(columns_of(nucleon=rows * 1e-200), T, SPINOR)
    entry, errors = found["observables"]["nucleon_mass"], found["correlators"]["nucleon"]["error"]
    last = entry["fit"]["range"][1]
    assert -partner[last] < 0.3 * errors[last] * 1e200 < -partner[last + 3]
    assert abs(pull(entry, MASS)) < 3


def test_a_table_says_what_its_quarks_are_or_else_a_partner_is_tried():
    exact, name, quarks, noise = CASES["partner"]
    columns = columns_of(**{name: noisy(np.random.default_rng(2), exact, **noise)})
    for labels in [{"hadron_quarks": quarks}, {}]:
        Path("a.csv").write_text(table_of(columns, T, **labels))
        entry = api.analyze("a.csv").summary["ensembles"]["fields"]["observables"]["rho_1_mass"]
        assert entry["fit"]["partner"] and abs(pull(entry, MASS)) < 3
    Path("a.csv").write_text(
        table_of(columns, T, hadron_quarks=quarks).replace("staggered", "spinor", 1)
    )
    with pytest.raises(InputError, match="mixes hadrons of different quarks"):
        api.analyze("a.csv")


@given(st.booleans(), st.booleans(), st.lists(st.floats(-3, 1e3), min_size=1, max_size=8))
def test_the_text_of_the_quarks_reads_back(is_staggered, is_periodic, masses):
    quarks = HadronQuarks(is_staggered, is_periodic, tuple(masses))
    assert HadronQuarks.parse(str(quarks)) == quarks


@given(st.floats(0.02, 4), st.sampled_from([(0, 0), (1, 1), (-1, -1)]), st.booleans())
def test_the_effective_mass_of_one_state_is_its_energy(energy, mirror, alternates):
    values = cosh(energy, T, mirror[0])[None, : T // 2]
    signal = Signal(Shape(T, mirror, alternates), np.arange(T // 2.0), values)
    assert signal.effective_masses()[1] == pytest.approx(energy, rel=1e-7)


@given(st.floats(0.3, 2.5), st.integers(1, 4), st.sampled_from([1, 2]), st.booleans())
@settings(max_examples=40)
def test_the_narrow_minimum_of_strongly_correlated_slices_is_found(mass, start, states, alternates):
    """The overlap of a smeared source varies from field to field, and scales all slices alike."""
    generator, extent = np.random.default_rng(0), 20
    exact = cosh(mass, extent) + (states - 1) * cosh(mass + 0.5, extent)
    exact += alternates * 0.3 * SIGNS[:extent] * cosh(mass + 0.2, extent)
    rows = exact * generator.lognormal(0, 0.5, (40, 1))
    rows *= 1 + 1e-4 * generator.normal(size=rows.shape)
    bins, times = Bins([40], 1), np.arange(11.0)
    signal = Signal(Shape(extent, (1, 1), alternates), times, bins.means([rows[:, :11]]))
    with np.errstate(all="ignore"):
        found = average(list(candidates([signal], bins, lambda e, _: e, states, (start, 10))))
    assert abs(found.value - mass) < 5 * found.error < 0.1 * mass
