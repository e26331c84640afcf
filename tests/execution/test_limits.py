import os
import subprocess
import sys
from pathlib import Path

import pytest

from slhmc_cli.execution import control_groups, limits


def test_affinity_and_batch_allocations_limit_the_cores(monkeypatch):
    script = "from slhmc_cli.execution.limits import usable_cores; print(usable_cores())"
    one = {min(os.sched_getaffinity(0))}
    assert (
        subprocess.check_output(
            [sys.executable, "-c", script], preexec_fn=lambda: os.sched_setaffinity(0, one)
        )
        == b"1\n"
    )
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert limits.usable_cores() == 1


def test_cores_are_shared_with_the_neighbours_that_may_use_them(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(limits, "core_quotas", list)
    monkeypatch.setattr(limits, "allowed_cores", lambda: set(range(12)))
    assert limits.usable_cores([set(range(12))] * 2) == 4
    assert limits.usable_cores([set(range(12, 24))]) == 12
    os.environ["SLURM_CPUS_ON_NODE"] = "16"
    assert limits.usable_cores([set(range(12, 24))]) == 8
    os.environ["SLURM_CPUS_PER_TASK"] = "6"
    assert limits.usable_cores([set(range(12, 24))]) == 6


VERSION_1 = {"cpu,cpuacct": "cpu", "memory": "my memory"}
GROUPS = {
    "version 1": (
        "5:memory:/job/step\n3:cpu,cpuacct:/job/step\n0::/\n",
        "/",
        {
            "my memory/job/memory.limit_in_bytes": 2**30,
            "my memory/job/step/memory.limit_in_bytes": 2**63 - 4096,
        }
        | {"cpu/job/cpu.cfs_quota_us": 350_000, "cpu/job/cpu.cfs_period_us": 100_000}
        | {"cpu/job/step/cpu.cfs_quota_us": -1, "cpu/job/step/cpu.cfs_period_us": 100_000},
    ),
    "version 1 in a container": (
        "5:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc\n",
        "/docker/abc",
        {"my memory/memory.limit_in_bytes": 2**30}
        | {"cpu/cpu.cfs_quota_us": 300_000, "cpu/cpu.cfs_period_us": 100_000},
    ),
    "version 2": (
        "0::/job/step\n",
        "/",
        {"unified/job/memory.max": 2**30, "unified/job/step/memory.max": "max"}
        | {"unified/job/step/cpu.max": "300000 100000", "unified/job/cpu.max": "max 100000"},
    ),
}


@pytest.mark.parametrize("name", GROUPS)
def test_control_groups_limit_cores_and_memory(tmp_path, monkeypatch, name):
    groups, root, files = GROUPS[name]
    mounts = [(place, f"cgroup cgroup rw,{options}") for options, place in VERSION_1.items()]
    lines = [
        f"33 32 0:30 {root} {tmp_path}/{place.replace(' ', chr(92) + '040')} rw shared:9 - {rest}\n"
        for place, rest in [*mounts, ("unified", "cgroup2 cgroup2 rw")]
    ]
    for path, content in (files | {"cgroup": groups, "mountinfo": "".join(lines)}).items():
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_text(str(content))
    monkeypatch.setattr(control_groups, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(limits, "allowed_cores", lambda: set(range(64)))
    assert (limits.usable_cores(), limits.usable_memory()) == (3, 2**30)
