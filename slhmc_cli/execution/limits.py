"""How many cores and how much memory this process may use."""

import os
from pathlib import Path

from ..errors import InputError

# What Slurm, PBS, LSF and Grid Engine call the cores given to a job.
_BATCH_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NCPUS",
    "LSB_DJOB_NUMPROC",
    "NSLOTS",
)


def _control_group_numbers(name: str) -> list[list[int]]:
    """The numbers in a limit file of this process's control group and of each one above it."""
    root, found = Path("/sys/fs/cgroup"), []
    try:
        own = Path(Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip())
    except OSError:
        return []
    for group in (own, *own.parents):
        try:
            found.append([int(word) for word in (root / group / name).read_text().split()])
        except (OSError, ValueError):  # no such limit, or "max"
            continue
    return found


def usable_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    limits += [
        int(os.environ[name]) for name in _BATCH_VARIABLES if os.getenv(name, "").isdecimal()
    ]
    limits += [quota // period for quota, period in _control_group_numbers("cpu.max")]
    return max(1, min(limits))


def usable_memory() -> int:
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([physical, *(limit for (limit,) in _control_group_numbers("memory.max"))])


def require_memory(needed: int, what: str) -> None:
    if needed > (available := usable_memory()):
        raise InputError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, and this machine allows "
            f"{available / 2**30:,.1f} GiB"
        )
