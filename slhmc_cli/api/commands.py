"""The commands that need no run."""

from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..spec.measure_keys import FlowSpec
from ..spec.values import table, to_plain
from ..tools import fields
from ..tools.bench import run_benchmarks
from ..workflow.run import Run
from .session import slab_from, working


def measure_any(
    source: Any,
    size: Sequence[int] | None = None,
    colors: int | None = None,
    flow: FlowSpec | None = None,
    run: Run | None = None,
    every: int = 1,
    threads: int | None = None,
) -> Any:
    """A dictionary for one file or array, and a list of them for several."""
    is_one = isinstance(source, str | PathLike) or getattr(source, "ndim", 8) < 8
    items = [source] if is_one or not isinstance(source, Iterable) else list(source)
    with working(threads) as context:
        if all(isinstance(item, str | PathLike) for item in items):
            results = fields.measure_files(
                context, list(map(Path, items)), size, colors, flow, run, every
            )
        else:
            slabs = (slab_from(item, run.spec.lattice.colors if run else colors) for item in items)
            measurer, results = fields.measurer_for(run, context, every), []
            for number, slab in enumerate(slabs, 1):
                name, is_due = f"field {number}", number % every == 0
                results.append(fields.measure_field(context, slab, name, flow, measurer, is_due))
    return results[0] if is_one else results


def measure(
    source: Any,
    size: Sequence[int] | None = None,
    colors: int | None = None,
    flow: dict[str, Any] | None = None,
) -> Any:
    """As `slhmc measure`, for files or arrays. `flow` has the keys of [measure.flow]."""
    settings = None if flow is None else table(FlowSpec)(to_plain(flow), "flow")
    return measure_any(source, size, colors, settings)


def require_new(path: Path | str, force: bool) -> Path:
    if Path(path).exists() and not force:
        raise InputError(f"{path} exists; choose another name, or use force=True to replace it")
    return Path(path)


def convert(
    source: Path | str,
    destination: Path | str,
    size: Sequence[int] | None = None,
    colors: int | None = None,
    force: bool = False,
) -> None:
    with working() as context:
        fields.convert_file(context, Path(source), require_new(destination, force), size, colors)


def bench(
    size: Sequence[int] = (4, 4, 4, 4),
    colors: int = 2,
    threads: int = 1,
    seconds: float = 0.3,
    trajectories: bool = True,
    quarks: str | None = None,
) -> dict[str, Any]:
    with working(threads) as context:
        return run_benchmarks(
            context, np.asarray(size).tolist(), colors, seconds, trajectories, quarks
        )
