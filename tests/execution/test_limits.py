import os
import subprocess
import sys

from slhmc_cli.execution import limits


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
