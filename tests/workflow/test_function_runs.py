"""Functions of `nn` in runs: as layers, terms and observables, with their files of weights."""

import csv
import tomllib
from pathlib import Path

import formulas as f
import numpy as np
import pytest
from setups import (
    document,
    needs_mpi,
    numbers_in,
    slhmc,
    slhmc_json,
    split,
    write_quenched,
    write_run,
)

from slhmc_cli.api import Actions, Network, read_gauge, write_gauge
from slhmc_cli.errors import InputError, Interrupted
from slhmc_cli.execution.cluster import Cluster
from slhmc_cli.execution.context import Context
from slhmc_cli.nn import curves
from slhmc_cli.spec.runfile import parse_run
from slhmc_cli.tools.check import run_checks
from slhmc_cli.workflow.produce import produce
from slhmc_cli.workflow.run import find_run

MINE = """
from slhmc_cli import nn

def layer(links, weights):
    loops = nn.staples(links) @ links.dagger
    return nn.exp(weights("rho") * nn.tanh(nn.trace(loops) / 9) * nn.ta(loops)) @ links

def action(links, weights):
    return weights("c", 2) * nn.trace(nn.stack([nn.plaquettes(links).sum(), nn.polyakov(links, 3)]))

def loops(links):
    return nn.trace(nn.plaquettes(links)[::5]) / links.colors

def wrong(links, weights):
    return links @ links

def failing(links):
    return 1 / 0

def fixed(links):
    return nn.exp(0.01 * nn.ta(nn.staples(links) @ links.dagger)) @ links

def root(links):
    return nn.sqrt(nn.trace(nn.plaquettes(links)[0]))

def root_layer(links):
    return nn.project(root(links) * links)

def root_turn(links):
    return nn.exp(root(links) * nn.ta(nn.plaquettes(links)[0])) @ links

def weighted_root(links, weights):
    return weights("c", start=1) * root(links)
"""
LCNN = {"type": "lcnn", "channels": [3, 2]}
SIZE = 4, 2, 2, 4


@pytest.fixture(autouse=True)
def mine(in_empty_folder):
    Path("mine.py").write_text(MINE)


def with_everything(*assignments):
    return write_run(
        Path("a.toml"),
        *assignments,
        effective={
            "mass": 0.5,
            "layers": [LCNN, {"type": "mine.py:layer"}, {"weights": [0.01]}],
            "gauge_layers": [{"type": "cask", "reach": 1}],
            "terms": [{"type": "mine.py:action"}, {"type": "lcnn", "channels": [1]}],
        },
        thermalize={"trajectories": 12},
        train={"steps": 12, "batch": 3, "buffer": 5, "validation": 2},
        produce={"trajectories": 6, "streams": 1, "discard": 0, "save_every": 6},
        measure={"own": {"functions": ["mine.py:loops"]}},
    )


def test_a_run_with_every_kind_of_function():
    checks = slhmc_json("check", path := with_everything())["checks"]
    subjects = {check["subject"] for check in checks if check["check"] == "second derivative"}
    assert subjects == {
        *("effective.layers.1", "effective.layers.2", "effective.gauge_layers.1"),
        *("effective.terms.1", "effective.terms.2", "measure.own.functions.1"),
    }
    assert "measure.own.functions.1" in slhmc("run", path).stderr
    Path("mine.py").unlink()
    with np.load("results/a/weights.npz") as file:
        arrays = dict(file)
    assert arrays.pop("format") == 1
    summary = tomllib.loads(Path("results/a/weights.toml").read_text())["summary"]
    assert summary.keys() == arrays.keys() and summary["layer2.rho"] == arrays["layer2.rho"] != 0
    assert summary["layer1.block1"]["shape"] == "3 x 13 x 109"
    *_, last = csv.DictReader(Path("results/a/train/history.csv").read_text().splitlines())
    assert len(last) < 25 and Path("results/a/weights.toml").stat().st_size < 3000
    (rms,) = (float(v) for k, v in last.items() if k.endswith("layer1.exp:rms"))
    assert rms == pytest.approx(np.sqrt(np.mean(arrays["layer1.exp"] ** 2))) and rms > 0
    weights = Actions("results/a").effective.weights
    assert all(np.array_equal(weights[name], array) for name, array in arrays.items())

    field = "results/a/slhmc/stream-00/configs/00000006.ildg"
    expected = f.trace(f.plaquettes(read_gauge(field))).real.mean((0, 1, 2, 3))[::5] / 2
    *_, row = csv.DictReader(slhmc("history", "--algorithm", "slhmc").stdout.splitlines())
    (again,) = csv.DictReader(
        slhmc("measure", field, "--run", "results/a", "--format", "csv").stdout.splitlines()
    )
    for found in (row, again):
        assert [float(found[f"own_loops_{k}"]) for k in (1, 2)] == pytest.approx(expected)

    np.savez("results/a/weights.npz", **arrays | {"layer2.rho": 0.3})
    assert (
        "edited"
        in slhmc("produce", "results/a", "--set", "produce.trajectories=8", status=2).stderr
    )
    Path("results/a/weights.npz").unlink()
    assert "weights.toml to have both" in " ".join(
        slhmc("train", "results/a", status=2).stderr.split()
    )
    Path("results/a/weights.toml").unlink()
    slhmc("train", "results/a")
    assert np.array_equal(
        np.load("results/a/weights.npz")["layer1.block2"], arrays["layer1.block2"]
    )
    slhmc("train", "results/a", "--retrain", "--set", "train.steps=2")
    assert Path("results/a/superseded/1/weights.npz").exists()


def test_a_batched_training_resumes_to_the_same_numbers(monkeypatch):
    slhmc("produce", path := with_everything(), "-o", "whole")
    stops = 0
    while True:
        looks, context = iter(range(100)), Context()

        def poll(looks=looks):
            if next(looks, None) is None:
                raise Interrupted("stopped")

        monkeypatch.setattr(context, "poll", poll)
        try:
            produce(find_run(path, Path("parts")), context, Cluster(), jobs=1)
            break
        except Interrupted:
            stops += 1
    assert stops > 3 and numbers_in("parts") == numbers_in("whole")
    assert Path("parts/weights.npz").read_bytes() == Path("whole/weights.npz").read_bytes()


@needs_mpi
@pytest.mark.split
def test_a_split_run_in_single_precision_is_the_same():
    path = with_everything("lattice.size=[4, 4, 4, 4]", "md.precision=single", "md.tolerance=1e-5")
    for count in (1, 2):
        split("produce", path, "-o", f"{count}/a", over=count)
    assert numbers_in("1/a") == numbers_in("2/a")
    assert Path("1/a/weights.npz").read_bytes() == Path("2/a/weights.npz").read_bytes()


def test_trained_arrays_start_another_run_and_smear_a_field():
    tables = {"effective": {"mass": 0.5, "layers": [LCNN]}, "train": {"steps": 5, "validation": 0}}
    slhmc("train", write_run(Path("a.toml"), **tables))
    trained = Network(SIZE, 2, [LCNN | {"weights": "results/a/weights.npz"}])
    write_gauge("field.npy", links := f.random_field(SIZE, 2))
    slhmc("smear", "field.npy", "smeared.npy", "--run", "results/a")
    assert read_gauge("smeared.npy") == pytest.approx(trained(links), abs=1e-13)
    assert np.abs(trained(links) - links).max() > 1e-4
    more = "effective.start_from=results/a", "lattice.size=[4, 4, 2, 4]", "train.steps=0"
    slhmc("train", write_run(Path("b.toml"), *more, **tables))
    slhmc("train", write_run(Path("c.toml"), *more, "effective.start_from=results/b", **tables))
    for name in "bc":
        weights = Actions(f"results/{name}").effective.weights
        assert all(np.array_equal(weights[k], own) for k, own in trained.weights.items())
    other = write_run(Path("d.toml"), *more, "effective.layers.1.channels=[3]", **tables)
    assert "channels = [3, 2]" in " ".join(slhmc("train", other, status=2).stderr.split())


def test_functions_smear_the_target_and_read_the_charge():
    fixed = [{"type": "mine.py:layer", "weights": {"rho": 0.1}}]
    run = write_run(
        Path("a.toml"), fermion={"mass": 0.4, "layers": fixed}, without=["effective", "train"]
    )
    assert slhmc_json("check", run)["passed"]
    result = slhmc("thermalize", run, "--set", "fermion.layers.1.weights={}", status=2)
    assert "its weights must give rho" in " ".join(result.stderr.split())
    layers = [{"weights": [0.15]}, {"type": "cask", "reach": 1, "weights": {"out": 0.15}}]
    slhmc(
        "produce",
        write_quenched(
            "produce.trajectories=4",
            name="b.toml",
            bias={"charge": 1, "steps": 40, "layers": layers},
        ),
    )
    weights = Actions("results/b").charge.weights
    assert weights["layer2.out"] == np.load("results/b/bias.npz")["layer2.out"] != 0


@pytest.mark.parametrize(
    ("assignment", "words"),
    [
        (
            "effective.layers.1.type=mine.py:wrong",
            "mine.py, line 15, `return links @ links`: cannot multiply",
        ),
        ("effective.layers.1.type=mine.py:failing", "line 18, `return 1 / 0`: ZeroDivisionError"),
        ("effective.layers.1.type=mine.py:action", "action: a layer's result takes matrices"),
        ("effective.layers.1.type=mine.py:other", "has no function other; it has layer, action"),
        ("effective.layers.1.type=mine.py", "For a function of slhmc_cli.nn, end the type in"),
        ("effective.terms=[{type='mine.py:layer'}]", "must give invariant numbers"),
        ("measure.own.functions=mine.py:action", "cannot have weights (c)"),
        ("effective.layers.1={type='lcnn', weights='none.npz'}", "weights: there is no none.npz"),
    ],
)
def test_mistakes_in_a_file_are_named_before_anything_is_stored(assignment, words):
    path = write_run(Path("a.toml"), assignment, effective={"layers": [{}]}, train={})
    assert words in " ".join(slhmc("run", path, status=2).stderr.split())
    assert not Path("results/a/thermalize").exists()


@pytest.mark.parametrize(
    ("assignments", "status", "words"),
    [
        (["measure.own.functions=mine.py:root"], 1, "own_root is nan on this field"),
        (["effective.terms=[{type='mine.py:weighted_root'}]"], 1, "each log, sqrt"),
        (["effective.layers.1.type=mine.py:fixed", "train.scale=false"], 2, "declare no weights"),
    ],
)
def test_mistakes_that_show_only_in_the_work(assignments, status, words):
    path = write_run(Path("a.toml"), *assignments, effective={"layers": [{}]}, train={"steps": 5})
    slhmc("check", path, status=int(status == 1))
    assert words in " ".join(slhmc("run", path, status=status).stderr.split())


@pytest.mark.parametrize("name", ["root_layer", "root_turn"])
def test_links_that_are_not_finite_are_neither_measured_nor_written(name):
    path = write_run(Path("a.toml"), valence={"mass": 0.5, "layers": [{"type": f"mine.py:{name}"}]})
    write_gauge("field.npy", f.random_field(SIZE, 2))
    for command in (["measure"], ["smear", "--network", "valence"]):
        files = ["field.npy", "out.npy"][: len(command)]
        words = " ".join(slhmc(*command, *files, "--run", path, status=1).stderr.split())
        assert "each log, sqrt" in words
    assert not Path("out.npy").exists()


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"effective": {"layers": [LCNN | {"sharing": "link"}]}}, "sharing does not apply"),
        ({"effective": {"layers": [LCNN | {"loops": ["chair"]}]}}, "loops does not apply"),
        ({"effective": {"layers": [LCNN | {"reach": 1}]}}, "reach does not apply"),
        ({"effective": {"layers": [LCNN | {"weights": [0.1]}]}}, "the name of an .npz file"),
        ({"effective": {"layers": [{"weights": "a.npz"}]}}, "must be a list of numbers"),
        ({"effective": {"layers": [{"channels": [2]}]}}, "channels does not apply"),
        ({"effective": {"terms": [{"type": "cask"}]}}, "must be an action"),
        ({"fermion": {"mass": 1, "layers": [LCNN]}}, "weights is missing"),
        ({"measure": {"own": {"functions": ["a.py"]}}}, "a file and a function"),
        ({"measure": {"own": {"functions": ["a.py:f", "b.py:f"]}}}, "different names"),
        ({"effective": {}, "train": {"batch": 4, "optimizer": "lm"}}, "train.batch applies only"),
        ({"effective": {}, "train": {"batch": 4, "buffer": 3}}, "at most train.buffer"),
    ],
)
def test_keys_that_do_not_fit(tables, words):
    with pytest.raises(InputError, match=words):
        parse_run(document(**{"train": {}} | tables))


@pytest.mark.parametrize(
    ("owner", "name", "failing"),
    [
        (curves.Rotation, "pullback", "gradient"),
        (curves.Rotation, "tangent", "forward derivative"),
        (curves.RotationSlope, "expanded", "second derivative"),
    ],
)
def test_check_finds_a_wrong_rule(monkeypatch, owner, name, failing):
    rule = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: [curves.total(rule(*given), [1.01])])
    layers = [{"type": "mine.py:layer", "weights": {"rho": 0.2}}]
    results = run_checks(
        Context(), find_run(write_run(Path("a.toml"), effective={"layers": layers}))
    )
    assert failing in {
        r.check for r in results if r.subject == "effective.layers.1" and not r.passed
    }


def test_a_quenched_run_learns_its_own_action_from_a_wrong_coupling():
    Path("plaquette.py").write_text(
        "from slhmc_cli import nn\n"
        "def action(links, weights):\n"
        "    return weights('c') * nn.trace(nn.plaquettes(links))\n"
    )
    effective = {"beta": 2.1, "terms": [{"type": "plaquette.py:action"}]}
    train = {"steps": 400, "rate": 0.01, "validation": 0}
    slhmc("train", write_run(Path("a.toml"), effective=effective, train=train, without=["fermion"]))
    # S holds −β Re tr / N, and β is 2.3.
    assert np.load("results/a/weights.npz")["term1.c"] == pytest.approx(-0.2 / 2, rel=1e-3)
