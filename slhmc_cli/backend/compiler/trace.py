"""Explicit SIMD by tracing: Python arithmetic on a `Value` emits LLVM instructions.

A kernel's Python body runs once, when it is compiled. Python's own `for` and `if` therefore
unroll and select at compile time; `loop`, `repeat_while` and `when` branch at run time.

A product that is added to something is fused with that addition here, and LLVM may change no
rounding. So a formula gives the same bits in every kernel, whatever code surrounds it.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

from llvmlite import ir
from llvmlite.binding import get_host_cpu_name
from numba.core import cgutils, codegen, config

from .cases import Cases, combined, of_a_loop


def _has_avx512() -> bool:
    """Of the CPU that Numba compiles for."""
    features = config.CPU_FEATURES
    if features is None:
        features = codegen.get_host_cpu_features()
    return "+avx512f" in features.split(",")


# The cache that a prefetch aims for, in LLVM's numbers. AMD's second level can wait for many
# more lines at once than its first, while Intel's is a tenth slower to go through.
PREFETCH_LOCALITY = 2 if (config.CPU_NAME or get_host_cpu_name()).startswith("znver") else 3
# Doubles in one vector register.
LANES = {"4": 4, "8": 8}.get(os.environ.get("SLHMC_LANES", ""), 8 if _has_avx512() else 4)
_PERMUTES_FREELY = LANES == 8 and _has_avx512()
REGISTERS = 32 if _PERMUTES_FREELY else 16
I32, I64, DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()
VECTOR, SINGLES = ir.VectorType(DOUBLE, LANES), ir.VectorType(ir.FloatType(), 2 * LANES)
WORDS = ir.VectorType(I64, LANES)
SHORT_WORDS, HALF_WORDS = ir.VectorType(I32, 2 * LANES), ir.VectorType(I32, LANES)

_builder: ContextVar[Any] = ContextVar("builder")
builder = _builder.get
_reals: ContextVar[Any] = ContextVar("reals", default=VECTOR)
# The type of a vector of reals in the kernel that is being traced.
reals = _reals.get


@contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


emitting_into, computing_in = partial(_setting, _builder), partial(_setting, _reals)


class Value:
    """An integer or a real number, or one for each lane; mixed operands are widened."""

    def __init__(self, llvm: Any, cases: Cases | None = None) -> None:
        self.llvm, self.cases = llvm, cases
        self._factors: tuple[Value, Value] | None = None

    @property
    def is_integer(self) -> bool:
        return _is_integer(self.llvm.type)

    def _arithmetic(self, other: Any, integer: str, real: str) -> Any:
        if not isinstance(other, Value | int | float):
            return NotImplemented
        left, right = _common(self, other)
        if _is_integer(left.type):
            return Value(getattr(builder(), integer)(left, right), combined(integer, self, other))
        if real in ("fadd", "fsub") and any(_is_product(term, left.type) for term in (self, other)):
            term: Any = other if real == "fadd" else -other
            product, rest = (term, self) if _is_product(term, left.type) else (self, term)
            assert product._factors
            return _intrinsic("fmuladd", *product._factors, vector(rest, left.type))
        result = Value(getattr(builder(), real)(left, right))
        if real == "fmul":
            result._factors = Value(left), Value(right)
        return result

    def _compare(self, operator: str, other: Number) -> Value:
        left, right = _common(self, other)
        if _is_integer(left.type):
            return Value(builder().icmp_signed(operator, left, right))
        return Value(builder().fcmp_ordered(operator, left, right))

    def __add__(self, other: Any) -> Any:
        return self if _is(other, 0) else self._arithmetic(other, "add", "fadd")

    def __sub__(self, other: Any) -> Any:
        return self if _is(other, 0) else self._arithmetic(other, "sub", "fsub")

    def __mul__(self, other: Any) -> Any:
        if _is(other, 0):
            return other
        return self if _is(other, 1) else self._arithmetic(other, "mul", "fmul")

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Value:
        if self._factors:
            return -self._factors[0] * self._factors[1]
        return Value(builder().neg(self.llvm) if self.is_integer else builder().fneg(self.llvm))

    def __rsub__(self, other: float) -> Value:
        return -self + other

    def __truediv__(self, other: Number) -> Value:
        return self._arithmetic(other, "sdiv", "fdiv")

    __floordiv__ = __truediv__

    def __rtruediv__(self, other: float) -> Value:
        return Value(_widen(other, self.llvm.type)) / self

    def __and__(self, other: Number) -> Value:
        return self._arithmetic(other, "and_", "")

    def __xor__(self, other: Number) -> Value:
        return self._arithmetic(other, "xor", "")

    def __rshift__(self, other: int) -> Value:
        return self._arithmetic(other, "lshr", "")

    def __or__(self, other: Number) -> Value:
        return self._arithmetic(other, "or_", "")

    def reinterpreted(self, kind: Any) -> Value:
        """The same bits as another type."""
        return Value(builder().bitcast(self.llvm, kind))

    def __lt__(self, other: Number) -> Value:
        return self._compare("<", other)

    def __gt__(self, other: Number) -> Value:
        return self._compare(">", other)

    def equals(self, other: Number) -> Value:
        return self._compare("==", other)

    def as_real(self) -> Value:
        return Value(
            builder().sitofp(self.llvm, SINGLES if self.llvm.type == SHORT_WORDS else DOUBLE)
        )

    def __bool__(self) -> bool:
        raise TypeError("a traced value is known only at run time: use `when` or `choose`")


Number = Value | float


def _is(number: Any, constant: int) -> bool:
    return isinstance(number, int | float) and number == constant


def _is_product(number: Any, kind: Any) -> bool:
    return isinstance(number, Value) and number._factors is not None and number.llvm.type == kind


def _is_integer(kind: Any) -> bool:
    return isinstance(getattr(kind, "element", kind), ir.IntType)


def _common(*numbers: Number) -> list[Any]:
    kinds = [number.llvm.type for number in numbers if isinstance(number, Value)]
    if not kinds:
        kinds = [I64 if all(isinstance(number, int) for number in numbers) else DOUBLE]
    kind = next((kind for kind in kinds if isinstance(kind, ir.VectorType)), kinds[0])
    return [_widen(number, kind) for number in numbers]


def _widen(number: Number, kind: Any) -> Any:
    is_vector = isinstance(kind, ir.VectorType)
    if not isinstance(number, Value):
        lane = number if _is_integer(kind) else float(number)
        return ir.Constant(kind, [lane] * kind.count if is_vector else number)
    if number.llvm.type == kind:
        return number.llvm
    scalar = number.llvm
    if scalar.type != kind.element:
        scalar = builder().fptrunc(scalar, kind.element)
    first = builder().insert_element(ir.Constant(kind, None), scalar, I32(0))
    return shuffle(Value(first), [0] * kind.count).llvm


def vector(number: Number, kind: Any = None) -> Value:
    """One for each lane. A product is rounded here, and so is not fused with a later addition."""
    return Value(_widen(number, kind or reals()))


def shuffle(value: Value, order: Sequence[int], second: Value | None = None) -> Value:
    indices = ir.Constant(ir.VectorType(I32, len(order)), list(order))
    other = value if second is None else second
    return Value(builder().shuffle_vector(value.llvm, other.llvm, indices))


def choose(condition: Value, if_true: Number, if_false: Number) -> Value:
    return Value(builder().select(condition.llvm, *_common(if_true, if_false)))


def larger(first: Value, second: Number) -> Value:
    return choose(first > second, first, second)


def across_lanes(value: Value, combine: Callable[[Value, Value], Value]) -> Value:
    """Reduce the lanes to one double, in a fixed order."""
    count = value.llvm.type.count
    while count > 1:
        count //= 2
        value = combine(shuffle(value, range(count)), shuffle(value, range(count, 2 * count)))
    result = builder().extract_element(value.llvm, I32(0))
    return Value(result if result.type == DOUBLE else builder().fpext(result, DOUBLE))


def call(name: str, result: Any, *arguments: Value) -> Value:
    """Call an LLVM intrinsic or a function of the C library."""
    signature = ir.FunctionType(result, [argument.llvm.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder().module, signature, name)
    return Value(builder().call(function, [argument.llvm for argument in arguments]))


def _intrinsic(name: str, *arguments: Value) -> Value:
    kind = arguments[0].llvm.type
    suffix = {DOUBLE: "f64", VECTOR: f"v{LANES}f64", SINGLES: f"v{2 * LANES}f32"}[kind]
    return call(f"llvm.{name}.{suffix}", kind, *arguments)


def sqrt(value: Value) -> Value:
    return _intrinsic("sqrt", value)


def nearest(value: Value) -> Value:
    """The nearest whole number."""
    return _intrinsic("rint", value)


def to_words(value: Value) -> Value:
    return Value(builder().fptosi(value.llvm, ir.VectorType(I32, value.llvm.type.count)))


def lane_by_lane(name: str, *arguments: Value) -> Value:
    """Apply a scalar function of the C maths library to each lane."""
    kind = arguments[0].llvm.type
    name, result = name + "f" * (kind == SINGLES), ir.Constant(kind, None)
    for lane in map(I32, range(kind.count)):
        scalars = [Value(builder().extract_element(value.llvm, lane)) for value in arguments]
        result = builder().insert_element(result, call(name, kind.element, *scalars).llvm, lane)
    return Value(result)


class Memory:
    """A run of integers, doubles or vectors."""

    def __init__(self, pointer: Any, kind: Any) -> None:
        self.pointer, self.kind = builder().bitcast(pointer, kind.as_pointer()), kind

    @classmethod
    def on_stack(cls, kind: Any, count: int = 1) -> Memory:
        """It is not cleared."""
        with builder().goto_entry_block():
            pointer = builder().alloca(ir.ArrayType(kind, count))
        return cls(pointer, kind)

    @classmethod
    def at_address(cls, address: Value, kind: Any) -> Memory:
        return cls(builder().inttoptr(address.llvm, kind.as_pointer()), kind)

    def __add__(self, offset: Number) -> Memory:
        index = _widen(offset, I64)
        return Memory(builder().gep(self.pointer, [index], inbounds=True), self.kind)

    def __getitem__(self, index: Number) -> Value:
        value = builder().load((self + index).pointer, align=4)
        return Value(builder().zext(value, I64) if self.kind == I32 else value)

    def __setitem__(self, index: Number, value: Number) -> None:
        builder().store(_widen(value, self.kind), (self + index).pointer, align=4)


class Variable:
    """A number that changes from one pass of a run-time loop to the next."""

    def __init__(self, initial: Number) -> None:
        self._memory = Memory.on_stack(_common(initial)[0].type)
        self.set(initial)

    def get(self) -> Value:
        return self._memory[0]

    def set(self, value: Number) -> None:
        self._memory[0] = value

    def add(self, value: Number) -> None:
        self.set(self.get() + value)


@contextmanager
def when(condition: Value) -> Iterator[None]:
    with builder().if_then(condition.llvm):
        yield


@contextmanager
def repeat_while(condition: Callable[[], Value]) -> Iterator[None]:
    test, body, done = (builder().append_basic_block() for _ in range(3))
    builder().branch(test)
    builder().position_at_end(test)
    builder().cbranch(condition().llvm, body, done)
    builder().position_at_end(body)
    yield
    builder().branch(test)
    builder().position_at_end(done)


def loop(start: Number, stop: Number) -> Iterator[Value]:
    """`for i in loop(a, b)` traces its body once, into a run-time loop over a ≤ i < b."""
    counter = Variable(start)
    with repeat_while(lambda: counter.get() < stop):
        yield Value(counter.get().llvm, of_a_loop(start, stop))
        counter.add(1)


def swap_lanes(values: Sequence[Value], mask: Value) -> list[Value]:
    """Lane l takes lane l ^ mask."""
    kind = values[0].llvm.type
    lanes = kind.count
    if _PERMUTES_FREELY:
        index, name = (I64, "df") if kind == VECTOR else (I32, "sf")
        indices = ir.VectorType(index, lanes)
        flip = vector(Value(builder().trunc(mask.llvm, index)), indices)
        order = Value(builder().xor(flip.llvm, ir.Constant(indices, list(range(lanes)))))
        return [call(f"llvm.x86.avx512.permvar.{name}.512", kind, v, order) for v in values]
    # A constant shuffle for each bit: a jump table is slower.
    swapped = [Variable(value) for value in values]
    with builder().if_then((mask > 0).llvm, likely=False):
        for bit in (1 << k for k in range(lanes.bit_length() - 1)):
            with when((mask & bit) > 0):
                for variable in swapped:
                    variable.set(shuffle(variable.get(), [lane ^ bit for lane in range(lanes)]))
    return [variable.get() for variable in swapped]


def to_single(low: Value, high: Value) -> Value:
    """Two vectors of doubles as one of twice as many singles."""
    return Value(builder().fptrunc(shuffle(low, range(2 * LANES), high).llvm, SINGLES))


def to_double(value: Value, half: int) -> Value:
    lanes = shuffle(value, range(half * LANES, (half + 1) * LANES))
    return Value(builder().fpext(lanes.llvm, VECTOR))


def subroutine(name: str, body: Callable[..., None], *arguments: Memory | Value) -> None:
    """Call `body(*arguments)` out of line, so that its code is emitted once for each kernel."""
    raw = [item.pointer if isinstance(item, Memory) else item.llvm for item in arguments]
    module = builder().module
    if name not in module.globals:
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [r.type for r in raw]), name)
        function.linkage = "internal"
        function.attributes.add("noinline")
        with emitting_into(ir.IRBuilder(function.append_basic_block())):
            body(
                *(
                    Memory(formal, item.kind) if isinstance(item, Memory) else Value(formal)
                    for formal, item in zip(function.args, arguments, strict=True)
                )
            )
            builder().ret_void()
    builder().call(module.globals[name], raw)
