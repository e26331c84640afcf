import re
import tomllib
from pathlib import Path

import pytest
from setups import ROOT, slhmc, slhmc_json, slow, write_run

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


@pytest.mark.parametrize("columns", ["50", "80"])
def test_no_summary_of_a_command_is_cut_off(columns):
    shown = "".join(slhmc("--help", env={"COLUMNS": columns}).stdout.split())
    for command in app.registered_commands:
        assert "".join(command.callback.__doc__.split()) in shown


def test_figures_ignore_the_backend_of_a_notebook(finished):
    slhmc("analyze", "--plot", env={"MPLBACKEND": "not installed"})
    assert (finished / "analysis/timeseries.png").read_bytes().startswith(b"\x89PNG")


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


SLOW_TO_COMPILE = "domain-wall", "su3-hisq", "su3-wilson", "su3-topology"


@pytest.mark.parametrize("name", [slow(n) if n in SLOW_TO_COMPILE else n for n in presets()])
def test_a_shortened_run_of_every_shipped_file(name):
    trains = tomllib.loads(presets()[name].read_text()).get("train", {}).get("steps")
    settings = SHORT + ["train.steps=4", "train.validation=2"] * bool(trains)
    if "[bias]" in presets()[name].read_text():
        settings += ["bias.steps=20", "lattice.size=[4, 4, 4, 4]"]
    if name in ("su3-wilson", "domain-wall", "overlap"):
        settings += ["lattice.size=[2, 2, 2, 4]"]
    summary = slhmc_json(
        "run", presets()[name], "--jobs", 1, *(f"--set={setting}" for setting in settings)
    )
    assert summary["ensembles"]["hmc"]["trajectories"] == 20
    assert all(
        0.1 < e["observables"]["plaquette"]["value"] < 1 for e in summary["ensembles"].values()
    )


@pytest.mark.long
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
        (["train", "a.toml", "--set", "thermalize.start=~nosuchuser/run.toml"], "~nosuchuser"),
        (["train", "a.toml", "--set", "effective.start_from=~nosuchuser/run"], "~nosuchuser"),
        (["train", "a.toml", "--set", "effective.layers.1.type=~nosuchuser/a.py"], "~nosuchuser"),
        (["train", "~nosuchuser/run.toml"], "there is no run file"),
        (["train", "x" * 5000], "too long"),
        (["train", "a.toml", "--output", "x" * 5000], "too long"),
        (["bench", "--size", "4,4,4,3"], "even"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(arguments, message):
    write_run(Path("a.toml"))
    assert message in slhmc(*arguments, status=2).stderr
    assert [path.name for path in Path().iterdir()] == ["a.toml"]
