import re
from pathlib import Path

import pytest
from setups import ROOT, slhmc, slhmc_json, write_run

from slhmc_cli.cli.main import app
from slhmc_cli.cli.options import parse_seconds
from slhmc_cli.cli.output import Format
from slhmc_cli.cli.report_commands import show_work
from slhmc_cli.cli.scan_reports import Asked
from slhmc_cli.errors import RunError
from slhmc_cli.execution.context import Context
from slhmc_cli.spec.presets import presets
from slhmc_cli.workflow import results
from slhmc_cli.workflow.run import find_run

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


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90", 90),
        ("1.5h", 5400),
        ("700:00", 42_000),
        ("11:50:30", 42_630),
        ("1-00:00:00", 86_400),
        ("2-12", 216_000),
        ("1-2:30", 95_400),
    ],
)
def test_times_as_slurm_takes_them(text, seconds):
    assert parse_seconds(text) == seconds


def test_a_bare_time_in_a_slurm_job_says_its_unit(finished):
    assert "600m" in slhmc("produce", "--max-time", 600, env={"SLURM_JOB_ID": "7"}).stderr


def test_an_analysis_without_memory_blames_no_lattice(finished, monkeypatch):
    def exhaust(*arguments):
        raise MemoryError

    monkeypatch.setattr(results, "summarize", exhaust)
    with pytest.raises(
        RunError, match="out of memory while analyzing; the measurements are intact"
    ):
        show_work([find_run(finished)], Context(), Asked(Format.table))


@pytest.mark.parametrize("command", ["analyze", "history"])
def test_rows_without_their_header_are_named(finished, command):
    path = finished / "hmc/stream-01/measurements.csv"
    path.write_text(path.read_text().partition("\n")[2])
    assert "stream-01/measurements.csv is damaged" in slhmc(command, status=1).stderr
