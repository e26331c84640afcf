"""Adding up the tiles' sums, to a result that depends neither on threads nor on ranks.

With few tiles, each has a line in the ledger, and a rank's lines for the tiles of others are zero.
With many, each sum is cut at fixed powers of two into slices, and those are added in bins that lie
32 bits apart. A double has room for 2^20 slices, so no addition rounds and their order is free.
Either way a rank contributes one short array, which MPI adds exactly.
"""

from collections.abc import Callable

from ..compiler.trace import (
    DOUBLE,
    I64,
    LANES,
    VECTOR,
    Memory,
    Value,
    Variable,
    across_lanes,
    builder,
    choose,
    loop,
    subroutine,
    to_double,
    vector,
    when,
)
from .sweep import Member

_MOST_LINES, _BINS = 64, 64
_BIN_VECTORS = _BINS // LANES
# Offsets in vectors: what a rank sends, what it receives, and its lines or each thread's bins.
_SENT, _RECEIVED, _ENTRIES = 0, _MOST_LINES, 2 * _MOST_LINES

# Adds so many doubles over the ranks, from the first memory into the second.
AcrossRanks = Callable[[Memory, Memory, Value], None]


def ledger_vectors(threads: int) -> int:
    return _ENTRIES + max(_MOST_LINES, threads * _BIN_VECTORS)


def _deposit(bins: Memory, number: Value) -> None:
    for _ in range(3):  # Three slices cover 53 bits, wherever they start.
        bits = number.reinterpreted(I64)
        exponent = bits >> 52 & 2047
        kept = Value(builder().shl(I64(-1), (52 - (exponent & 31)).llvm))
        part = (bits & kept).reinterpreted(DOUBLE)
        bins[exponent >> 5] = bins[exponent >> 5] + part
        number = number - part


class Ledger:
    """One sum, while tracing. The threads must meet between the last `enter` and `result`."""

    def __init__(self, member: Member, address: Value, all_tiles: Value, wide: int) -> None:
        self._member, self._memory = member, Memory.at_address(address, VECTOR)
        self._entries, self._is_binned = self._memory + _ENTRIES, all_tiles > _MOST_LINES
        self._length = choose(self._is_binned, _BIN_VECTORS, all_tiles >> wide)
        self._bins = self._entries + member.thread * _BIN_VECTORS
        with when(self._is_binned):
            for k in loop(0, _BIN_VECTORS):
                self._bins[k] = 0.0

    def enter(self, tile_number: Value, lanes: Value) -> None:
        if lanes.llvm.type != VECTOR:
            lanes = to_double(lanes, 0) + to_double(lanes, 1)
        with when(self._is_binned):
            bins = Memory(self._bins.pointer, DOUBLE)
            subroutine("deposit", _deposit, bins, across_lanes(lanes, Value.__add__))
        with when(self._is_binned ^ 1):
            self._entries[tile_number] = lanes

    def _line(self, k: Value) -> Value:
        line = Variable(self._entries[k])
        with when(self._is_binned):
            for thread in loop(1, self._member.threads):
                line.add(self._entries[thread * _BIN_VECTORS + k])
        return line.get()

    def result(self, across_ranks: AcrossRanks | None) -> Value:
        line: Callable[[Value], Value] = self._line
        if across_ranks:
            sent, received = self._memory + _SENT, self._memory + _RECEIVED
            with when(self._member.thread.equals(0)):
                for k in loop(0, self._length):
                    sent[k] = self._line(k)
                across_ranks(sent, received, self._length * LANES)
            self._member.barrier()
            line = received.__getitem__
        total = Variable(vector(0.0, VECTOR))
        for k in loop(0, self._length):
            total.add(line(k))
        return across_lanes(total.get(), Value.__add__)
