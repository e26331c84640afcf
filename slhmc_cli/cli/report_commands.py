"""The commands that read a run: analyze, status and history."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ..decoding import decode, printable
from ..errors import InputError, RunError
from .analysis_tables import analysis_data, analysis_tables
from .jobs import joined, only_to_split
from .options import (
    AlgorithmOption,
    FormatOption,
    Output,
    Overrides,
    RunArgument,
    Split,
    locate,
    make_context,
    piped_path,
    read_standard_input,
)
from .output import (
    Format,
    Table,
    as_csv,
    as_json,
    as_text,
    emit,
    inert_lines,
    records,
    report,
    say,
    warn,
)

if TYPE_CHECKING:
    from ..workflow.run import Run

Jackknife = Annotated[bool, Option("--jackknife", help="Binned jackknife, not the Gamma method.")]
Plot = Annotated[bool, Option("--plot", help="Draw histories, histograms, masses and training.")]


def _show(summary: dict[str, Any], format: Format) -> tuple[list[Table], Table]:
    tables, data = analysis_tables(summary), analysis_data(summary)
    report(format, summary, data, tables)
    for warning in summary["warnings"]:
        warn(warning)
    return tables, data


@contextmanager
def _analyzing() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise RunError(
            "out of memory while analyzing; the measurements are intact, so analyze them on a "
            "machine with more, or without --plot"
        ) from None


def _source(path: Path | None) -> Path | str | None:
    """The path of a run, or the text of a table. Either may come through a pipe."""
    from ..storage.fieldtable import is_field_table
    from ..storage.lookups import path_exists

    is_piped = str(path) == "-"
    if not path or not (
        is_piped or (path.suffix != ".toml" and path_exists(path) and not path.is_dir())
    ):
        return path
    try:
        data = read_standard_input() if is_piped else path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    text = decode(data)
    if text.startswith("algorithm,stream,"):
        raise InputError("a history does not say what its lattice is; analyze its run instead")
    if is_field_table(text) or path.suffix.lower() in (".csv", ".tsv"):
        return text
    if "\nquantity " in text:
        raise InputError("only a table that `measure` prints with --format csv can be analyzed")
    return piped_path(data) if is_piped else path


def _analyze_table(
    text: str, path: Path, format: Format, jackknife: bool, bin_size: int | None, plot: bool
) -> None:
    from ..workflow.results import summarize_table

    name = "standard input" if str(path) == "-" else str(path)
    ensemble, summary = summarize_table(text, name, jackknife, bin_size)
    _show(summary, format)
    if plot:
        from ..analysis.plots import draw_field_figures

        home = path if path.is_file() and path.parts[:2] != ("/", "dev") else Path("fields")
        for figure in draw_field_figures(home.with_name(f"{home.stem}-figures"), ensemble, summary):
            say(f"Wrote {figure}")


@_analyzing()
def show_analysis(
    run: "Run",
    format: Format,
    jackknife: bool,
    bin_size: int | None = None,
    plot: bool = False,
    include_training: bool = False,
) -> None:
    from ..storage.atomic import write_text
    from ..workflow.results import summarize_run

    directory = run.directory
    ensembles, summary = summarize_run(run, jackknife, bin_size, include_training)
    tables, data = _show(summary, format)
    text = as_text(tables) + "".join(
        f"Warning: {printable(warning)}\n" for warning in summary["warnings"]
    )
    try:
        for suffix, content in {"txt": text, "json": as_json(summary), "csv": as_csv(data)}.items():
            write_text(directory.analysis / f"summary.{suffix}", content)
    except RunError as error:
        warn(f"the tables were not saved: {error}")
    if plot:
        from ..analysis.plots import draw_figures

        for path in draw_figures(directory, ensembles, summary):
            say(f"Wrote {path}")


def analyze(
    run: RunArgument = None,
    jackknife: Jackknife = False,
    bin_size: Annotated[
        int | None,
        Option(min=1, metavar="N", help="Trajectories in a jackknife bin, if not 20 tau_int."),
    ] = None,
    plot: Plot = False,
    include_training: Annotated[
        bool, Option("--include-training", help="Also use SLHMC and SLMC steps of the training.")
    ] = False,
    format: FormatOption = Format.table,
    output: Output = None,
    overrides: Overrides = None,
    split: Split = 1,
) -> None:
    """Tables of results, and figures: of a run, even in progress, or of a table from `measure`."""
    from ..workflow.produce import needs_producing, produce
    from ..workflow.results import as_stored

    context = make_context()

    def find_run_or_analyze_table() -> "Run | None":
        with _analyzing():
            source = _source(run)
            if not isinstance(source, str):
                return locate(source, output, overrides)
            if output or overrides or include_training:
                raise InputError(
                    "--output, --set and --include-training need a run, and not a table"
                )
            _analyze_table(source, run or Path(), format, jackknife, bin_size, plot)
        return None

    with joined(only_to_split(split), split, context) as cluster:
        if not (found := cluster.from_root(find_run_or_analyze_table)):
            return
        if cluster.from_root(partial(needs_producing, found, include_training)):
            if cluster.is_root:
                say("Nothing has been produced yet, so the earlier stages run first.")
            context.catch_signals()
            produce(found, context, cluster)
    sets_discard = any("discard" in assignment.lower() for assignment in overrides or ())
    found = as_stored(found, context.reporter, sets_discard)
    found.remember()
    show_analysis(found, format, jackknife, bin_size, plot, include_training)


def status(
    run: RunArgument = None, format: FormatOption = Format.table, output: Output = None
) -> None:
    """How far a run has got, and what to type next."""
    from ..storage.atomic import read_text
    from ..workflow import results
    from .progress import duration

    found = results.as_stored(locate(run, output, None), make_context().reporter)
    state, exists = results.status(found), found.directory.run_file.exists()
    arguments = (
        [found.directory.path] if exists else [run, *(["--output", output] if output else [])]
    )
    state["next"] = shlex.join(["slhmc", state["next"], *map(str, arguments)])
    rows = [
        [
            stage["stage"],
            f"{stage['done']:,}/{stage['total']:,}",
            None if stage["acceptance"] is None else f"{stage['acceptance']:.2f}",
            duration(stage["update_seconds_left"]) if stage["update_seconds_left"] else None,
        ]
        for stage in state["stages"]
    ]
    advice = f"Next: {state['next']}"
    if state["running"]:
        advice = "A command is working on this run; `slhmc analyze` shows the results so far."
    elif state["diverged"] or state["stuck"]:
        directory = found.directory
        note = directory.stuck_note if state["stuck"] else directory.diverged()[0].divergence_note
        advice = read_text(note).strip()
    table = Table(
        ["stage", "trajectories", "acceptance", "core time left"], rows, state["directory"]
    )
    report(format, state, records(state["stages"]), [table], [advice])


def history(
    run: RunArgument = None,
    algorithm: AlgorithmOption = None,
    stream: Annotated[
        int | None, Option(metavar="K", help="Only stream K, counted from 0.")
    ] = None,
    discarded: Annotated[
        bool, Option("--discarded", help="Include the discarded trajectories.")
    ] = False,
    output: Output = None,
) -> None:
    """The measurements as CSV, a row a trajectory."""
    from ..workflow import results

    found = results.as_stored(locate(run, output, None), make_context().reporter)
    lines = results.history(found, algorithm.value if algorithm else None, stream, discarded)
    emit(inert_lines(lines))
