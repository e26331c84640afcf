"""Kills, signals, damage and rival commands must leave the numbers of an undisturbed run."""

import os
import resource
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from setups import (
    COMMAND,
    MPIEXEC,
    attempts_under,
    needs_mpi,
    numbers_in,
    slhmc,
    slhmc_json,
    write_run,
)

from slhmc_cli.execution.cluster import Cluster
from slhmc_cli.execution.context import Context
from slhmc_cli.workflow.produce import produce
from slhmc_cli.workflow.run import find_run

LONG = ["--set", "produce.trajectories=1e9", "--algorithm", "hmc", "--jobs", 2]


def wait_until(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def living(group):
    listing = subprocess.check_output(["ps", "-A", "-o", "pid=,pgid=,stat="], text=True)
    return [
        int(p)
        for p, g, state in map(str.split, listing.splitlines())
        if int(g) == group and state[0] != "Z"
    ]


@contextmanager
def running(*arguments):
    command = [*COMMAND, *map(str, arguments)]
    with subprocess.Popen(
        command, start_new_session=True, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def stream_rows(directory):
    return [path.read_text().count("\n") - 1 for path in sorted(directory.glob("hmc/*/*.csv"))]


@pytest.mark.parametrize("optimizer", ["lm", "adam"])
@pytest.mark.parametrize("fault", ["interrupt", "kill"])
def test_stopping_at_any_point_of_any_stage(monkeypatch, fault, optimizer):
    train = {"optimizer": optimizer, "steps": 12, "validation": 3, "algorithm": "slhmc"}
    train |= {"fit_every": 5, "buffer": 4} if optimizer == "lm" else {}
    settings = [
        "thermalize.trajectories=12",
        "produce.trajectories=8",
        "produce.discard=0",
        "produce.save_every=2",
    ]
    path = write_run(Path("a.toml"), *settings, train=train, measure={"flow": {"times": [0.2]}})
    produce(find_run(path, Path("calm/a")), Context(), Cluster(), jobs=1)

    def work():
        produce(find_run(path, Path("troubled/a")), Context(), Cluster(), jobs=1)

    assert 10 < attempts_under(fault, work, monkeypatch) < 499
    assert numbers_in("troubled") == numbers_in("calm")
    saved = [
        {p.name: p.read_bytes() for p in Path(name).glob("a/slhmc/*1/configs/*")}
        for name in ("calm", "troubled")
    ]
    assert saved[0] == saved[1] != {}


@pytest.mark.parametrize(
    ("victim", "number", "status"),
    [
        ("parent", signal.SIGKILL, -9),
        ("worker", signal.SIGKILL, 1),
        ("parent", signal.SIGTERM, 130),
        ("all", signal.SIGINT, 130),
    ],
)
def test_signals_to_real_processes(finished, victim, number, status):
    shutil.copytree(finished, "calm")
    with running("produce", finished, *LONG) as process:
        wait_until(lambda: min(stream_rows(finished)) > 35)
        worker = max(set(living(process.pid)) - {process.pid})
        os.kill({"parent": process.pid, "worker": worker, "all": -process.pid}[victim], number)
        assert process.wait(timeout=60) == status
        wait_until(lambda: not living(process.pid))
        assert "Traceback" not in process.stderr.read()
    rest = ["--set", f"produce.trajectories={2 * max(stream_rows(finished))}", "--algorithm", "hmc"]
    for directory in (finished, "calm"):
        slhmc("produce", directory, *rest)
    assert numbers_in(finished) == numbers_in("calm")


def test_a_run_in_progress_is_read_but_not_written_by_others(finished):
    with running("produce", finished, *LONG):
        wait_until(lambda: min(stream_rows(finished)) > 35)
        assert "already writing" in slhmc("produce", finished, *LONG, status=1).stderr
        assert "another command" in slhmc("train", finished, "--retrain", status=1).stderr
        assert slhmc_json("status")["running"]
        assert slhmc_json("analyze")["ensembles"]["hmc"]["trajectories"] > 60
    wait_until(lambda: not slhmc_json("status")["running"])


def test_max_time_checkpoints_and_stops():
    path = write_run(Path("a.toml"), "thermalize.trajectories=1e9")
    result = slhmc("thermalize", path, "--max-time", "4s", status=130)
    assert "--max-time" in result.stderr and not result.stdout
    rows = Path("results/a/thermalize/measurements.csv")
    assert slhmc_json("status")["stages"][0]["done"] == (
        rows.read_text().count("\n") - 1 if rows.exists() else 0
    )


@pytest.mark.parametrize("folder", ["thermalize", "train", "slhmc/stream-01"])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(finished, folder):
    before, path = numbers_in(finished), finished / folder / "checkpoint.npz"
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    assert "damaged" in slhmc("produce").stderr
    assert numbers_in(finished) == before


def test_a_failing_write_is_reported_and_nothing_is_lost(finished):
    shutil.copytree(finished, "calm")
    more = ["--set", "produce.trajectories=400"]
    limit = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (12_000, 12_000))}
    assert "cannot write" in slhmc("produce", finished, *more, status=1, **limit).stderr
    for directory in (finished, "calm"):
        slhmc("produce", directory, *more)
    assert numbers_in(finished) == numbers_in("calm")


def test_a_folder_that_cannot_be_made_is_reported(finished):
    assert "cannot write" in slhmc("train", "small.toml", "--output", "/proc/run", status=1).stderr


def test_a_solver_failure_in_a_worker_ends_the_run(finished):
    more = ["--set", "produce.trajectories=100", "--set", "md.max_iterations=2", "--jobs", 2]
    assert "did not converge" in slhmc("produce", *more, status=1).stderr


def test_a_job_array_gives_the_same_numbers(finished):
    command = "produce", "small.toml", "--output", "array", "--stream"
    with running(*command, 0) as first, running(*command, 1) as second:
        assert (first.wait(timeout=200), second.wait(timeout=200)) == (0, 0)
    assert numbers_in("array") == numbers_in(finished)


@needs_mpi
def test_mpi_ranks_give_the_same_numbers_and_resume_with_any_count(finished):
    short = "--set", "produce.trajectories=20"
    result = slhmc("produce", "small.toml", "-o", "mpi", *short, launcher=[MPIEXEC, "-n", "2"])
    assert (result.stdout, result.stderr.count("thermalize: 0/")) == ("mpi\n", 1)
    assert (
        len(
            slhmc_json("run", "small.toml", "-o", "mpi", launcher=[MPIEXEC, "-n", "3"])["ensembles"]
        )
        == 2
    )
    assert numbers_in("mpi") == numbers_in(finished)


@needs_mpi
def test_one_failing_rank_ends_the_job(finished):
    for path in finished.glob("hmc/stream-01/*.npz"):
        path.write_bytes(b"junk")
    command = [MPIEXEC, "-n", "2", *COMMAND, "produce", *map(str, LONG)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert result.returncode != 0 and "damaged" in result.stderr


def test_a_launcher_without_mpi4py_says_what_to_install(finished):
    Path("mpi4py.py").write_text("raise ImportError")
    assert "pip install mpi4py" in slhmc("produce", status=2, env={"PMI_SIZE": "2"}).stderr
