"""A sweep visits the indices that this thread owns, and ends when all threads have finished.

A sum is cut into blocks that depend on its length alone and is added block by block, so no result
depends on the number of threads.
"""

from collections.abc import Callable, Iterator
from typing import Any

from ..compiler.trace import (
    DOUBLE,
    I32,
    I64,
    VECTOR,
    Memory,
    Number,
    Value,
    Variable,
    across_lanes,
    builder,
    call,
    choose,
    loop,
    repeat_while,
    subroutine,
    vector,
    when,
)

_BLOCK = 128
# A few tenths of a millisecond, which is longer than a sleeper takes to wake. A thread then sleeps:
# yielding would give a busy neighbour a whole slice of time at every barrier.
_SPINS_BEFORE_SLEEPING, _SLEEP_MICROSECONDS = 600_000, 20
# Offsets, a cache line apart, into the memory that the threads share.
_ARRIVED, _GENERATION, _SUMS = 0, 16, 32


def shared_words(longest_sweep: int) -> int:
    """The size of the memory that the threads share."""
    return _SUMS + longest_sweep // _BLOCK + 1


class Member:
    """One thread's view of its team, while tracing."""

    def __init__(self, context: Memory) -> None:
        self.thread, self._threads = context[0], context[1]
        self._shared = Memory.at_address(context[2], I64)
        self.extras = context + 3

    def barrier(self) -> None:
        with when(self._threads > 1):
            subroutine("barrier", _barrier, self._shared, self._threads)

    def _share(self, count: Value) -> Iterator[Value]:
        return loop(
            count * self.thread // self._threads, count * (self.thread + 1) // self._threads
        )

    def sweep(self, count: Value) -> Iterator[Value]:
        """This thread's share of range(count); all threads have finished when the loop ends."""
        yield from self._share(count)
        self.barrier()

    def total(self, count: Value, term: Callable[[Value], Number], kind: Any = VECTOR) -> Value:
        """Sweep range(count) and give every thread the sum of `term` over indices and lanes."""
        sums = Memory((self._shared + _SUMS).pointer, DOUBLE)
        blocks = (count + (_BLOCK - 1)) // _BLOCK
        for block in self._share(blocks):
            partial, stop = Variable(vector(0.0, kind)), (block + 1) * _BLOCK
            for index in loop(block * _BLOCK, choose(stop < count, stop, count)):
                partial.add(term(index))
            sums[block] = across_lanes(partial.get(), Value.__add__)
        self.barrier()
        result = Variable(0.0)
        for block in loop(0, blocks):
            result.add(sums[block])
        self.barrier()
        return result.get()


def _barrier(shared: Memory, threads: Value) -> None:
    emit = builder()
    arrived, generation = (shared + _ARRIVED).pointer, (shared + _GENERATION).pointer

    def current() -> Value:
        return Value(emit.load_atomic(generation, "acquire", 8))

    entered, spins = current(), Variable(0)
    with when(Value(emit.atomic_rmw("add", arrived, I64(1), "acq_rel")).equals(threads - 1)):
        emit.store_atomic(I64(0), arrived, "monotonic", 8)
        emit.store_atomic((entered + 1).llvm, generation, "release", 8)
    with repeat_while(lambda: current().equals(entered)):
        spins.add(1)
        with when(spins.get() > _SPINS_BEFORE_SLEEPING):
            call("usleep", I32, Value(I32(_SLEEP_MICROSECONDS)))
