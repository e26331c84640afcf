"""From a function that emits instructions to machine code, which Numba keeps on disk."""

import hashlib
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import llvmlite
import numba
from numba import types
from numba.core.caching import FunctionCache
from numba.core.event import Listener, install_listener
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from ...errors import InputError
from .trace import DOUBLE, Value, emitting_into

# Called when a function has to be compiled, as opposed to loaded from the cache.
compile_observers: list[Callable[[], None]] = []
_compile_times: list[float] = []


def work_clock() -> float:
    """Seconds, on a clock that stands still while a kernel is compiled or loaded."""
    return time.perf_counter() - sum(_compile_times)


class _Announcer(Listener):  # type: ignore[misc]
    def on_start(self, event: Any) -> None:
        for observer in compile_observers:
            observer()

    def on_end(self, event: Any) -> None:
        """Only the start is of interest."""


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, *arguments: Any) -> Any:
        try:
            # Numba's own method first imports all that it can compile, which takes half a second.
            return self._load_overload(*arguments)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):
            super().save_overload(*arguments)


@cache
def _target_digest() -> str:
    """Of the CPU that code is made for, and of the compiler that makes it.

    Numba tells CPUs apart only in a function's index file, and numbers the code files in the order
    in which they are saved. Two nodes that save at once can therefore take the same number.
    """
    target = cpu_target.target_context.codegen().magic_tuple()
    versions = numba.__version__, llvmlite.__version__, int(numba.config.OPT)
    return hashlib.sha256(repr((target, versions)).encode()).hexdigest()[:12]


def _data_of(context: Any, builder: Any, raw: Any, kind: Any) -> Any:
    is_array = isinstance(kind, types.Array)
    return context.make_array(kind)(context, builder, raw).data if is_array else raw


def compile_native(
    name: str, signature: tuple[Any, ...], body: Callable[[list[Any]], Value | None]
) -> tuple[Any, Any]:
    """The compiled function, and its entry that skips the check of the arguments' types.

    `body` gets each number as it is, and each array as a pointer. `name` must change with whatever
    changes the instructions that it emits.
    """
    started, name = time.perf_counter(), f"{name}_{_target_digest()}"

    if numba.config.DISABLE_JIT:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but slhmc's kernels run only compiled; unset it"
        )

    def emit(context: Any, builder: Any, _: Any, packed: Any) -> Any:
        with emitting_into(builder):
            result = body(
                [
                    _data_of(context, builder, builder.extract_value(packed[0], k), kind)
                    for k, kind in enumerate(signature)
                ]
            )
        return DOUBLE(0.0) if result is None else result.llvm

    def traced(context: Any, packed: Any) -> Any:
        return types.float64(packed), emit

    # A function of its own for each variant: Numba names cache files after the function, so
    # processes that compile different code at once never write the same file.
    names = ", ".join(f"a{k}" for k in range(len(signature)))
    scope = {"traced": intrinsic(traced), "__name__": __name__}
    exec(compile(f"def {name}({names}): return traced(({names},))", __file__, "exec"), scope)
    options = {"nogil": True, "_nrt": False, "no_cfunc_wrapper": True}
    with install_listener("numba:compile", _Announcer()):
        function = numba.njit(**options)(scope[name])
        # A missing cache folder, a damaged cache file or a full disk must not stop a run.
        with suppress(RuntimeError, OSError):
            function._cache = _ForgivingCache(scope[name])
        function.compile(signature)
    function.disable_compile()
    _compile_times.append(time.perf_counter() - started)
    return function, function.get_overload(signature)
