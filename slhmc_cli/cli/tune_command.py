"""The command that tunes."""

from typing import Any

from ..spec.key_text import key_cells, theory_text, value_text
from .jobs import joined
from .options import (
    FormatOption,
    MaxTime,
    Mpi,
    Output,
    Overrides,
    RunArgument,
    Split,
    Threads,
    locate_work,
    make_context,
)
from .output import Format, Table, records, report


def _row(result: dict[str, Any]) -> dict[str, Any]:
    settings = {f"md.{key}": value for key, value in result["settings"].items()}
    return key_cells(settings | {"acceptance": result["acceptance"]} | result["theory"])


def _settings_table(rows: list[tuple[dict[str, Any], dict[str, Any], float]], title: str) -> Table:
    """Each row has what leads it, its settings and their acceptance."""
    texts = [{key: value_text(v) for key, v in (lead | own).items()} for lead, own, _ in rows]
    table = records(texts)
    cells = [[*own, f"{row[2]:.2f}"] for own, row in zip(table.rows, rows, strict=True)]
    return Table([*table.columns, "acceptance"], cells, title, labels=len(rows[0][0]))


def _show(result: dict[str, Any], format: Format) -> None:
    rows = [
        ({"trajectories": f"{own['first']}-{own['last']}"}, own["md"], own["acceptance"])
        for own in result["trials"]
    ]
    rows.append(({"trajectories": "tuned"}, result["settings"], result["acceptance"]))
    advice = (
        "The run uses these settings. Another run file can have them as:"
        if result["is_used"]
        else "The run keeps its own settings. To use these, put them in its run file:"
    )
    table = _settings_table(rows, theory_text(result["theory"]))
    after = [advice, "", *result["run_file"].splitlines()]
    report(format, result, records([_row(result)]), [table], after)


def _show_points(points: list[dict[str, Any]], format: Format) -> None:
    table = _settings_table([(p["parameters"], p["settings"], p["acceptance"]) for p in points], "")
    data = records([_row(point) | key_cells(point["parameters"]) for point in points])
    after = ["The points keep their own settings."] * (not all(p["is_used"] for p in points))
    report(format, {"format": 1, "points": points}, data, [table], after)


def tune(
    run: RunArgument = None,
    format: FormatOption = Format.table,
    output: Output = None,
    overrides: Overrides = None,
    max_time: MaxTime = None,
    threads: Threads = None,
    mpi: Mpi = None,
    split: Split = 1,
) -> None:
    """Find the fastest keys of [md], and show what was tried."""
    from ..tools.tune import run_tuning, tune_points
    from ..workflow.scan import Scan

    context = make_context(max_time, threads)
    with joined(mpi, split, context) as cluster:
        found = cluster.from_root(lambda: locate_work(run, output, overrides))
        context.catch_signals()
        if isinstance(found, Scan):
            points = tune_points(found, context, cluster)
        elif cluster.is_root:
            result = run_tuning(found, context)
    _show_points(points, format) if isinstance(found, Scan) else _show(result, format)
