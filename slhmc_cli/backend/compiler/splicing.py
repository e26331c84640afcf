"""What a trace needs beyond arithmetic and loops: code placed late, constants, foreign calls."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from llvmlite import ir

from .cases import Cases, cases_of
from .trace import I32, I64, LANES, PREFETCH_LOCALITY, Memory, Value, builder


class Fragment:
    """Code that is traced first and placed later, once it is known what has to surround it."""

    @contextmanager
    def tracing(self) -> Iterator[None]:
        self._before, self._entry = builder().block, builder().append_basic_block()
        builder().position_at_end(self._entry)
        yield
        self._exit = builder().block
        builder().position_at_end(self._before)

    def ahead(self) -> AbstractContextManager[None]:
        """While tracing: for code that runs once, before all that will surround the fragment."""
        return builder().goto_block(self._before)

    def place(self) -> None:
        """Here, and nowhere else."""
        builder().branch(self._entry)
        builder().position_at_end(self._exit)


def choose_memory(condition: Value, if_true: Memory, if_false: Memory) -> Memory:
    return Memory(builder().select(condition.llvm, if_true.pointer, if_false.pointer), if_true.kind)


def _constant(kind: Any, items: Sequence[int]) -> Memory:
    module, array = builder().module, ir.ArrayType(kind, len(items))
    name = f"constant_{hashlib.sha256(f'{kind}{items}'.encode()).hexdigest()[:16]}"
    if name not in module.globals:
        variable = ir.GlobalVariable(module, array, name)
        variable.linkage, variable.global_constant = "internal", True
        variable.initializer = ir.Constant(array, items)
    return Memory(module.globals[name], kind)


def row_of(table: Sequence[Sequence[int]], index: Value) -> list[Value]:
    """A run-time row of a table that is known while tracing."""
    rows = cases_of(index) or Cases.any_of(range(len(table)))
    return [
        Value(_constant(I64, column)[index].llvm, rows.mapped(column.__getitem__))
        for column in map(list, zip(*table, strict=True))
    ]


def address_of(memory: Memory) -> Value:
    return Value(builder().ptrtoint(memory.pointer, I64))


def address_of_text(text: str) -> Value:
    """Of a copy within the compiled code, which ends in a zero byte."""
    return address_of(_constant(ir.IntType(8), bytearray(text.encode() + b"\0")))


def call_at(address: Value, *arguments: Value | int) -> Value:
    """Call a C function of integers and pointers. On 64-bit systems both are passed alike."""
    signature = ir.FunctionType(I64, [I64] * len(arguments))
    words = [I64(word) if isinstance(word, int) else word.llvm for word in arguments]
    return Value(builder().call(builder().inttoptr(address.llvm, signature.as_pointer()), words))


def prefetch(memory: Memory, start: int, count: int) -> None:
    """Ask the CPU to bring these vectors into its cache. They may lie beyond the array's end."""
    pointer = ir.IntType(8).as_pointer()
    signature = ir.FunctionType(ir.VoidType(), [pointer, I32, I32, I32])
    function = builder().module.declare_intrinsic("llvm.prefetch.p0", fnty=signature)
    for k in range(start, start + count):
        if k * LANES % 8 == 0:  # One for each cache line.
            line = builder().bitcast(builder().gep(memory.pointer, [I64(k)]), pointer)
            builder().call(function, [line, I32(0), I32(PREFETCH_LOCALITY), I32(1)])


def fence() -> None:
    """The compiler may move no load or store across this, so it holds fewer values at once."""
    builder().asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], side_effect=True)
