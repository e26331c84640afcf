"""Scans, from the run file to the figure."""

import io
import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from formulas import gauge_action
from hypothesis import given, settings
from hypothesis import strategies as st
from setups import (
    attempts_under,
    document,
    needs_mpi,
    numbers_in,
    peer,
    slhmc,
    slhmc_json,
    split,
    write_run,
)

from slhmc_cli.api import Run, Scan, analyze_runs, read_gauge
from slhmc_cli.errors import InputError
from slhmc_cli.spec.scan_keys import identity, point_name, point_seed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUENCHED = "fermion", "effective", "train", "gauge"
SHORT = "thermalize.trajectories=12", "produce={trajectories=8, streams=2, discard=0}"


def small(*assignments, betas=(2.2, 2.3, 2.4), without=QUENCHED):
    return document(*SHORT, f"scan.gauge.beta={list(betas)}", *assignments, without=without)


def written(*assignments, **options):
    Path("a.toml").write_text(tomli_w.dumps(small(*assignments, **options)))
    return "a.toml"


_values = st.one_of(st.floats(0, 9), st.text(max_size=200), st.lists(st.integers(2, 9), min_size=2))


@settings(max_examples=200, derandomize=True)
@given(_values, _values)
def test_different_points_have_different_safe_names_and_seeds(first, second):
    points = {"a.key": first}, {"a.key": second}
    names = [point_name(point) for point in points]
    assert all(Path(name).name == name and len(name) < 140 and name.isascii() for name in names)
    is_same = identity(points[0]) == identity(points[1])
    assert is_same or names[0].lower() != names[1].lower()
    assert is_same == (point_seed(1, points[0]) == point_seed(1, points[1]))


@pytest.mark.parametrize(
    ("scan", "words"),
    [
        ({}, "names no key"),
        ({"gauge": {"beta": []}}, "one or more values"),
        ({"gauge": {"beta": [2, 2.0]}}, "without repeats"),
        ({"gauge": {"beta": [2.3, -1]}}, "the point gauge.beta = -1: gauge.beta must be"),
        ({"gauge": {"betta": [2.3]}}, "did you mean gauge.beta"),
        ({"gauge.beta": [2.3], "start": "left"}, "scan.start must be"),
        ({"gauge.beta": list(range(100)), "seed": list(range(100))}, "at most 4,096"),
    ],
)
def test_a_wrong_scan_is_refused_before_anything_is_written(scan, words):
    with pytest.raises(InputError, match=words):
        Scan(small() | {"scan": scan}, "a")
    assert not Path("a").exists()


def test_a_point_is_an_ordinary_run_whichever_others_there_are():
    scan = Scan(small(betas=[2.4, 2]), "grown").produce(jobs=1)
    before = numbers_in("grown")
    Scan("grown", overrides={"scan.gauge.beta": [2.0, 2.3]}).produce(jobs=1)
    Scan(small(betas=[2, 2.3, 2.4]), "whole").produce(jobs=2)
    assert numbers_in("grown") == numbers_in("whole") != before
    points = Scan("grown").points
    assert [keys["gauge.beta"] for keys, _ in points] == [2.4, 2, 2.3]
    assert len({run.settings["seed"] for _, run in points}) == 3
    Run(scan.directory / "beta=2.4/run.toml", "alone").produce(jobs=1)
    assert numbers_in("alone") == numbers_in("whole/beta=2.4")
    shutil.move("grown", "moved")
    status = Scan("moved", overrides={"produce.trajectories": 10}).produce(jobs=1).status()
    assert [point["stages"][-1]["done"] for point in status["points"]] == [10] * 3


def test_what_would_mix_data_is_refused():
    slhmc("thermalize", written())
    before = numbers_in("results")
    for arguments, words in [
        (["produce", "a.toml", "--set", "gauge.rectangle=-0.1"], "would mix them"),
        (
            ["run", "a.toml", "--set=scan.gauge.beta=3", "--set=gauge.rectangle=-1"],
            "would mix them",
        ),
        (["produce", "results/a", "--set", "gauge.beta=2.5"], "set scan.gauge.beta"),
        (["produce", "results/a", "--set", "scan.md.length=[1,2]"], "cannot take points"),
        (["produce", "a.toml", "--stream", 6], "from 0 to 5"),
        (["produce", write_run(Path("b.toml")), "-o", "results/a"], "holds a scan"),
        (["produce", "a.toml", "-o", "results/a/beta=2.2"], "holds a single run"),
        (["compare", "results/a"], "name the directory of one of its points"),
        (["analyze", "results/a", "--figure", "a.jpg"], ".pdf, .svg or .png"),
    ]:
        assert words in slhmc(*arguments, status=2).stderr
    assert numbers_in("results") == before


@needs_mpi
@pytest.mark.split
def test_cores_ranks_and_a_job_array_give_the_same_points():
    path = written("scan.start=neighbour", "lattice.size=[4,4,4,8]", "produce.streams=1")
    slhmc("produce", path, "-o", "cores", "--jobs", 2)
    split("produce", path, "-o", "ranks", over=1, ranks=2)
    split("produce", path, "-o", "split", over=2)
    slhmc("produce", path, "-o", "array", "--stream", 2)
    status = slhmc_json("status", "array")
    assert [point["stages"][-1]["done"] for point in status["points"]] == [0, 0, 8]
    assert status["next"] == "slhmc produce array"
    for stream in (0, 1):
        Scan(path, "array").produce(stream=stream)
    for other in ("ranks", "split", "array"):
        assert numbers_in(other) == numbers_in("cores")


def test_a_scan_survives_kills(monkeypatch):
    keys = "scan.start=neighbour", "thermalize.trajectories=3", "produce.trajectories=2"
    Scan(small(*keys), "whole").produce(jobs=1)
    assert (
        attempts_under("kill", lambda: Scan(small(*keys), "cut").produce(jobs=1), monkeypatch) > 8
    )
    assert numbers_in("cut") == numbers_in("whole")


def test_a_point_starts_from_its_nearest_neighbour_s_field_and_weights():
    keys = "scan.start=neighbor", "train={steps=4, fit_every=2, validation=0}"
    scan = Scan(small(*keys, betas=[2.2, 2.6, 2.25], without=["gauge"]), "a").train(jobs=1)
    points = json.loads(Path("a/scan.json").read_text())["points"]
    assert [point["neighbour"] for point in points] == [None, "beta=2.2", "beta=2.2"]
    (_, giver), _, (_, taker) = scan.points
    assert taker.settings["effective"]["layers"] == giver.trained()["layers"]
    assert giver.settings["effective"]["layers"] != giver.trained()["layers"]
    start = read_gauge(taker.directory / taker.settings["thermalize"]["start"])
    np.testing.assert_allclose(start, giver.chain("hmc").links, atol=1e-14)


def test_the_history_has_the_action_of_any_gauge_action():
    keys = "lattice.size=[4,4,4,4]", "gauge.rectangle=iwasaki", "measure.plaquette.every=0"
    chain = Run(document(*SHORT, *keys, without=QUENCHED[:3]), "a").chain()
    assert 2.3 * chain.step()["gauge_action"] == pytest.approx(
        gauge_action(chain.links, 2.3, -0.331)
    )


def test_reweighting_gives_what_a_run_at_that_beta_gives():
    """With rectangles, and with an observable that is measured on every other trajectory."""
    keys = "lattice.size=[4,4,4,4]", "gauge.rectangle=symanzik", "measure.polyakov.every=2"
    keys += ("produce={trajectories=2500, algorithms='heatbath', heatbath={overrelaxation=1}}",)
    summary = Scan(small(*keys, betas=[1.6, 1.65]), "a").produce(jobs=1).analyze().summary
    Scan(small(*keys, betas=[1.625]), "b").produce(jobs=1)
    direct = Run("b/beta=1.625").analyze()
    for name in ("plaquette", "polyakov_abs", "plaquette_susceptibility", "polyakov_binder"):
        (curve,), seen = summary["series"][0]["curves"][name], direct.estimate(name)
        assert curve["gauge.beta"][50] == 1.625
        assert abs(curve["value"][50] - seen.value) < 4 * np.hypot(curve["error"][50], seen.error)
        assert 0.3 < curve["error"][50] / seen.error < 2
    ends = summary["series"][0]["curves"]["plaquette"][0]["value"][::100]
    assert ends[1] - ends[0] > 20 * direct.estimate("plaquette").error
    assert len(analyze_runs(["a", "b"]).summary["points"]) == 3


def test_a_transition_in_tables_files_and_figures():
    """At two time slices, SU(2) is known to deconfine near β = 1.88."""
    pandas, betas = peer("pandas"), [1.74, 1.8, 1.86, 1.92, 1.98]
    keys = "scan.lattice.size=[[4,4,4,2],[6,6,6,2]]", "thermalize.trajectories=30"
    path = written(*keys, "produce={trajectories=2500, algorithms='heatbath'}", betas=betas)
    summary = slhmc_json("run", path)
    assert summary["points"][1]["parameters"] == {"gauge.beta": 1.74, "lattice.size": [6, 6, 6, 2]}
    found = summary["peaks"]["polyakov_abs_susceptibility"]["gauge.beta"]
    (crossing,) = (own["gauge.beta"] for own in summary["crossings"])
    assert abs(found["value"] - 1.88) < 0.03 and 0 < found["error"] < 0.01
    assert abs(crossing["value"] - 1.88) < 4 * crossing["error"] < 0.08
    rows = pandas.read_csv(io.StringIO(slhmc("analyze", "--format", "csv", "--plot").stdout))
    rows = rows[(rows["observable"] == "plaquette") & (rows["lattice.size"] == "6x6x6x2")]
    assert rows["gauge.beta"].tolist() == betas and set(rows["lattice.colors"]) == {2}
    saved = pandas.read_csv("results/a/analysis/transition.csv")
    assert saved["gauge.beta"].iloc[-1] == pytest.approx(crossing["value"])
    assert Path("results/a/analysis/polyakov_binder.pdf").read_bytes().startswith(b"%PDF")
    larger = sorted(Path("results/a").glob("*6x2"))
    apart = slhmc_json("analyze", *larger, "--figure", "f.svg", "--observable", "plaquette")
    assert apart["peaks"] == summary["peaks"] and "<svg" in Path("f.svg").read_text()
    drawn = pandas.read_csv("f.csv").groupby("kind")
    assert sorted(drawn.get_group("point")["value"]) == rows["value"].tolist()
    assert len(drawn.get_group("curve")) == 101
    history = pandas.read_csv(io.StringIO(slhmc("history", "results/a").stdout))
    means = history[history["lattice.size"] == "6x6x6x2"].groupby("gauge.beta")["plaquette"].mean()
    np.testing.assert_allclose(means, rows["value"])


def test_runs_that_share_a_seed_are_marked_and_other_theories_are_kept_apart():
    for name, keys in {"a": [], "b": ["gauge.beta=2.32"], "c": ["fermion.mass=0.5"]}.items():
        plain = document(*SHORT, "produce.trajectories=100", *keys, without=QUENCHED[1:3])
        Run(plain, name).produce(jobs=1)
    analysis = analyze_runs(["a", "b", "c", "./a"])
    assert [list(point["parameters"].values()) for point in analysis.summary["points"]] == [
        [2.3, 0.4],
        [2.32, 0.4],
        [2.3, 0.5],
    ]
    (series,) = analysis.summary["series"]
    assert series["parameters"] == {"fermion.mass": 0.4}
    assert "shared_seed" in series["curves"]["chiral_condensate_susceptibility"][0]["doubts"]
    assert any("share a seed" in warning for warning in analysis.warnings)
    analysis.figure("mass.png", "chiral_condensate", against="fermion.mass")
    assert Path("mass.csv").read_text().count("\npoint,") == 3
    with pytest.raises(InputError, match="did you mean plaquette"):
        analysis.figure("wrong.png", "plaquete")


def test_each_point_tunes_itself():
    path = written("thermalize.trajectories=30", betas=[1, 40], without=[*QUENCHED, "md"])
    loose, stiff = slhmc_json("tune", path)["points"]
    stored = tomllib.loads(Path("results/a/beta=40/thermalize/tuned.toml").read_text())
    assert stiff["settings"] == stored["md"] != loose["settings"]
    checks = slhmc_json("check", path)["checks"]
    assert {own["subject"] for own in checks} >= {"hmc at beta=1", "hmc at beta=40"}
