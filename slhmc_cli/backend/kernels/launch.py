"""`@kernel` turns a traced Python function into a compiled one.

The function's first parameter is a `Grid`; the annotations of the others say how each argument is
seen. It is called with a `Lattice` in place of the grid, and compiles on first use: for that
group and precision, and for a whole lattice or a split one.
"""

import ctypes
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial, wraps
from pathlib import Path
from typing import Any, get_type_hints

import numpy as np

from ..compiler.native import as_function, compile_code
from ..compiler.splicing import address_of_text
from ..compiler.trace import (
    DOUBLE,
    I64,
    LANES,
    SINGLES,
    VECTOR,
    Memory,
    Value,
    computing_in,
    subroutine,
    when,
)
from ..layout.grid import Grid
from ..layout.halo import Reach
from ..layout.lattice import Lattice
from ..layout.split_grid import SplitGrid
from .sources import source_digest
from .views import Bundle, ElementField, Real, Table, in_single_precision

Body = Callable[..., Value | None]
Call = Callable[..., object]

# In place of a thread's number, this asks a split lattice's kernel for the text of its `Needs`.
_QUESTION = -1


def code_name(owners: Sequence[Any], constants: Mapping[str, Any], lattice: Lattice) -> str | None:
    """What tells some code from all other without a trace. Nothing does so for a closure."""
    files = [__file__, *map(inspect.getfile, owners)]
    if owners[0].__closure__ or not (digest := source_digest(map(Path, files))):
        return None
    labels = [owner.__name__ for owner in owners] + [f"{k}{v}" for k, v in constants.items()]
    colors, is_single, is_split = lattice.variant
    return "_".join([*labels, digest, f"su{colors}_x{LANES}{'s' * is_single}{'_split' * is_split}"])


def _flattened(views: Iterable[Any]) -> Iterator[Any]:
    for view in views:
        yield from _flattened(view.views) if issubclass(view, Bundle) else [view]


def _argument(view: Any, raw: Iterator[Any], grid: Grid) -> Any:
    if issubclass(view, Bundle):
        return view(*(_argument(part, raw, grid) for part in view.views))
    if issubclass(view, Value):
        return next(raw)
    memory = Memory(next(raw).pointer, view.item)
    return view(memory, grid) if issubclass(view, ElementField) else memory


def _from_word(word: Value, view: Any) -> Value | Memory:
    if issubclass(view, Value):
        return word.reinterpreted(DOUBLE) if issubclass(view, Real) else word
    return Memory.at_address(word, I64)


def _compile(
    body: Any, name: str | None, views: list[Any], lattice: Lattice
) -> Callable[..., float]:
    group, is_split, wide = lattice.group, bool(lattice.halos), int(lattice.is_single)
    views = list(map(in_single_precision, views)) if wide else views
    flat = list(_flattened([Table, *views]))

    def run(result: Memory, grid: Grid, raw: Iterable[Any]) -> None:
        remaining = iter(raw)
        with computing_in(SINGLES if wide else VECTOR):
            value = body(grid, *[_argument(view, remaining, grid) for view in views])
        if value is not None:
            result[0] = value

    def work(result: Memory, context: Memory, *raw: Any) -> None:
        if not is_split:
            run(result, Grid(context, group, wide), raw)
            return
        with when((is_question := context[0].equals(_QUESTION)) ^ 1):
            run(result, grid := SplitGrid(context, group, wide), raw)
        with when(is_question):
            context[0] = address_of_text(grid.needs.as_text())

    def trace(address: Value) -> Value:
        words, result = Memory.at_address(address, I64), Memory.on_stack(DOUBLE)
        result[0] = 0.0
        # LLVM knows of a function's arguments that they cannot point into its own stack.
        subroutine("work", work, result, *(_from_word(words[k], v) for k, v in enumerate(flat)))
        return result[0]

    return as_function(compile_code(name, trace), [v.argument for v in flat], body.func.__name__)


def bound(launch: Callable[..., float], lattice: Lattice, *arguments: Any) -> Call:
    """A kernel with its arguments, or the first of them, for a caller that runs it many times."""
    if lattice.is_lone and launch not in lattice.lone_kernels:
        launch.load(lattice)  # type: ignore[attr-defined]
    alone = lattice.lone_kernels.get(launch)
    return partial(alone, *arguments) if alone else partial(launch, lattice, *arguments)


def kernel(
    body: Body,
    variant: type | tuple[type, ...] = (),
    meanings: Mapping[Any, Any] | None = None,
    **constants: int,
) -> Callable[..., float]:
    """A body is compiled anew for each `variant`, whose `meanings` replace its annotations.

    So it is for any other `constants`, the values of its keyword-only parameters.
    """
    owners: list[Any] = [body, *(variant if isinstance(variant, tuple) else [variant])]
    hints, parameters = get_type_hints(body), list(inspect.signature(body).parameters)[1:]
    views = [(meanings or {}).get(hints[p], hints[p]) for p in parameters if p not in constants]
    compiled: dict[tuple[int, bool, bool], Callable[..., float]] = {}

    def load(lattice: Lattice) -> None:
        if (key := lattice.variant) not in compiled:
            name = code_name(owners, constants, lattice)
            compiled[key] = _compile(partial(body, **constants), name, views, lattice)
        if lattice.is_lone:
            lattice.lone_kernels[launch] = partial(compiled[key], lattice.team.alone)

    def needs(lattice: Lattice, arguments: tuple[Any, ...]) -> str:
        lattice.ranks.from_root(partial(load, lattice))  # The others then find it in the cache.
        load(lattice)
        question = np.array([_QUESTION])
        compiled[lattice.variant](question, *arguments)
        return ctypes.string_at(question.item()).decode()

    def launch_together(lattice: Lattice, arguments: tuple[Any, ...], reach: Reach | None) -> float:
        halos, team = lattice.halos, lattice.team
        if halos:
            halos.prepare((launch, lattice.variant), partial(needs, lattice, arguments), reach)
        else:
            load(lattice)
        function = compiled[lattice.variant]
        if team.size > 1 and (count := team.available()) > 1:
            return team.run(count, function, arguments)
        return function(team.alone, *arguments)

    @wraps(body)
    def launch(lattice: Lattice, *arguments: Any, reach: Reach | None = None) -> float:
        if alone := lattice.lone_kernels.get(launch):
            return alone(*arguments)
        return launch_together(lattice, arguments, reach)

    launch.load = load  # type: ignore[attr-defined]
    return launch
