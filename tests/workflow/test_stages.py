import csv
import io
import json
import shlex
import shutil
import subprocess
import tomllib
from pathlib import Path

import formulas as f
import numpy as np
import pytest
from setups import COMMAND, numbers_in, slhmc, slhmc_json, write_run

from slhmc_cli import __version__
from slhmc_cli.api import read_gauge, write_gauge

SLHMC = shlex.join(COMMAND)


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def shell(line):
    return subprocess.run(["bash", "-o", "pipefail", "-c", line], capture_output=True, text=True)


def test_three_commands_as_typed(finished_elsewhere):
    assert slhmc("train", write_run(Path("small.toml"))).stdout == "results/small\n"
    assert slhmc_json("status")["next"] == "slhmc produce results/small"
    produced = slhmc("produce", "--streams", 2, "--jobs", 2)
    assert (produced.stdout, produced.stderr.splitlines()[0]) == (
        "results/small\n",
        "Using the run results/small",
    )
    assert numbers_in("results/small") == numbers_in(finished_elsewhere / "results/small")

    summary, history = (
        slhmc_json("analyze", "--jackknife", "--plot"),
        rows_of(slhmc("history").stdout),
    )
    for name in ("hmc", "slhmc"):
        ensemble, rows = (
            summary["ensembles"][name],
            [row for row in history if row["algorithm"] == name],
        )
        assert ensemble["trajectories"] == len(rows) == 60
        assert ensemble["acceptance"] == pytest.approx(
            np.mean([int(row["accepted"]) for row in rows])
        )
        assert ensemble["observables"]["plaquette"]["value"] == pytest.approx(
            np.mean([float(row["plaquette"]) for row in rows])
        )
        assert ensemble["seconds"] > 0
    assert len({row["delta_h"] for row in history}) == 120, "streams must be independent"
    saved = {path.name for path in Path("results/small/analysis").iterdir()}
    assert saved == {
        "summary.txt",
        "summary.json",
        "summary.csv",
        "loss.png",
        "weights.png",
        "histograms.png",
        "timeseries.png",
    }
    first = json.loads(Path("results/small/commands.jsonl").read_text().splitlines()[0])
    assert (first["version"], first["command"]) == (__version__, ["slhmc", "train", "small.toml"])


def test_pipelines_with_awkward_names():
    path = shlex.quote(str(write_run(Path("my [bold] café.toml"))))
    poor = "export LC_ALL=C PYTHONCOERCECLOCALE=0 PYTHONUTF8=0 COLUMNS=20"
    result = shell(f"{poor}; {SLHMC} train {path} | {SLHMC} produce - | {SLHMC} analyze -")
    assert result.returncode == 0, result.stderr
    assert result.stdout.isascii() and "chiral_condensate_susceptibility" in result.stdout
    assert "results/my [bold] café" in slhmc("status").stdout
    failed = shell(
        f"{SLHMC} train none | {SLHMC} produce - | {SLHMC} analyze -; echo ${{PIPESTATUS[@]}}"
    )
    assert failed.stdout == "2 2 2\n"


@pytest.mark.parametrize("command", ["analyze --format csv", "history"])
def test_a_closed_pipe_ends_quietly(finished, command):
    result = shell(f"{SLHMC} {command} results/small | true")
    assert result.returncode == 0
    assert all(line.startswith("Warning") for line in result.stderr.splitlines())


def test_repeating_does_nothing_and_more_extends(finished):
    before = numbers_in(finished)
    assert "already complete" in slhmc("produce", "small.toml").stderr
    assert numbers_in(finished) == before
    moved = shutil.move(finished, "elsewhere")
    more = ["--streams", 3, "--set", "produce.trajectories=121"]
    slhmc("produce", moved, *more)
    slhmc("produce", "small.toml", *more)
    assert numbers_in(moved) == numbers_in(finished)
    assert slhmc_json("analyze", moved)["ensembles"]["hmc"]["trajectories"] == 121


@pytest.mark.parametrize(
    ("change", "way_out"),
    [
        ("gauge.beta=2.4", "--output"),
        ("seed=2", "--output"),
        ("gauge.rectangle=-0.1", "--output"),
        ("thermalize.trajectories=30", "--output"),
        ("measure.condensate.vectors=3", "--output"),
        ("effective.mass=0.6", "--retrain"),
        ("train.steps=50", "--retrain"),
    ],
)
def test_changes_that_would_mix_chains_are_refused(finished, change, way_out):
    before = numbers_in(finished), (finished / "run.toml").read_text()
    error = slhmc("produce", "small.toml", "--set", change, status=2).stderr
    assert change.partition("=")[0] in error and way_out in error
    assert (numbers_in(finished), (finished / "run.toml").read_text()) == before


def test_an_edited_run_file_is_not_analyzed_as_if_it_had_run(finished):
    assert (
        "gauge.beta"
        in slhmc("analyze", write_run(Path("small.toml"), "gauge.beta=2.4"), status=2).stderr
    )


def test_retraining_sets_the_old_ensemble_aside(finished):
    before = numbers_in(finished)
    slhmc("train", "small.toml", "--retrain", "--set", "effective.mass=0.6")
    after = numbers_in(finished)
    for name, text in before.items():
        assert (
            after[name if name.startswith(("hmc", "thermalize")) else f"superseded/1/{name}"]
            == text
        )
    assert list(slhmc_json("analyze")["ensembles"]) == ["hmc"]


def test_edited_weights_are_refused_and_lost_ones_restored(finished):
    path = finished / "weights.toml"
    original = path.read_text()
    path.write_text(original.replace("scale = ", "scale = 1"))
    assert "has been edited" in slhmc("produce", "--streams", 3, status=2).stderr
    path.unlink()
    slhmc("train")
    assert path.read_text() == original


def test_measuring_checking_and_saving_leave_the_chain_alone(finished):
    before = numbers_in(finished)
    assert slhmc_json("check")["passed"]
    assert numbers_in(finished) == before
    measure = {
        "condensate": {"every": 3, "vectors": 5},
        "pion": {"every": 2},
        "flow": {"every": 10, "times": [0.1]},
    }
    slhmc(
        "produce",
        write_run(
            Path("busy.toml"), "produce.save_every=15", "produce.format=nersc", measure=measure
        ),
    )
    plain, busy = (
        rows_of(slhmc("history", f"results/{name}").stdout) for name in ("small", "busy")
    )
    assert [(row["delta_h"], row["plaquette"]) for row in plain] == [
        (row["delta_h"], row["plaquette"]) for row in busy
    ]
    files = sorted(Path("results/busy/hmc/stream-01/configs").iterdir())
    assert [path.name for path in files] == ["00000020.nersc", "00000035.nersc"]
    measured = slhmc_json("measure", files[0], "--flow-times", "0.1")[0]
    for name in ("plaquette", "polyakov_re", "charge_t0.1"):
        assert measured[name] == pytest.approx(float(busy[-16][name]), abs=1e-12)
    assert "pion_t3" in slhmc_json("analyze")["ensembles"]["hmc"]["observables"]


def test_a_start_file_is_reunitarized_and_kept():
    Path("in puts").mkdir()
    rounded = f.random_field((4, 2, 2, 4), 3).astype(np.complex64).astype(complex)
    write_gauge("in puts/start.ildg", rounded)
    settings = [
        "lattice.colors=3",
        "thermalize.start=start.ildg",
        "thermalize.trajectories=0",
        "produce.discard=0",
    ]
    settings += ["md.length=1e-6", "produce.save_every=1", "produce.trajectories=2"]
    path = write_run(Path("in puts/a.toml"), *settings, without=["effective", "train"])
    assert "colors 3" in slhmc("thermalize", path, "--set", "lattice.colors=2", status=2).stderr
    assert not Path("results").exists()
    slhmc("thermalize", path)
    shutil.rmtree("in puts")
    slhmc("produce")
    links = read_gauge("results/a/hmc/stream-00/configs/00000001.ildg")
    assert np.abs(links - rounded).max() < 1e-5
    assert np.abs(f.dagger(links) @ links - np.eye(3)).max() < 1e-14


def test_training_during_slhmc_stays_out_of_the_analysis():
    slhmc("produce", write_run(Path("a.toml"), "train.algorithm=slhmc"), "--algorithm", "slhmc")
    for flags, count in [([], 60), (["--include-training"], 100)]:
        assert slhmc_json("analyze", *flags)["ensembles"]["slhmc"]["trajectories"] == count


def test_weights_carry_over_to_a_larger_lattice(finished):
    settings = ["lattice.size=[8, 4, 4, 12]", "effective.start_from=results/small", "train.steps=0"]
    slhmc("train", write_run(Path("big.toml"), *settings, "thermalize.trajectories=0"))
    old, new = (
        tomllib.loads(Path(f"results/{n}/weights.toml").read_text())["effective"]
        for n in ("small", "big")
    )
    assert new["layers"][0]["weights"] == pytest.approx(
        np.divide(old["layers"][0]["weights"], [1, 2, 3])
    )
    assert (new["layers"][1], new["scale"]) == (old["layers"][1], old["scale"])


def test_divergence_keeps_the_last_good_weights():
    path = write_run(
        Path("a.toml"), train={"loss": "action", "optimizer": "sgd", "rate": 0.1, "steps": 30}
    )
    assert "lower train.rate" in slhmc("train", path, status=1).stderr
    layers = tomllib.loads(Path("results/a/weights.toml").read_text())["effective"]["layers"]
    assert layers[0]["weights"] == [0, 0, 0]
    assert "diverged" in slhmc("produce", status=1).stderr
    assert "after" in slhmc("train", path, "--set", "train.rate=1e-6").stderr


def test_the_default_recipe_helps_and_a_harmful_one_is_reported():
    settings = [
        "fermion.mass=0.3",
        "effective.mass=0.4",
        "lattice.size=[4, 4, 4, 4]",
        "gauge.beta=2.7",
    ]
    path = write_run(
        Path("a.toml"),
        *settings,
        "thermalize.trajectories=100",
        train={"steps": 200, "fit_every": 200},
    )
    assert "worse" not in slhmc("train", path).stderr
    chances = rows_of(Path("results/a/train/validation/acceptance.csv").read_text())
    before, after = (np.mean([float(row[name]) for row in chances]) for name in ("before", "after"))
    assert before < 0.65 and after > 0.75
    harmful = {"loss": "action", "optimizer": "sgd", "steps": 600}
    path = write_run(
        Path("b.toml"),
        *settings,
        "effective.start_from=results/a",
        "thermalize.trajectories=100",
        train=harmful,
    )
    assert "made the acceptance worse" in slhmc("train", path).stderr


def test_a_collapse_of_the_acceptance_is_repeated_by_every_later_stage():
    train = {"steps": 20, "optimizer": "adam", "rate": 1.0, "validation": 10}
    tables = {
        "fermion": {"action": "wilson", "mass": 0.0},
        "effective": {"mass": 0.3, "layers": [{}]},
    }
    path = write_run(
        Path("a.toml"), "lattice.size=[4, 4, 4, 4]", "md.steps=8", train=train, **tables
    )
    for command in ("train", "produce"):
        result = slhmc(command, path, "--set", "produce.trajectories=2")
        assert "training made the acceptance worse" in result.stderr
