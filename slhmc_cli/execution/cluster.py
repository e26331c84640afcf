"""The ranks of an MPI job. Without a launcher there is one, and MPI is never imported."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from ..errors import InputError, Interrupted

T = TypeVar("T")

_SIZE_VARIABLES = (
    "OMPI_COMM_WORLD_SIZE",
    "PMI_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "SLURM_STEP_NUM_TASKS",
)


class Cluster:
    def __init__(self, join: bool = True) -> None:
        self.rank, self.size = 0, 1
        self._world: Any = None
        sizes = (os.getenv(name, "") for name in _SIZE_VARIABLES)
        launched = next((int(size) for size in sizes if size.isdecimal()), 1)
        if launched == 1 or not join:
            return
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError):
            raise InputError(
                f"this is one of {launched} MPI ranks, but mpi4py cannot be loaded. Install it "
                "with `pip install mpi4py` (the `mpi` extra), and an MPI library such as `mpich`"
            ) from None
        self._world = MPI.COMM_WORLD
        self.rank, self.size = self._world.Get_rank(), self._world.Get_size()
        if self.size != launched:
            raise InputError(
                f"the launcher started {launched} ranks, but mpi4py sees {self.size}; use the "
                "mpiexec of the MPI library that mpi4py loads"
            )

    @property
    def is_root(self) -> bool:
        return self.rank == 0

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
