"""`Ranks` over MPI. Its blocking calls spin, and would take cores from the ranks that work."""

import ctypes
import math
import os
import pickle
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..ranks import BYTES, GLOBAL_SUMS, MESSAGES, NANOSECONDS, NativeMpi, Ranks

T = TypeVar("T")

# A waiting rank gives way to others for this long, and then sleeps for ever longer times.
_EAGER_SECONDS, _LONGEST_SLEEP = 5e-4, 0.02
# Ranks that fail for one reason do so within this time of each other.
_FAILURE_SECONDS = 5.0
# Before version 4, MPI counts in 32 bits. Kernels use the tag 0.
_LONGEST_MESSAGE, _TAG = 2**30, 1


def _parts(rows: Any, counts: Any) -> dict[int, Any]:
    """The bytes of the rows for each rank that has any."""
    ends = np.cumsum(counts)
    return {
        rank: rows[ends[rank] - counts[rank] : ends[rank]].reshape(-1).view(np.uint8)
        for rank in np.flatnonzero(counts).tolist()
    }


class MpiRanks(Ranks):
    def __init__(self, mpi: Any, communicator: Any) -> None:
        super().__init__()
        self._mpi, self._communicator = mpi, communicator
        self.rank, self.size = communicator.Get_rank(), communicator.Get_size()
        communicator.Set_errhandler(mpi.ERRORS_ARE_FATAL)  # Kernels look at no error code.
        self._failures, self._is_scattered = communicator.Dup(), False
        # Called now and then during a long wait.
        self.while_idle: Callable[[], None] = lambda: None
        # mpi4py's extension is linked to the MPI library, so that library's names are found there.
        library = ctypes.CDLL(mpi.__file__)
        functions = (library[f"MPI_{name}"] for name in ("Isend", "Irecv", "Iallreduce", "Testall"))
        words: list[Any] = [ctypes.cast(function, ctypes.c_void_p).value for function in functions]
        words += [ctypes.c_int64(item.handle).value for item in (communicator, mpi.DOUBLE, mpi.SUM)]
        words += [mpi._sizeof(mpi.Request), mpi._sizeof(mpi.Status)]
        self.native = NativeMpi(*words)

    def _wait(self, request: Any, seconds: float = math.inf) -> bool:
        """For a short message, from ranks that may be a long time in coming."""
        started = time.monotonic()
        while not request.Test():
            if (waited := time.monotonic() - started) > seconds:
                return False
            if waited < _EAGER_SECONDS:
                os.sched_yield()
            else:
                self.while_idle()
                time.sleep(min(waited / 20, _LONGEST_SLEEP))
        return True

    def _transfer(self, *requests: Any) -> None:
        """Never sleeps: MPI moves a long message piece by piece, and only while it is called."""
        while not self._mpi.Request.Testall(requests):
            os.sched_yield()

    def gather(self, value: T) -> list[T]:
        data = np.frombuffer(pickle.dumps(value), np.uint8)
        length, lengths = np.array([len(data)]), np.zeros(self.size, np.int64)
        self._wait(self._communicator.Iallgather(length, lengths))
        joined = np.empty(lengths.sum(), np.uint8)
        self._transfer(self._communicator.Iallgatherv(data, (joined, lengths)))
        return [pickle.loads(part.data) for part in np.split(joined, np.cumsum(lengths)[:-1])]

    def largest(self, number: float) -> float:
        numbers, started = np.array([number], float), time.monotonic_ns()
        self._wait(self._communicator.Iallreduce(self._mpi.IN_PLACE, numbers, self._mpi.MAX))
        self.traffic[[GLOBAL_SUMS, NANOSECONDS]] += 1, time.monotonic_ns() - started
        return numbers.item()

    def counts_to_receive(self, sent: Any) -> Any:
        received = np.zeros_like(sent)
        self._wait(self._communicator.Ialltoall(sent, received))
        return received

    def trade(self, rows: Any, sent: Any, received: Any) -> Any:
        started, requests = time.monotonic_ns(), []
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        incoming, outgoing = _parts(result, received), _parts(np.ascontiguousarray(rows), sent)
        if self.rank in outgoing:
            incoming.pop(self.rank)[:] = outgoing.pop(self.rank)
        for parts, post in [
            (incoming, self._communicator.Irecv),
            (outgoing, self._communicator.Isend),
        ]:
            for peer, data in parts.items():
                for start in range(0, len(data), _LONGEST_MESSAGE):
                    requests.append(post(data[start : start + _LONGEST_MESSAGE], peer, _TAG))
        self._transfer(*requests)
        self.traffic[[BYTES, MESSAGES]] += sum(map(len, outgoing.values())), len(outgoing)
        self.traffic[NANOSECONDS] += time.monotonic_ns() - started
        return result

    def first_two(self) -> Ranks | None:
        pair = self._communicator.Split(0 if self.rank < 2 else self._mpi.UNDEFINED)
        return MpiRanks(self._mpi, pair) if self.rank < 2 else None

    def all_have_failed(self) -> bool:
        # The later ranks wait longer, so that of several that are stranded one speaks.
        seconds = _FAILURE_SECONDS + math.log2(1 + self.rank) / 2
        self._is_scattered = self._is_scattered or not self._wait(
            self._failures.Ibarrier(), seconds=seconds
        )
        return not self._is_scattered
