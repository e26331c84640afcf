"""How many cores and how much memory this process may use."""

import os
import re
from collections.abc import Iterable, Sequence

from ..errors import InputError
from .control_groups import core_quotas, memory_limits

# What Slurm gives to one task, and what Slurm, PBS, LSF and Grid Engine give to a node or a job.
_OF_A_TASK = ("SLURM_CPUS_PER_TASK",)
_OF_A_NODE = ("SLURM_CPUS_ON_NODE", "NCPUS", "LSB_DJOB_NUMPROC", "NSLOTS")

# A BLAS pool would oversubscribe the cores, and make sums depend on their number.
ONE_BLAS_THREAD = {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


def numbers_in_environment(names: Iterable[str]) -> list[int]:
    return [int(text) for name in names if re.fullmatch("[0-9]{1,9}", text := os.getenv(name, ""))]


def allowed_cores() -> set[int]:
    affinity = getattr(os, "sched_getaffinity", None)
    return affinity(0) if affinity else set(range(os.cpu_count() or 1))


def usable_cores(neighbours: Sequence[set[int]] = ()) -> int:
    """`neighbours` are the allowed cores of each other process of this job on this node."""
    share = sum(1 / (1 + sum(core in other for other in neighbours)) for core in allowed_cores())
    of_the_node = [*numbers_in_environment(_OF_A_NODE), *core_quotas()]
    limits = [share, *numbers_in_environment(_OF_A_TASK)]
    limits += [limit / (1 + len(neighbours)) for limit in of_the_node]
    return max(1, int(min(limits) + 1e-9))


def usable_memory() -> int:
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *memory_limits()])


def require_memory(needed: int, what: str, advice: str = "") -> None:
    if needed > (available := usable_memory()):
        raise InputError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, and this machine allows "
            f"{available / 2**30:,.1f} GiB" + f"; {advice}" * bool(advice)
        )
