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
    Variable,
    computing_in,
    when,
)
from ..layout.grid import Grid
from ..layout.halo import Reach
from ..layout.lattice import Lattice
from ..layout.split_grid import SplitGrid
from .sources import source_digest
from .views import Bundle, ElementField, Real, Table, in_single_precision

Body = Callable[..., Value | None]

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
        return next(raw).reinterpreted(DOUBLE) if issubclass(view, Real) else next(raw)
    memory = Memory.at_address(next(raw), view.item)
    return view(memory, grid) if issubclass(view, ElementField) else memory


def _compile(
    body: Any, name: str | None, views: list[Any], lattice: Lattice
) -> Callable[..., float]:
    group, is_split, wide = lattice.group, bool(lattice.halos), int(lattice.is_single)
    views = list(map(in_single_precision, views)) if wide else views
    signature = [view.argument for view in _flattened([Table, *views])]

    def run(grid: Grid, raw: list[Any]) -> Value | None:
        remaining = iter(raw)
        with computing_in(SINGLES if wide else VECTOR):
            return body(grid, *[_argument(view, remaining, grid) for view in views])

    def trace(address: Value) -> Value | None:
        raw = [Memory.at_address(address, I64)[k] for k in range(len(signature))]
        context = Memory.at_address(raw[0], I64)
        if not is_split:
            return run(Grid(context, group, wide), raw[1:])
        result, is_question = Variable(0.0), context[0].equals(_QUESTION)
        with when(is_question ^ 1):
            grid = SplitGrid(context, group, wide)
            if (value := run(grid, raw[1:])) is not None:
                result.set(value)
        with when(is_question):
            context[0] = address_of_text(grid.needs.as_text())
        return result.get()

    return as_function(compile_code(name, trace), signature, body.func.__name__)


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
        if team.size == 1 and not halos:
            lattice.lone_kernels[launch] = partial(function, team.alone)
        return function(team.alone, *arguments)

    @wraps(body)
    def launch(lattice: Lattice, *arguments: Any, reach: Reach | None = None) -> float:
        if alone := lattice.lone_kernels.get(launch):
            return alone(*arguments)
        return launch_together(lattice, arguments, reach)

    return launch
