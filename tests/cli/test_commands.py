import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import formulas as f
import numpy as np
import pytest
from setups import PAPER_LOOPS, ROOT, slhmc, slhmc_json, write_run

from slhmc_cli import machine
from slhmc_cli.api import read_gauge, write_gauge
from slhmc_cli.cli.main import app
from slhmc_cli.spec.presets import presets

SHORT = [
    "thermalize.trajectories=3",
    "produce.trajectories=20",
    "produce.streams=1",
    "produce.discard=0",
]


def test_every_help_has_an_example():
    for command in app.registered_commands:
        name = command.callback.__name__
        assert f"Example: slhmc {name}" in slhmc(name, "--help").stdout


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [(["--help"], "numpy"), (["analyze"], "numba"), (["produce"], "numba")],
)
def test_quick_commands_do_not_load_what_is_slow(finished, arguments, unwanted):
    imports = slhmc(*arguments, env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert "typer" in imports and not re.search(rf"\| +{unwanted}$", imports, re.MULTILINE)


def test_shell_completion():
    words = {"_SLHMC_COMPLETE": "complete_bash", "COMP_WORDS": "slhmc init qu", "COMP_CWORD": "2"}
    assert slhmc(env=words).stdout.split() == ["quick"]


def test_init_lists_writes_and_never_overwrites():
    assert [entry["preset"] for entry in slhmc_json("init")] == list(presets())
    slhmc("init", "quick")
    assert Path("quick.toml").read_bytes() == (ROOT / "runs/quick.toml").read_bytes()
    Path("quick.toml").write_text("mine")
    assert "--force" in slhmc("init", "quick", status=2).stderr
    assert Path("quick.toml").read_text() == "mine"
    assert "'quick'" in slhmc("init", "quikc", status=2).stderr


@pytest.mark.parametrize("name", presets())
def test_a_shortened_run_of_every_shipped_file(name):
    trains = tomllib.loads(presets()[name].read_text()).get("train", {}).get("steps")
    settings = SHORT + ["train.steps=4", "train.validation=2"] * bool(trains)
    summary = slhmc_json(
        "run", presets()[name], "--jobs", 1, *(f"--set={setting}" for setting in settings)
    )
    assert summary["ensembles"]["hmc"]["trajectories"] == 20
    assert all(
        0.1 < e["observables"]["plaquette"]["value"] < 1 for e in summary["ensembles"].values()
    )


def test_six_colors():
    path = write_run(
        Path("a.toml"),
        *SHORT,
        "lattice={size=[2, 2, 2, 2], colors=6}",
        "gauge.beta=20",
        "md.steps=10",
        train={"steps": 4},
    )
    assert slhmc_json("run", path, "--jobs", 1)["ensembles"]["hmc"]["acceptance"] > 0.5
    assert slhmc_json("check")["passed"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["analyze"], "no run has been used"),
        (["train", "."], "not a run directory"),
        (["train", "a.toml", "--set", "lattice.size=[512, 512, 512, 512]"], "GiB of memory"),
        (["train", "a.toml", "--set", "thermalize.start=hott"], "thermalize.start"),
        (["train", "a.toml", "--max-time", "soon"], "--max-time"),
        (["produce", "a.toml", "--streams", "0"], "produce.streams"),
        (["measure", "a.toml"], "cannot read a.toml"),
        (["measure", "a.toml", "--size", "4,4"], "--size"),
        (["convert", "a.toml", "b.dat"], ".ildg, .nersc or .txt"),
        (["train", "a.toml", "--output", "a.toml/run"], "a.toml is a file"),
        (["bench", "--size", "4,4,4,3"], "even"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(arguments, message):
    write_run(Path("a.toml"))
    assert message in slhmc(*arguments, status=2).stderr
    assert [path.name for path in Path().iterdir()] == ["a.toml"]


def test_convert_and_smear(finished):
    links = f.random_field((4, 2, 2, 4), 2)
    write_gauge("in.txt", links)
    slhmc("convert", "in.txt", "in.ildg", "--size", "4,2,2,4")
    assert (read_gauge("in.ildg") == links).all()
    assert "--force" in slhmc("convert", "in.ildg", "in.txt", status=2).stderr

    slhmc("smear", "in.txt", "trained.ildg", "--run", "small.toml")
    first, second = tomllib.loads((finished / "weights.toml").read_text())["effective"]["layers"]
    expected = f.stout(
        f.stout(links, PAPER_LOOPS, first["weights"]), ["plaquette"], second["weights"]
    )
    np.testing.assert_allclose(read_gauge("trained.ildg"), expected, atol=1e-13)
    slhmc(
        "smear",
        "in.ildg",
        "given.nersc",
        "--run",
        write_run(Path("b.toml"), "effective.layers.2.weights=[0.1]"),
    )
    np.testing.assert_allclose(
        read_gauge("given.nersc"), f.stout(links, ["plaquette"], [0.1]), atol=1e-13
    )


def with_own_layer(right="", wrong=""):
    source = (ROOT / "docs/attention.py").read_text()
    assert right in source
    Path("own.py").write_text(source.replace(right, wrong) if right else source)
    return write_run(
        Path("own.toml"),
        effective={"mass": 0.5, "layers": [{"type": "own.py", "weights": [0.02, 0.05]}]},
    )


def test_the_documented_layer_passes_check_and_runs():
    assert slhmc_json("check", with_own_layer())["passed"]
    assert not Path("results").exists()
    slhmc("train", "own.toml")
    Path("own.py").unlink()
    assert slhmc_json("run", "results/own", "--jobs", 2)["ensembles"]["slhmc"]["acceptance"] > 0.5


@pytest.mark.parametrize(
    ("right", "wrong", "failures"),
    [
        ("work, 1.0)", "work, 0.9)", {"force", "step-size scaling"}),
        ("sum_gradient, self.gated)", "sum_gradient, self.staples)", {"weight gradient"}),
        ("return self.out", "return self.out * 1.001", {"unitarity"}),
        (
            "self.trace *= self.norm",
            "self.trace[:] = links[:, :, 0]",
            {"gauge covariance", "gauge invariance"},
        ),
        (
            "self.trace *= self.norm",
            "self.trace *= np.random.uniform(0.9, 1) * self.norm",
            {"reversibility"},
        ),
    ],
)
def test_check_fails_on_a_faulty_layer(right, wrong, failures):
    checks = slhmc_json("check", with_own_layer(right, wrong), status=1)["checks"]
    assert failures <= {check["check"] for check in checks if not check["passed"]}
    assert all(check["passed"] for check in checks if check["subject"] in ("hmc", "target action"))


def test_compare_prints_settings_that_run(finished):
    result = slhmc_json("compare", "--trajectories", 200, "--trials", 5)
    for entry in result["algorithms"].values():
        rate = 1 / (2 * entry["tau_int"]["value"] * entry["seconds"]["value"])
        assert entry["samples_per_second"]["value"] == pytest.approx(rate)
    assert list(result["algorithms"]) == ["hmc", "untrained", "trained"]
    Path("tuned.toml").write_text(Path("small.toml").read_text() + result["run_file"])
    assert slhmc_json("check", "tuned.toml")["passed"]


def test_bench_reports_each_kernel():
    result = slhmc_json("bench", "--size", "2,2,2,4", "--seconds", 0)
    rows = {row["name"]: row for row in result["benchmarks"]}
    assert {"hopping term", "hyp, backward", "HMC trajectory", "SLHMC trajectory"} <= rows.keys()
    assert rows["hopping term"]["gflops"] == pytest.approx(
        252 / rows["hopping term"]["ns_per_site"]
    )


def test_kernels_compile_once_and_again_when_any_backend_file_changes(tmp_path):
    shutil.copytree(ROOT / "slhmc_cli", "slhmc_cli", ignore=shutil.ignore_patterns("__pycache__"))
    path = write_run(
        Path("a.toml"), "thermalize.trajectories=1", without=["fermion", "effective", "train"]
    )

    def compiles(name):
        return (
            "Compiling"
            in slhmc("thermalize", path, "-o", name, env={"NUMBA_CACHE_DIR": "cache"}).stderr
        )

    assert (compiles("first"), compiles("second")) == (True, False)
    next(tmp_path.glob("cache/*/*drift*.nbc")).write_bytes(b"junk")
    assert (compiles("damaged"), compiles("mended")) == (True, False)
    with Path("slhmc_cli/backend/su2.py").open("a") as file:
        file.write("# edited\n")
    assert compiles("edited")


def test_affinity_and_batch_allocations_limit_the_cores(monkeypatch):
    script = "from slhmc_cli.machine import usable_cores; print(usable_cores())"
    one = {min(os.sched_getaffinity(0))}
    assert (
        subprocess.check_output(
            [sys.executable, "-c", script], preexec_fn=lambda: os.sched_setaffinity(0, one)
        )
        == b"1\n"
    )
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert machine.usable_cores() == 1
