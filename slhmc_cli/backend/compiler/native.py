"""Machine code as a Python function, which checks and unpacks its arguments and frees the GIL.

On a small lattice a kernel takes a microsecond or two, and so would a call through Numba or ctypes.
One small traced function therefore reads the arguments straight from their Python objects.
"""

import ctypes
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core.caching import FunctionCache

from ...errors import InputError
from .machine import Body, Machine
from .shelf import Shelf
from .splicing import address_of, call_at
from .trace import DOUBLE, I32, I64, Memory, Value, builder, call, loop, when

# Called when a function has to be compiled, as opposed to loaded from the cache.
compile_observers: list[Callable[[], None]] = []
_compile_times: list[float] = []

_MOST_ARGUMENTS, _METH_FASTCALL = 64, 0x80
# In words: where NumPy 2's C interface has an array's data, axes, type and flags, and its type's
# kind and item size.
_HEAD = object.__basicsize__ // 8
_DATA, _AXES, _TYPE, _FLAGS, _KIND, _ITEM_SIZE = (_HEAD + k for k in (0, 1, 5, 6, 1, 3))
_CONTIGUOUS_AND_WRITABLE = 0x401
_INTEGER, _REAL = 0, 1


class Argument(NamedTuple):
    """A number, or a contiguous array with so many axes. None allows any."""

    dtype: Any
    axes: int | None = 0

    @property
    def code(self) -> int:
        kind = np.dtype(self.dtype)
        if self.axes == 0:
            return _REAL if kind.kind == "f" else _INTEGER
        return ord(kind.kind) + (kind.itemsize << 8) + ((self.axes or 0) << 16)


def work_clock() -> float:
    """Seconds, on a clock that stands still while a kernel is compiled or loaded."""
    return time.perf_counter() - sum(_compile_times)


def _announce() -> None:
    for observer in compile_observers:
        observer()


@cache
def _machine() -> Machine:
    """Its code is kept where Numba would keep that of this file."""
    if numba.config.DISABLE_JIT:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but slhmc's kernels run only compiled; unset it"
        )
    folder = None
    with suppress(RuntimeError, OSError):
        folder = Path(FunctionCache(work_clock).cache_path)
    return Machine(Shelf(folder), _announce)


def compile_code(name: str | None, body: Body, parameters: int = 1) -> int:
    """The address of a C function of so many words, which returns one.

    `name` must change with whatever changes its instructions. Without one, each process traces it.
    """
    started, machine = time.perf_counter(), _machine()
    address = (name and machine.kept(name)) or machine.build(name, parameters, body)
    _compile_times.append(time.perf_counter() - started)
    return address


def _words_at(address: Value) -> Memory:
    return Memory.at_address(address, I64)


def _enter(owner: Value, given: Value, count: Value) -> Value:
    """What Python calls. `owner` is the array that `as_function` has made."""
    table = _words_at(_words_at(owner)[_DATA])
    address, expected, array_type, error_type, message = (table[k] for k in range(5))
    words = Memory.on_stack(I64, _MOST_ARGUMENTS)

    def refuse_unless(condition: Value) -> None:
        with when(condition ^ 1):
            call("PyErr_SetString", I32, error_type, message)
            builder().ret(I64(0))

    refuse_unless(count.equals(expected))
    for k in loop(0, count):
        item, code = _words_at(given)[k], table[5 + k]
        with when(code.equals(_INTEGER)):
            words[k] = call("PyLong_AsLongLong", I64, item)
        with when(code.equals(_REAL)):
            words[k] = call("PyFloat_AsDouble", DOUBLE, item).reinterpreted(I64)
        with when(code > _REAL):
            array = _words_at(item)
            refuse_unless(call("PyType_IsSubtype", I32, array[_HEAD - 1], array_type) > 0)
            kind, axes = _words_at(array[_TYPE]), code >> 16
            refuse_unless(
                ((kind[_KIND] & 255) + kind[_ITEM_SIZE] * 256).equals(code & 65535)
                & (axes.equals(0) | axes.equals(array[_AXES] & 255))
                & (array[_FLAGS] & _CONTIGUOUS_AND_WRITABLE).equals(_CONTIGUOUS_AND_WRITABLE)
            )
            words[k] = array[_DATA]
    with when(call("PyErr_Occurred", I64).equals(0) ^ 1):
        builder().ret(I64(0))
    thread = call("PyEval_SaveThread", I64)
    result = call_at(address, address_of(words))
    call("PyEval_RestoreThread", I32, thread)
    return call("PyFloat_FromDouble", I64, result.reinterpreted(DOUBLE))


# Python keeps only the addresses of these, and a function may be called for as long as it runs.
_definitions: list[Any] = []


@cache
def _entry() -> int:
    return compile_code(None, _enter, 3)


def as_function(address: int, signature: Sequence[Argument], title: str) -> Callable[..., float]:
    """The code gets the address of the arguments' words, and returns the bits of a double."""
    assert len(signature) <= _MOST_ARGUMENTS
    kinds = (np.dtype(a.dtype).name + (f"[{a.axes or ''} axes]" * (a.axes != 0)) for a in signature)
    text = np.frombuffer(f"{title} takes {', '.join(kinds)}, all contiguous\0".encode(), np.uint8)
    definition = np.array([text.ctypes.data, _entry(), _METH_FASTCALL, 0])
    header = [address, len(signature), id(np.ndarray), id(TypeError), text.ctypes.data]
    _definitions.append((text, definition))
    make = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    table = np.array([*header, *(argument.code for argument in signature)])
    return make(("PyCFunction_NewEx", ctypes.pythonapi))(definition.ctypes.data, table, None)
