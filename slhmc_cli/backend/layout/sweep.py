"""The threads of a kernel. Each takes its share of a sweep, which ends when all have finished."""

from collections.abc import Callable, Iterator

from ..compiler.trace import (
    I32,
    I64,
    Memory,
    Value,
    Variable,
    builder,
    call,
    loop,
    repeat_while,
    subroutine,
    when,
)

# A few tenths of a millisecond, which is longer than a sleeper takes to wake. A thread then sleeps:
# yielding would give a busy neighbour a whole slice of time at every barrier.
_SPINS_BEFORE_SLEEPING, _SLEEP_MICROSECONDS = 600_000, 20
# Offsets, a cache line apart, into the memory that the threads share, and its size.
_ARRIVED, _GENERATION, SHARED_WORDS = 0, 16, 32


class Member:
    """One thread's view of its team, while tracing."""

    def __init__(self, context: Memory) -> None:
        self.context, self.thread, self.threads = context, context[0], context[1]
        self._shared = Memory.at_address(context[2], I64)
        self._extras = context + 3

    def barrier(self) -> None:
        with when(self.threads > 1):
            subroutine("barrier", _barrier, self._shared, self.threads)

    def share(self, count: Value) -> Iterator[Value]:
        return loop(count * self.thread // self.threads, count * (self.thread + 1) // self.threads)

    def sweep(self, count: Value) -> Iterator[Value]:
        """This thread's share of range(count); all threads have finished when the loop ends."""
        yield from self.share(count)
        self.barrier()


def observe(word: Memory) -> Value:
    """Read what another thread has published, with all that it wrote before."""
    return Value(builder().load_atomic(word.pointer, "acquire", 8))


def publish(word: Memory, value: Value | int) -> None:
    raw = I64(value) if isinstance(value, int) else value.llvm
    builder().store_atomic(raw, word.pointer, "release", 8)


def wait_while(condition: Callable[[], Value]) -> None:
    count = Variable(0)
    with repeat_while(condition):
        count.add(1)
        with when(count.get() > _SPINS_BEFORE_SLEEPING):
            call("usleep", I32, Value(I32(_SLEEP_MICROSECONDS)))


def _barrier(shared: Memory, threads: Value) -> None:
    arrived, generation = shared + _ARRIVED, shared + _GENERATION
    entered = observe(generation)
    earlier = Value(builder().atomic_rmw("add", arrived.pointer, I64(1), "acq_rel"))
    with when(earlier.equals(threads - 1)):
        publish(arrived, 0)
        publish(generation, entered + 1)
    wait_while(lambda: observe(generation).equals(entered))
