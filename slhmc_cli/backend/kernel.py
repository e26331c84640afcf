"""`@kernel` turns a traced Python function into a cached Numba function.

The function's first parameter is a `Grid`; the annotations of the others say how each argument is
seen. It is called with a `Lattice` in place of the grid, and compiles for that group on first use.
"""

from __future__ import annotations

import hashlib
import inspect
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, ClassVar, get_type_hints

import numba
from numba import types
from numba.core.caching import FunctionCache
from numba.core.event import Listener, install_listener
from numba.extending import intrinsic

from .elements import Element
from .group import Group
from .lattice import Lattice
from .team import Member
from .trace import (
    DOUBLE,
    I32,
    I64,
    LANES,
    SINGLES,
    VECTOR,
    Memory,
    Number,
    Value,
    emitting_into,
    loop,
)

# Called when a kernel has to be compiled, as opposed to loaded from the cache.
compile_observers: list[Callable[[], None]] = []
_compile_times: list[float] = []


class Place:
    """A site with a lane mask; see `layout`."""

    def __init__(self, site: Value, mask: Value | None = None) -> None:
        self.site, self.mask = site, mask


class Grid(Member):
    """The lattice as a kernel sees it."""

    def __init__(self, context: Memory, group: Group, paired: int = 0) -> None:
        super().__init__(context)
        self._context, self.group = context, group
        self.sites, self.lanes = self.extras[0] >> paired, LANES << paired
        self.neighbours = Memory.at_address(self.extras[1 + paired], I32)

    def paired(self) -> Grid:
        """The grid of single-precision fields; see `Layout.paired_neighbours`."""
        return Grid(self._context, self.group, paired=1)

    def step(self, start: Place, direction: Number) -> Place:
        place = self.neighbours[start.site * 8 + direction]
        mask = place & (self.lanes - 1)
        site = place >> (self.lanes.bit_length() - 1)
        return Place(site, mask if start.mask is None else mask ^ start.mask)

    def each_link(self) -> Iterator[Value]:
        return self.sweep(self.sites * 4)

    def each_site_and_direction(self) -> Iterator[tuple[Place, Value]]:
        for site in self.sweep(self.sites):
            for direction in loop(0, 4):
                yield Place(site), direction


class Real(Value):
    numba_type = types.float64


class Integer(Value):
    numba_type = types.int64


class Table(Memory):
    numba_type, item = types.int64[::1], I64


class Reals(Memory):
    numba_type, item = types.float64[::1], DOUBLE


class LinkReals(Memory):
    """One real number a link: [site, direction, lane]."""

    numba_type, item = types.float64[:, :, ::1], VECTOR


class ElementField:
    numba_type: ClassVar[Any] = types.float64[:, :, :, ::1]
    item: ClassVar[Any] = VECTOR

    def __init__(self, memory: Memory, kind: type[Element], size: int) -> None:
        self.memory, self.kind, self.size = memory, kind, size

    @staticmethod
    def element(group: Group) -> tuple[type[Element], int]:
        raise NotImplementedError

    def load(self, index: Number, mask: Value | None = None) -> Any:
        return self.kind.load(self.memory + index * self.size, self.size, mask)

    __getitem__ = load

    def __setitem__(self, index: Number, element: Element) -> None:
        element.store(self.memory + index * self.size)


class Links(ElementField):
    """One matrix a link, indexed by 4 * site + direction."""

    @staticmethod
    def element(group: Group) -> tuple[type[Element], int]:
        return group.link, group.link_size

    def at(self, place: Place, direction: Number) -> Any:
        return self.load(place.site * 4 + direction, place.mask)


class Algebra(ElementField):
    @staticmethod
    def element(group: Group) -> tuple[type[Element], int]:
        return Element, group.algebra_size


class Vectors(ElementField):
    """Colour vectors on one parity, indexed by site >> 1."""

    numba_type = types.float64[:, :, ::1]

    @staticmethod
    def element(group: Group) -> tuple[type[Element], int]:
        return group.vector, group.vector_size


class SingleLinks(Links):
    numba_type, item = types.float32[:, :, :, ::1], SINGLES


class SingleVectors(Vectors):
    numba_type, item = types.float32[:, :, ::1], SINGLES


class _Announcer(Listener):  # type: ignore[misc]
    def on_start(self, event: Any) -> None:
        for observer in compile_observers:
            observer()

    def on_end(self, event: Any) -> None:
        """Only the start is of interest."""


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):
            super().save_overload(*arguments)


@cache
def _source_digest(kernel_file: str) -> str:
    """Numba's cache watches one file only, so all that a trace can reach goes in the name."""
    files = [*sorted(Path(__file__).parent.glob("*.py")), Path(kernel_file)]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


def _compile(body: Callable[..., Value | None], group: Group) -> tuple[Any, Any]:
    """The compiled function, and its entry that skips the check of the arguments' types."""
    hints = get_type_hints(body)
    views: list[Any] = [
        Table,
        *(hints[name] for name in list(inspect.signature(body).parameters)[1:]),
    ]
    signature = tuple(view.numba_type for view in views)

    def emit(context: Any, builder: Any, _: Any, packed: Any) -> Any:
        with emitting_into(builder):
            arguments: list[Any] = []
            for k, view in enumerate(views):
                raw = builder.extract_value(packed[0], k)
                if issubclass(view, Value):
                    arguments.append(Value(raw))
                    continue
                data = context.make_array(view.numba_type)(context, builder, raw).data
                memory = Memory(data, view.item)
                is_field = issubclass(view, ElementField)
                arguments.append(view(memory, *view.element(group)) if is_field else memory)
            result = body(Grid(arguments[0], group), *arguments[1:])
        return DOUBLE(0.0) if result is None else result.llvm

    def traced(context: Any, packed: Any) -> Any:
        return types.float64(packed), emit

    # A function of its own for each variant: Numba names cache files after the function, so
    # processes that compile different kernels at once never write the same file.
    digest = _source_digest(inspect.getfile(body))
    name = f"{body.__name__}_su{group.colors}_x{LANES}_{digest}"
    names = ", ".join(f"a{k}" for k in range(len(views)))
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
    return function, function.get_overload(signature)


def kernel(body: Callable[..., Value | None]) -> Callable[..., float]:
    compiled: dict[int, Any] = {}

    @wraps(body)
    def launch(lattice: Lattice, *arguments: Any) -> float:
        if lattice.colors not in compiled:
            started = time.perf_counter()
            compiled[lattice.colors] = _compile(body, lattice.group)
            _compile_times.append(time.perf_counter() - started)
        (function, unchecked), team, tape = compiled[lattice.colors], lattice.team, lattice.tape
        for jobs in team.helpers:
            jobs.put((function, arguments))
            tape.calls = None  # Threads are for lattices too large to gain from a replay.
        if tape.calls is not None:
            tape.calls.append((unchecked, (team.context, *arguments)))
        return function(team.context, *arguments)

    return launch


def work_clock() -> float:
    """Seconds, on a clock that stands still while a kernel is compiled or loaded."""
    return time.perf_counter() - sum(_compile_times)
