"""Reading a scan, or several runs as one. Safe while they are in progress."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..analysis.doubts import listed
from ..analysis.scan_summary import Point, meaning_of, summarize_points
from ..errors import InputError, RunError
from ..execution.context import Context
from ..spec.key_text import lone, value_text
from ..spec.scan_keys import Parameters
from ..storage.cells import csv_line
from . import results
from .history import all_columns, sheets_of
from .produce import needs_producing
from .run import Run
from .scan import Scan


@dataclass(frozen=True)
class Member:
    parameters: Parameters
    run: Run


def members_of(
    found: Sequence[Run | Scan], context: Context, keep_discard: bool = False
) -> list[Member]:
    """As their data was made. The parameters of several are the keys in which they differ."""
    members: dict[Path, Member] = {}
    for own in found:
        pairs = (
            [({}, own)]
            if isinstance(own, Run)
            else [(p.parameters, own.run_of(p)) for p in own.points]
        )
        for parameters, run in pairs:
            run = results.as_stored(run, context, keep_discard)
            members.setdefault(run.directory.path.resolve(), Member(parameters, run))
    if len(found) == 1:
        return [
            Member({k: lone(v) for k, v in m.parameters.items()}, m.run) for m in members.values()
        ]
    keys = [meaning_of(m.run.spec) | m.parameters for m in members.values()]
    names = dict.fromkeys(name for own in keys for name in own)
    differing = [n for n in names if any(lone(own.get(n)) != lone(keys[0].get(n)) for own in keys)]
    return [
        Member({name: lone(own.get(name)) for name in differing}, member.run)
        for own, member in zip(keys, members.values(), strict=True)
    ]


def has_nothing(found: Run | Scan, include_training: bool = False) -> bool:
    """Whether there is nothing to analyze, and no command that is making it."""
    runs = [found] if isinstance(found, Run) else map(found.run_of, found.points)
    return all(needs_producing(run, include_training) for run in runs)


def summarize_members(
    members: Sequence[Member], jackknife: bool, bin_size: int | None, include_training: bool = False
) -> dict[str, Any]:
    points, empty = [], []
    for member in members:
        run, path = member.run, str(member.run.directory.path)
        if ensembles := results.read_ensembles(run, include_training):
            summary = results.summary_of(run, ensembles, jackknife, bin_size)
            points.append(Point(member.parameters, path, run.spec, ensembles, summary))
        else:
            empty.append(path)
    if not points:
        raise RunError(
            "no point has trajectories beyond those that its streams discard; run `slhmc produce`, "
            "or wait for it"
        )
    summary = summarize_points(points, bin_size)
    if empty:
        summary["warnings"].insert(0, f"there is nothing to analyze yet in {listed(empty)}")
    return summary


def status(scan: Scan, context: Context) -> dict[str, Any]:
    members = members_of([scan], context)
    points: list[Any] = [
        {"parameters": own.parameters} | results.status(own.run) for own in members
    ]
    order = ["thermalize", "train", "produce", "analyze"]
    return {
        "directory": str(scan.directory.path),
        **{key: any(point[key] for point in points) for key in ("running", "diverged", "stuck")},
        "points": points,
        "next": min((point["next"] for point in points), key=order.index),
    }


def history(
    members: Sequence[Member], algorithm: str | None, stream: int | None, discarded: bool
) -> Iterator[str]:
    """CSV lines of all points, under one header, each ending in its parameters."""
    keys = list(members[0].parameters)
    sheets = [
        (csv_line([value_text(own.parameters[key]).replace(",", ";") for key in keys]), sheet)
        for own in members
        for sheet in sheets_of(own.run, algorithm, stream, discarded)
    ]
    if not sheets:
        raise InputError("the scan has no such measurements yet; run `slhmc produce`")
    columns = all_columns([sheet for _, sheet in sheets])
    yield csv_line([*columns, *keys])
    for ending, sheet in sheets:
        yield from (f"{line[:-1]},{ending}" for line in sheet.lines(columns))
