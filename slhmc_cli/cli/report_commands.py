"""The commands that read a run: analyze, status and history."""

import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..decoding import decode
from ..errors import InputError, RunError
from ..spec.key_text import theory_text
from .analysis_tables import analysis_data, analysis_tables, with_keys
from .jobs import joined, only_to_split
from .options import (
    AlgorithmOption,
    FormatOption,
    Output,
    Overrides,
    RunArgument,
    Split,
    locate_work,
    make_context,
    piped_path,
    read_standard_input,
)
from .output import (
    Format,
    Table,
    emit,
    inert_lines,
    records,
    report,
    say,
    warn,
)
from .scan_reports import STAGE_COLUMNS, Asked, save_tables, scan_status, show_members, stage_cells

if TYPE_CHECKING:
    from ..execution.context import Context
    from ..workflow.run import Run
    from ..workflow.scan import Scan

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
    text: str, path: Path, asked: Asked, output: Path | None, overrides: Sequence[str]
) -> None:
    from ..spec.runfile import override
    from ..workflow.results import summarize_table

    keys: dict[str, Any] = {"fit": {}}
    for assignment in overrides:
        override(keys, assignment)
    if output or len(keys) > 1 or asked.include_training:
        raise InputError(
            "--output, --set and --include-training need a run, and not a table; only the keys of "
            "[fit] can be set for one"
        )
    name = "standard input" if str(path) == "-" else str(path)
    ensemble, summary = summarize_table(text, name, asked.jackknife, asked.bin_size, keys["fit"])
    _show(summary, asked.format)
    if asked.plot:
        from ..analysis.plots import draw_field_figures

        home = path if path.is_file() and path.parts[:2] != ("/", "dev") else Path("fields")
        for figure in draw_field_figures(home.with_name(f"{home.stem}-figures"), ensemble, summary):
            say(f"Wrote {figure}")


def _show_run(run: "Run", asked: Asked) -> None:
    from ..workflow.results import summarize_run

    ensembles, summary = summarize_run(run, asked.jackknife, asked.bin_size, asked.include_training)
    tables, data = _show(summary, asked.format)
    save_tables(run.directory.analysis, summary, tables, {"summary": data})
    if asked.plot:
        from ..analysis.plots import draw_figures

        for path in draw_figures(run.directory, ensembles, summary):
            say(f"Wrote {path}")


@_analyzing()
def show_work(
    found: Sequence["Run | Scan"], context: "Context", asked: Asked, folder: Path | None = None
) -> None:
    """The results of several are saved in `folder`, if there is one."""
    from ..workflow.results import as_stored
    from ..workflow.run import Run, remember
    from ..workflow.scan_results import members_of

    if len(found) == 1:
        remember(found[0].directory.path)
        folder = found[0].directory.analysis
    if len(found) == 1 and isinstance(found[0], Run):
        _show_run(as_stored(found[0], context, asked.keeps_discard), asked)
    else:
        show_members(members_of(found, context, asked.keeps_discard), folder, asked)


def _check_figure(asked: Asked, is_scan: bool) -> None:
    if (asked.figure or asked.against) and not is_scan:
        raise InputError("--figure and --against need a scan, or several runs; use --plot for one")
    if (asked.observable and not asked.figure) or (
        asked.against and not (asked.figure or asked.plot)
    ):
        raise InputError("--observable and --against choose what --figure FILE draws")
    if asked.figure:
        from ..analysis.scan_figures import require_format

        require_format(asked.figure)


def analyze(
    runs: Annotated[
        list[Path] | None,
        Argument(
            metavar="[RUN]...",
            help="A run file, a directory, a table from `measure`, or - for standard input. "
            "Several runs are analyzed as a scan. Left out, the run last used in this folder.",
            show_default=False,
        ),
    ] = None,
    jackknife: Jackknife = False,
    bin_size: Annotated[
        int | None,
        Option(min=1, metavar="N", help="Trajectories in a jackknife bin, if not 20 tau_int."),
    ] = None,
    plot: Plot = False,
    figure: Annotated[
        Path | None,
        Option(metavar="FILE", help="Draw a scan as .pdf, .svg or .png, with its numbers as .csv."),
    ] = None,
    observable: Annotated[
        str | None,
        Option(metavar="NAME", help="Of --figure, if not polyakov_abs_susceptibility."),
    ] = None,
    against: Annotated[
        str | None, Option(metavar="KEY", help="The scanned key on the axis, if not gauge.beta.")
    ] = None,
    include_training: Annotated[
        bool, Option("--include-training", help="Also use SLHMC and SLMC steps of the training.")
    ] = False,
    format: FormatOption = Format.table,
    output: Output = None,
    overrides: Overrides = None,
    split: Split = 1,
) -> None:
    """Tables of results, and figures: of runs and scans, even in progress, or of a table."""
    from ..workflow.scan import Scan
    from ..workflow.scan_results import has_nothing
    from ..workflow.scan_work import Job, work_on

    context, run = make_context(), runs[0] if runs else None
    keeps_discard = any("discard" in assignment.lower() for assignment in overrides or ())
    drawing = figure, observable, against
    asked = Asked(format, jackknife, bin_size, plot, include_training, keeps_discard, *drawing)
    if runs and runs[1:]:
        _check_figure(asked, is_scan=True)
        several = [locate_work(path, None, overrides) for path in runs]
        show_work(several, context, asked, output or (Path("analysis") if plot else None))
        return

    def find_run_or_analyze_table() -> "Run | Scan | None":
        with _analyzing():
            source = _source(run)
            found = None if isinstance(source, str) else locate_work(source, output, overrides)
            _check_figure(asked, isinstance(found, Scan))
            if isinstance(source, str):
                _analyze_table(source, run or Path(), asked, output, overrides or ())
        return found

    with joined(only_to_split(split), split, context) as cluster:
        if not (found := cluster.from_root(find_run_or_analyze_table)):
            return
        if cluster.from_root(partial(has_nothing, found, include_training)):
            if cluster.is_root:
                say("Nothing has been produced yet, so the earlier stages run first.")
            context.catch_signals()
            work_on(found, Job("produce"), context, cluster)
    show_work([found], context, asked)


def _run_status(state: dict[str, Any]) -> tuple[Table, Table]:
    rows = [stage_cells(stage, stage["update_seconds_left"]) for stage in state["stages"]]
    title = f"{state['directory']}: {theory_text(state['theory'])}"
    return Table(STAGE_COLUMNS, rows, title), with_keys(records(state["stages"]), state["theory"])


def status(
    run: RunArgument = None, format: FormatOption = Format.table, output: Output = None
) -> None:
    """How far a run or a scan has got, and what to type next."""
    from ..storage.atomic import read_text
    from ..storage.rundir import RunDirectory
    from ..workflow import results, scan_results
    from ..workflow.scan import Scan

    found, context = locate_work(run, output, None), make_context()
    if isinstance(found, Scan):
        state = scan_results.status(found, context)
        (table, data), stored = scan_status(state), found.directory.read()
        is_whole = bool(stored and stored.points == found.points)
    else:
        state = results.status(results.as_stored(found, context))
        (table, data), is_whole = _run_status(state), found.directory.run_file.exists()
    arguments = (
        [found.directory.path] if is_whole else [run, *(["--output", output] if output else [])]
    )
    state["next"] = shlex.join(["slhmc", state["next"], *map(str, arguments)])
    advice = f"Next: {state['next']}"
    if state["running"]:
        advice = "A command is working on this run; `slhmc analyze` shows the results so far."
    elif failed := [own for own in state.get("points", [state]) if own["diverged"] or own["stuck"]]:
        home = RunDirectory(Path(failed[0]["directory"]))
        note = home.stuck_note if failed[0]["stuck"] else home.diverged()[0].divergence_note
        advice = f"{home.path.name}: " * isinstance(found, Scan) + read_text(note).strip()
    report(format, state, data, [table], [advice])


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
    from ..workflow import results, scan_results
    from ..workflow.history import history
    from ..workflow.scan import Scan

    found, context = locate_work(run, output, None), make_context()
    choice = algorithm.value if algorithm else None, stream, discarded
    if isinstance(found, Scan):
        lines = scan_results.history(scan_results.members_of([found], context), *choice)
    else:
        lines = history(results.as_stored(found, context), *choice)
    emit(inert_lines(lines))
