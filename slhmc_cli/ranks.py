"""The processes that share one lattice. This class is a lone process; `execution` has the MPI one.

Every method but `share` is collective: all ranks must call it, and in the same order.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")

# The entries of `Ranks.traffic`.
BYTES, MESSAGES, GLOBAL_SUMS, NANOSECONDS = range(4)


class NativeMpi(NamedTuple):
    """What compiled code needs to call MPI: addresses of functions, handles and sizes."""

    isend: int
    irecv: int
    iallreduce: int
    testall: int
    communicator: int
    double: int
    sum: int
    request_bytes: int
    status_bytes: int


class Ranks:
    rank, size = 0, 1
    native: NativeMpi

    def __init__(self) -> None:
        # What this rank has sent of fields, and the time that it has spent on that.
        self.traffic = np.zeros(4, np.int64)

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def share(self, count: int) -> range:
        """This rank's part of so many things in a row."""
        return range(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def gather(self, value: T) -> list[T]:
        """The value of each rank."""
        return [value]

    def largest(self, number: float) -> float:
        return number

    def trade(self, rows: Any, sent: Any, received: Any) -> Any:
        """Send the first sent[0] rows to rank 0, and so on, and return those that come in."""
        return rows

    def counts_to_receive(self, sent: Any) -> Any:
        return sent

    def first_two(self) -> "Ranks | None":
        """Those two ranks as a group of their own, and None on the others."""
        return self

    def all_have_failed(self) -> bool:
        """After an error, whether the others have met one too, and so can still work together."""
        return True

    def each(self, compute: Callable[[], T]) -> list[T]:
        """`gather(compute())`. If that fails on any rank, all raise the first failure."""
        outcome: tuple[Any, Exception | None]
        try:
            outcome = compute(), None
        except Exception as error:
            outcome = None, error
        outcomes: list[Any] = self.gather(outcome)
        for rank, (_, failure) in enumerate(outcomes):
            if failure:
                raise outcome[1] if rank == self.rank and outcome[1] else failure
        return [value for value, _ in outcomes]

    def from_root(self, compute: Callable[[], T]) -> T:
        """Only the root computes; all get its result, or its failure."""
        result: Any = self.each(compute if self.is_root else lambda: None)[0]
        return result


ALONE = Ranks()


class Route:
    """Each rank names rows by their owner and their index there. They can then go either way."""

    def __init__(self, ranks: Ranks, owners: Any, indices: Any) -> None:
        self._ranks = ranks
        self._is_sorted = bool((owners[1:] >= owners[:-1]).all())
        self._order = slice(None) if self._is_sorted else np.argsort(owners, kind="stable")
        # For each rank, how many of its rows this one names, and how many of ours it names.
        self.wanted = np.bincount(owners, minlength=ranks.size)
        self.offered = ranks.counts_to_receive(self.wanted)
        # The rows of this rank that are named, in the order of the ranks that name them.
        self.indices = ranks.trade(indices[self._order], self.wanted, self.offered)

    @classmethod
    def to_shares(cls, ranks: Ranks, numbers: Any, count: int, unit: int = 1) -> "Route":
        """For an array of `count` · `unit` rows, where each rank has its `share` of the units."""
        starts = count * np.arange(ranks.size) // ranks.size * unit
        owners = np.searchsorted(starts, numbers, side="right") - 1
        return cls(ranks, owners, numbers - starts[owners])

    def fetch(self, offered: Any) -> Any:
        """From the rows at `indices`, the rows that this rank named."""
        received = self._ranks.trade(offered, self.offered, self.wanted)
        if self._is_sorted:
            return received
        rows = np.empty_like(received)
        rows[self._order] = received
        return rows

    def deliver(self, rows: Any) -> Any:
        """From values for the rows that this rank named, those for the rows at `indices`."""
        return self._ranks.trade(rows[self._order], self.wanted, self.offered)


@dataclass(frozen=True)
class Shard:
    """An array to be stored, whose rows the ranks hold. `own_rows` lends this one's `share`."""

    shape: tuple[int, ...]
    own_rows: Callable[[], AbstractContextManager[Any]]
