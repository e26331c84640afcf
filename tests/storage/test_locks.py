"""Nodes on a file system whose locks reach one node only, as on Lustre with localflock."""

import fcntl
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from setups import numbers_in, write_run

from slhmc_cli.execution.context import Context
from slhmc_cli.storage import claims
from slhmc_cli.storage.locks import Locks, is_in_use

AS_A_NODE = """
import fcntl, sys
from slhmc_cli.storage import claims
fcntl.lockf = lambda *arguments: None
name = sys.argv.pop(1).ljust(12, "0")
claims._node = lambda: name
claims._BEAT_SECONDS = 0.1
"""
COMMAND = "from slhmc_cli.cli.main import main; main()"
HOLD = """
from pathlib import Path
from slhmc_cli.execution.context import Context
from slhmc_cli.storage.locks import Locks
locks = Locks(Path("run"), Context())
"""


def node(name, script, *arguments):
    command = [sys.executable, "-c", AS_A_NODE + script, name, *map(str, arguments)]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


@pytest.fixture
def locks(monkeypatch):
    monkeypatch.setattr(fcntl, "lockf", lambda *arguments: None)
    found = Locks(Path("run"), Context())
    yield found
    found.close()


@pytest.fixture
def rival():
    script = HOLD + "print(locks.take(1, shared=True), locks.take(20), flush=True); input()"
    with node("other", script) as process:
        assert process.stdout.readline() == "True True\n"
        yield process
        process.kill()


def test_another_nodes_locks_are_respected(locks, rival):
    assert is_in_use(Path("run"))
    assert not locks.take(20) and not locks.take(1)
    assert locks.take(21) and locks.take(1, shared=True)


def test_a_killed_node_gives_way(locks, rival, monkeypatch):
    rival.kill()
    rival.wait()
    monkeypatch.setattr(claims, "_SILENCE_SECONDS", 1.0)
    monkeypatch.setattr(claims, "_GLANCE_SECONDS", 0.1)
    assert locks.take(20) and locks.take(1)


def test_a_living_node_whose_clock_is_behind_is_not_taken_for_dead(locks, rival, monkeypatch):
    beat = claims._last_beat
    monkeypatch.setattr(claims, "_last_beat", lambda owner: beat(owner) - 3600)
    assert not locks.take(20)


def test_a_node_that_was_given_up_stops_when_it_wakes(locks, rival, monkeypatch):
    monkeypatch.setattr(claims, "_SILENCE_SECONDS", 1.0)
    monkeypatch.setattr(claims, "_GLANCE_SECONDS", 0.1)
    rival.send_signal(signal.SIGSTOP)
    time.sleep(0.2)
    assert locks.take(20)
    rival.send_signal(signal.SIGCONT)
    assert rival.wait(timeout=60) == 1 and "taken over" in rival.stderr.read()


def test_nodes_that_wait_for_a_lock_take_turns():
    script = (
        HOLD
        + """
import time
for _ in range(15):
    with locks.holding(0):
        count = int(Path("count").read_text())
        time.sleep(0.005)
        Path("count").write_text(str(count + 1))
"""
    )
    Path("count").write_text("0")
    nodes = [node(name, script) for name in "abcd"]
    assert [process.communicate(timeout=200)[1] for process in nodes] == [""] * 4
    assert Path("count").read_text() == "60"


def test_a_job_array_over_such_nodes_gives_the_same_numbers(finished):
    arguments = "produce", write_run(Path("small.toml")), "-o", "array", "--stream"
    nodes = [node(name, COMMAND, *arguments, k) for k, name in enumerate("ab")]
    errors = [process.communicate(timeout=200)[1] for process in nodes]
    assert [process.returncode for process in nodes] == [0, 0], errors
    assert "".join(errors).count("thermalize: 0/") == 1
    assert numbers_in("array") == numbers_in(finished)
    assert not list(Path("array/.claims").iterdir())
