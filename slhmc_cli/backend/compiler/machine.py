"""From a function that emits instructions to machine code in this process.

Code is kept under a digest of its instructions. So whatever traces alike is compiled once, be it
for two groups, or before and after an edit of the source.
"""

import gc
import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import llvmlite
import numba
from llvmlite import binding, ir
from numba.core.registry import cpu_target

from .shelf import Shelf
from .trace import I64, Value, emitting_into

Body = Callable[..., Value | None]
_TRACED = "kernel"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]


@contextmanager
def _without_collecting() -> Iterator[None]:
    """A trace makes many objects that all stay alive, and searching them doubles its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _instructions(parameters: int, body: Body) -> str:
    function = ir.Function(module := ir.Module(), ir.FunctionType(I64, [I64] * parameters), _TRACED)
    with emitting_into(builder := ir.IRBuilder(function.append_basic_block())):
        result = body(*map(Value, function.args))
        builder.ret(I64(0) if result is None else result.reinterpreted(I64).llvm)
    return str(module)


class Machine:
    """It compiles for the CPU that Numba compiles for, and with Numba's settings."""

    def __init__(self, shelf: Shelf, announce: Callable[[], None]) -> None:
        """`announce` is called before each compilation."""
        self._shelf, self._announce = shelf, announce
        self._codegen = cpu_target.target_context.codegen()
        versions = numba.__version__, llvmlite.__version__, int(numba.config.OPT)
        self.digest = _digest(repr((self._codegen.magic_tuple(), versions)))[:12]
        self._addresses: dict[str, int] = {}

    def kept(self, name: str) -> int | None:
        """The address of the code that was last built under this name, if that is to be had."""
        symbol = self._shelf.take(f"{name}_{self.digest}.name")
        return self._load(symbol.decode()) if symbol else None

    def build(self, name: str | None, parameters: int, body: Body) -> int:
        """The address of a C function of so many words, which returns the bits of its result."""
        with _without_collecting():
            instructions = _instructions(parameters, body)
        symbol = f"kernel_{_digest(self.digest + instructions)}"
        if not (address := self._load(symbol)):
            self._announce()
            self._shelf.put(f"{symbol}.o", code := self._compile(symbol, instructions))
            address = self._link(symbol, code)
        if name:
            self._shelf.put(f"{name}_{self.digest}.name", symbol.encode())
        return address

    def _compile(self, symbol: str, instructions: str) -> bytes:
        module, target = binding.parse_assembly(instructions), self._codegen._tm
        module.triple, module.data_layout = target.triple, str(target.target_data)
        module.get_function(_TRACED).name = symbol
        module.verify()
        passes = self._codegen._pass_builder()
        passes.getModulePassManager().run(module, passes)
        return bytes(target.emit_object(module))

    def _load(self, symbol: str) -> int | None:
        if symbol not in self._addresses and (code := self._shelf.take(f"{symbol}.o")):
            self._link(symbol, code)
        return self._addresses.get(symbol)

    def _link(self, symbol: str, code: bytes) -> int:
        engine = self._codegen._engine._ee
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return self._addresses.setdefault(symbol, engine.get_function_address(symbol))
