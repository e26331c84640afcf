"""The ranks of an MPI job. Without a launcher there is one, and MPI is never imported."""

import platform
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from ..errors import InputError, Interrupted
from .context import Reporter
from .launchers import is_slurm_step, launched_ranks
from .limits import allowed_cores, require_memory

T = TypeVar("T")

_ALONE = "--no-mpi makes each task work alone"


def _load_mpi(launched: int) -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        raise InputError(
            "this is an MPI job, but mpi4py cannot be loaded. Install it with `pip install mpi4py` "
            f"(the `mpi` extra), and an MPI library such as `mpich`; {_ALONE}"
        ) from None
    if launched not in (1, size := MPI.COMM_WORLD.Get_size()):
        raise InputError(
            f"the launcher started {launched} ranks, but mpi4py sees {size}. Use the launcher of "
            f"the MPI library that mpi4py loads; {_ALONE}"
        )
    return MPI


class Cluster:
    def __init__(self, join: bool | None = None, reporter: Reporter | None = None) -> None:
        """With `join` None, the ranks of a launcher work together if all have the same command."""
        self.rank, self.size = 0, 1
        self._world: Any = None
        self._node: Any = None
        reporter, launched = reporter or Reporter(), launched_ranks()
        if join is False or (join is None and launched == 1):
            return
        try:
            mpi = _load_mpi(launched)
        except InputError:
            if join or not is_slurm_step():
                raise
            reporter.message("MPI is not available, so this task of the Slurm step works alone.")
            return
        if not join and len(set(mpi.COMM_WORLD.allgather((*sys.argv[1:], Path.cwd())))) > 1:
            reporter.message("The job's tasks have different commands, so this one works alone.")
            mpi.Finalize()
            return
        self._world, self._node = mpi.COMM_WORLD, mpi.COMM_WORLD.Split_type(mpi.COMM_TYPE_SHARED)
        self.rank, self.size = self._world.Get_rank(), self._world.Get_size()

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def neighbours(self, is_busy: bool) -> list[set[int]]:
        """The allowed cores of each other busy rank on this node. All ranks must ask."""
        if self.size == 1:
            return []
        found = self._node.allgather(allowed_cores() if is_busy else None)
        del found[self._node.Get_rank()]
        return [cores for cores in found if cores is not None]

    def require_memory(self, bytes_each: int, busy_ranks: int) -> None:
        """Refuse, on the root, if the first `busy_ranks` do not fit on one of their nodes."""
        if self.size == 1:
            return
        is_busy, refusal = self.rank < busy_ranks, None
        count = len(self.neighbours(is_busy)) + is_busy
        try:
            require_memory(count * bytes_each, f"running {count} ranks on {platform.node()}")
        except InputError as error:
            refusal = InputError(f"{error}; start fewer ranks on each node")
        refusals = self._world.allgather(refusal)

        def refuse() -> None:
            for found in filter(None, refusals):
                raise found

        self.from_root(refuse)

    def _meet(self) -> None:
        # MPI's blocking calls spin, which would take a core from the ranks that are working.
        request = self._world.Ibarrier()
        while not request.Test():
            time.sleep(0.02)

    def from_root(self, compute: Callable[[], T]) -> T:
        """Only the root computes; the others wait for its result."""
        if self.size == 1:
            return compute()
        value = compute() if self.is_root else None
        self._meet()
        return self._world.bcast(value)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Leave when all ranks do. An interrupted one lets the others reach a checkpoint."""
        stop: Interrupted | None = None
        try:
            yield
        except Interrupted as error:
            stop = error
        if self.size > 1:
            self._meet()
            stop = next(filter(None, self._world.allgather(stop)), None)
        if stop:
            raise stop

    def abort(self, status: int) -> None:
        """End the other ranks too, wherever they are waiting."""
        if self.size > 1:
            self._world.Abort(status)
