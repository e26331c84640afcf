"""`@kernel` turns a traced Python function into a compiled one.

The function's first parameter is a `Grid`; the annotations of the others say how each argument is
seen. It is called with a `Lattice` in place of the grid, and compiles for that group on first use.
"""

import hashlib
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import wraps
from pathlib import Path
from typing import Any, get_type_hints

from ..compiler.native import compile_native
from ..compiler.trace import LANES, Memory, Value
from ..groups.group import Group
from ..layout.grid import Grid
from ..layout.lattice import Lattice
from .views import Bundle, ElementField, Table

Body = Callable[..., Value | None]

# Numba's cache watches one file only, so all that a trace can reach goes in a kernel's name. Files
# are read as their code is loaded: one that changes later must not lend its digest to the old code.
_BACKEND = hashlib.sha256(
    b"".join(file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py")))
)


def _source_digest(*owners: Any) -> str:
    digest = _BACKEND.copy()
    for owner in owners:
        digest.update(Path(inspect.getfile(owner)).read_bytes())
    return digest.hexdigest()[:12]


def _flattened(views: Iterable[Any]) -> Iterator[Any]:
    for view in views:
        yield from _flattened(view.views) if issubclass(view, Bundle) else [view]


def _argument(view: Any, raw: Iterator[Any], group: Group) -> Any:
    if issubclass(view, Bundle):
        return view(*(_argument(part, raw, group) for part in view.views))
    if issubclass(view, Value):
        return Value(next(raw))
    memory = Memory(next(raw), view.item)
    return view(memory, *view.element(group)) if issubclass(view, ElementField) else memory


def _compile(body: Body, name: str, meanings: Mapping[Any, Any], group: Group) -> tuple[Any, Any]:
    hints = get_type_hints(body)
    parameters = list(inspect.signature(body).parameters)[1:]
    views = [Table, *(meanings.get(hints[p], hints[p]) for p in parameters)]

    def trace(raw: list[Any]) -> Value | None:
        remaining = iter(raw)
        context, *arguments = (_argument(view, remaining, group) for view in views)
        return body(Grid(context, group), *arguments)

    signature = tuple(view.numba_type for view in _flattened(views))
    return compile_native(f"{name}_su{group.colors}_x{LANES}", signature, trace)


def kernel(
    body: Body, variant: type | None = None, meanings: Mapping[Any, Any] | None = None
) -> Callable[..., float]:
    """A body is compiled anew for each `variant`, whose `meanings` replace its annotations."""
    owners: list[Any] = [body, variant] if variant else [body]
    name = "_".join([*(owner.__name__ for owner in owners), _source_digest(*owners)])
    compiled: dict[int, Any] = {}

    @wraps(body)
    def launch(lattice: Lattice, *arguments: Any) -> float:
        if lattice.colors not in compiled:
            compiled[lattice.colors] = _compile(body, name, meanings or {}, lattice.group)
        (function, unchecked), team, tape = compiled[lattice.colors], lattice.team, lattice.tape
        if team.size > 1 and (count := team.available()) > 1:
            tape.calls = None  # Threads are for lattices too large to gain from a replay.
            return team.run(count, function, arguments)
        if tape.calls is not None:
            tape.calls.append((unchecked, (team.alone, *arguments)))
        return function(team.alone, *arguments)

    return launch
