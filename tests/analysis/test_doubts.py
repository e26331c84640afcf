"""Every number has one reliability, which it hands on to all that is made from it."""

import csv

import numpy as np
import pytest
from setups import slhmc, slhmc_json

from slhmc_cli.analysis.doubts import listed
from slhmc_cli.analysis.ensemble import Ensemble
from slhmc_cli.analysis.plots import _histogram_figure
from slhmc_cli.analysis.summary import summarize
from slhmc_cli.spec.schema import BiasSpec, LatticeSpec

EXTENT = 16


def chain(bias=None, **columns):
    count, ensemble = len(next(iter(columns.values()))), Ensemble(bias=bias)
    usual = {"accepted": np.ones(count), "delta_h": np.zeros(count), "iterations": np.zeros(count)}
    ensemble.add_rows(0, {"trajectory": np.arange(count) + 1.0} | usual | columns)
    return ensemble


def analyzed(ensemble, **options):
    summary = summarize({"hmc": ensemble}, LatticeSpec((4, 4, 4, EXTENT), 2), **options)
    return summary["ensembles"]["hmc"]["observables"], summary["warnings"]


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def pions(count):
    return {
        f"pion_t{t}": np.cosh(0.4 * (t - EXTENT / 2)) * (1 + 0.01 * noise(count, t))
        for t in range(EXTENT)
    }


def marked(observables, kind):
    assert all(entry["reliable"] == (not entry["doubts"]) for entry in observables.values())
    return {name for name, entry in observables.items() if kind in entry["doubts"]}


@pytest.mark.parametrize("use_jackknife", [False, True])
def test_what_is_made_from_a_short_mean_inherits_its_mark(use_jackknife):
    slow, columns = np.cumsum(noise(2000)) / 100, pions(2000)
    columns["pion_t3"] = columns["pion_t3"] + slow
    ensemble = chain(plaquette=slow, polyakov_abs=noise(2000), **columns)
    found, (warning,) = analyzed(ensemble, use_jackknife=use_jackknife)
    children = {"plaquette_susceptibility", "plaquette_binder", "pion_effective_mass_t2"}
    assert (
        marked(found, "too_short") == {"plaquette", "pion_t3", "pion_effective_mass_t4"} | children
    )
    assert "too short for" in warning and "plaquette" in warning


def test_many_short_means_make_one_warning():
    found, (warning,) = analyzed(chain(**pions(20)))
    assert marked(found, "too_short") == set(found) and len(found) == 23
    assert "pion_t*" in warning and len(warning) < 220


def test_names_in_a_few_words():
    assert listed(["a_t1", "b", "a_t0.5"]) == "a_t* and b"
    assert listed("abcd") == "a, b, c and d" and listed("abcdef") == "a, b, c and 3 more"


def test_a_stuck_stream_or_short_bins_mark_their_numbers():
    ensemble = chain(plaquette=np.convolve(noise(5009), np.ones(10), "valid"))
    assert len(marked(analyzed(ensemble, use_jackknife=True, bin_size=2)[0], "short_bins")) == 3
    ensemble.streams[0]["accepted"][100:900] = 0
    assert len(marked(analyzed(ensemble)[0], "stuck")) == 3


def test_algorithms_that_differ_are_both_marked():
    ensembles = {
        name: chain(plaquette=noise(5000) + shift, polyakov_abs=noise(5000, 1))
        for name, shift in [("slhmc", 0.2), ("hmc", 0)]
    }
    summary = summarize(ensembles, LatticeSpec((4, 4, 4, 4), 2))
    for part in summary["ensembles"].values():
        assert len(marked(part["observables"], "algorithms_differ")) == 3
    reliable = summary["difference_reliable"]
    assert reliable["polyakov_abs"] and not reliable["plaquette_binder"]


@pytest.mark.parametrize(("index", "is_general"), [(2, True), (0, False)])
def test_a_frozen_index(index, is_general):
    columns = {"chiral_condensate": noise(500), "polyakov_re": noise(500, 1)}
    found, (warning,) = analyzed(chain(index=np.full(500, float(index)), **columns))
    assert marked(found, "frozen_index") == {
        "index",
        "chiral_condensate",
        *["polyakov_re"] * is_general,
    }
    assert warning.startswith("hmc: the index is frozen")
    assert not analyzed(chain(index=np.rint(noise(500, 2)), **columns))[1]


def test_a_charge_that_changes_in_a_short_chain_is_not_called_frozen():
    found, warnings = analyzed(chain(charge_t1=np.array([0, 1, 1, 0, 0, 1, 0, 0, 1, 1, 0.0])))
    assert "frozen" not in " ".join(warnings) and "changed sector 6 times in 11" in warnings[-1]
    assert "topological_susceptibility_t1" in marked(found, "few_changes")


@pytest.mark.parametrize(
    ("sector", "visits", "text"),
    [
        (0, 0, "never left |Q| = 0"),
        (2, 0, "never left |Q| = 2"),
        (0, 3, "peak at |Q| = 1: it came back 3"),
    ],
)
def test_a_biased_chain_that_stays_where_it_is_marks_everything(sector, visits, text):
    q = sector + 0.003 * noise(900)
    q[100 : 100 + 200 * visits : 200] = 1
    bias = BiasSpec(2, peak=0.02)
    found, (warning,) = analyzed(chain(bias, q=q, log_weight=0 * q, plaquette=noise(900, 1)))
    assert text in warning and marked(found, "missed_peak") == set(found)


@pytest.mark.parametrize(
    ("times", "text"),
    [
        ([1.0], "the flow to t = 1 is too short for t0 and w0"),
        ([0.5, 1.0, 2.0], "the flow to t = 2 is too short for t0 and w0"),
        ([4.0, 5.0, 6.0], "the flow times start too late for t0 and w0"),
        ([2.0, 4.0], "there are too few flow times for w0"),
    ],
)
def test_a_missing_scale_says_why(times, text):
    columns = {f"energy_t{t:g}": 0.1 / t * (1 + 0.01 * noise(500)) for t in times}
    assert text in analyzed(chain(**columns))[1][-1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("use_jackknife", [False, True])
def test_a_zero_in_a_correlator_gives_no_nan(use_jackknife):
    columns = pions(500) | {f"midpoint_t{t}": 1 + 0.1 * noise(500, t) for t in range(EXTENT)}
    columns["pion_t8"] = np.zeros(500)
    found, (warning,) = analyzed(chain(**columns), use_jackknife=use_jackknife)
    assert "no finite residual_mass_t8" in warning and "residual_mass_t7" in found
    assert np.isfinite([[entry["value"], entry["error"]] for entry in found.values()]).all()


def test_every_format_has_the_same_marks(finished):
    short = "analyze", "--set", "produce.discard=20"
    summary, table = slhmc_json(*short), slhmc(*short)
    entry = summary["ensembles"]["hmc"]["observables"]["plaquette_binder"]
    assert (entry["reliable"], entry["doubts"]) == (False, ["too_short"])
    rows = list(csv.DictReader(slhmc(*short, "--format", "csv").stdout.splitlines()))
    assert {(r["reliable"], r["doubts"]) for r in rows if r["observable"] != "polyakov_im"} == {
        ("0", "too_short")
    }
    (line,) = (line for line in table.stdout.splitlines() if line.startswith("plaquette_binder"))
    assert line.count("!") == 3 and table.stderr.count("Warning") == 2


def test_the_ticks_of_a_narrow_histogram_do_not_overlap():
    ensemble = chain(plaquette=0.593681 + 2e-5 * noise(500))
    summary = summarize({"hmc": ensemble}, LatticeSpec((48,) * 4, 3))
    figure = _histogram_figure({"hmc": ensemble}, summary, ["plaquette"] * 3)
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    assert len(boxes) > 2
    assert (np.diff(np.ravel([[box.x0, box.x1] for box in boxes])) > 5).all()


def pulls_of_independent_proposals(spread, leaps):
    """Of the reliable chains. Unit normal proposals x have the weight exp(spread · x)."""
    for seed in range(150):
        rng = np.random.default_rng(seed)
        rows, x = [], spread + rng.normal()
        for proposed, allowed in zip(
            rng.normal(size=2000), rng.exponential(size=2000), strict=True
        ):
            accepted = spread * (x - proposed) < allowed
            rows.append((accepted, x := proposed if accepted else x))
        ensemble = chain(**dict(zip(["accepted", "y"], np.array(rows).T, strict=True)))
        ensemble.leaps = leaps
        if (entry := analyzed(ensemble)[0]["y"])["reliable"]:
            yield (entry["value"] - spread) / entry["error"]


def test_a_chain_that_has_not_met_its_long_waits_is_too_short():
    """At an acceptance of a quarter, the chains that look healthy are the biased ones."""
    assert np.mean(list(pulls_of_independent_proposals(1.6, leaps=False))) < -1
    assert list(pulls_of_independent_proposals(1.6, leaps=True)) == []
    pulls = list(pulls_of_independent_proposals(0.8, leaps=True))
    assert len(pulls) > 135 and np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.25)
