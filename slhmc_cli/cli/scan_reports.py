"""Showing and saving what is found in a scan, or in several runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..decoding import printable
from ..errors import RunError
from ..spec.key_text import key_cells, value_text
from .output import Format, Table, as_csv, as_json, as_text, records, report, say, warn

if TYPE_CHECKING:
    from ..workflow.scan_results import Member

STAGE_COLUMNS = "stage", "trajectories", "acceptance", "core time left"


@dataclass(frozen=True)
class Asked:
    """The options of an analysis."""

    format: Format
    jackknife: bool = False
    bin_size: int | None = None
    plot: bool = False
    include_training: bool = False
    keeps_discard: bool = False
    figure: Path | None = None
    observable: str | None = None
    against: str | None = None


def save_tables(
    folder: Path, summary: dict[str, Any], tables: Sequence[Table], data: Mapping[str, Table]
) -> None:
    from ..storage.atomic import write_text

    warnings = "".join(f"Warning: {printable(warning)}\n" for warning in summary["warnings"])
    files = {"summary.txt": as_text(tables) + warnings, "summary.json": as_json(summary)}
    try:
        for name, text in (files | {f"{n}.csv": as_csv(own) for n, own in data.items()}).items():
            write_text(folder / name, text)
    except RunError as error:
        warn(f"the tables were not saved: {error}")


def show_members(members: Sequence["Member"], folder: Path | None, asked: Asked) -> None:
    """The tables and the usual figures are saved in the folder, if there is one."""
    from ..workflow.scan_results import summarize_members
    from .scan_tables import curve_rows, point_rows, scan_tables, transition_rows

    summary = summarize_members(members, asked.jackknife, asked.bin_size, asked.include_training)
    report(asked.format, summary, points := point_rows(summary), tables := scan_tables(summary))
    for warning in summary["warnings"]:
        warn(warning)
    if folder:
        found = {"curves": curve_rows(summary), "transition": transition_rows(summary)}
        save_tables(
            folder, summary, tables, {"summary": points} | (found if summary["series"] else {})
        )
    if asked.plot or asked.figure:
        from ..analysis.scan_figures import USUAL, draw_scan, draw_usual

        paths = draw_usual(summary, folder, asked.against) if asked.plot and folder else []
        if asked.figure:
            paths += draw_scan(summary, asked.figure, asked.observable or USUAL, asked.against)
        for path in paths:
            say(f"Wrote {path}")


def stage_cells(stage: dict[str, Any], seconds_left: float | None) -> list[str | None]:
    from .progress import duration

    return [
        stage["stage"],
        f"{stage['done']:,}/{stage['total']:,}",
        None if stage["acceptance"] is None else f"{stage['acceptance']:.2f}",
        duration(seconds_left) if seconds_left else None,
    ]


def scan_status(state: dict[str, Any]) -> tuple[Table, Table]:
    """For people, with the stage that each point has got to, and as rows of numbers."""
    rows, data = [], []
    for point in state["points"]:
        stages = point["stages"]
        stage = next((own for own in stages if own["done"] < own["total"]), stages[-1])
        left = sum(own["update_seconds_left"] or 0 for own in stages)
        note = next((word for word in ("stuck", "diverged", "running") if point[word]), "")
        rows.append(
            [*map(value_text, point["parameters"].values()), *stage_cells(stage, left), note]
        )
        data += [own | key_cells(point["theory"] | point["parameters"]) for own in stages]
    keys = list(state["points"][0]["parameters"])
    columns = [*keys, *STAGE_COLUMNS, ""]
    return Table(columns, rows, state["directory"], len(keys) + 1), records(data)
