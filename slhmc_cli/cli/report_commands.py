"""The commands that read a run: analyze, status and history."""

import shlex
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ..analysis.notation import with_error
from ..decoding import printable
from ..errors import RunError
from ..spec.parts import UPDATES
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
Plot = Annotated[bool, Option("--plot", help="Draw time series, histograms and how training went.")]


def _tau_cell(entry: dict[str, Any]) -> str:
    return "<" * entry.get("tau_int_is_upper_bound", False) + f"{entry['tau_int']:.1f}"


def _value_cell(entry: dict[str, Any]) -> str:
    return with_error(entry["value"], entry["error"]) + "!" * (not entry.get("reliable", True))


def _bias_table(ensembles: dict[str, Any]) -> list[Table]:
    keys = {"round_trips": ",.1f", "effective_samples": ",.0f", "swap_rate": ".2f"}
    rows = [
        [
            name.upper(),
            *(format(e[key], style) if key in e else None for key, style in keys.items()),
        ]
        for name, e in ensembles.items()
        if "round_trips" in e
    ]
    return [Table(["", *(key.replace("_", " ") for key in keys)], rows)] if rows else []


def _analysis_tables(summary: dict[str, Any]) -> list[Table]:
    ensembles = dict(sorted(summary["ensembles"].items()))
    differences, results = summary["difference_sigma"], []
    for name in dict.fromkeys(name for e in ensembles.values() for name in e["observables"]):
        entries = [ensemble["observables"].get(name) for ensemble in ensembles.values()]
        if not any(entry and entry["value"] for entry in entries) and name == "polyakov_im":
            continue  # It vanishes identically for SU(2).
        row = [name]
        for e in entries:
            row += [_value_cell(e), _tau_cell(e)] if e else [None, None]
        if differences:
            row.append(None if differences.get(name) is None else f"{differences[name]:+.1f}")
        results.append(row)
    columns = ["observable", *(c for name in ensembles for c in (name.upper(), "tau"))]
    chains = [
        [
            name.upper(),
            f"{e['trajectories']:,}",
            e["streams"],
            with_error(e["acceptance"], e["acceptance_error"]),
            with_error(e["exp_minus_delta_h"]["value"], e["exp_minus_delta_h"]["error"]),
            f"{e['iterations']:,.0f}",
            f"{1000 * e['seconds'] / e['trajectories']:,.2f}",
        ]
        for name, e in ensembles.items()
    ]
    method = {"jackknife": "binned jackknife", "gamma": "the Gamma method"}[summary["method"]]
    title = f"Errors by {method}; tau is tau_int"
    if any(str(cell).startswith("<") for row in results for cell in row[1:]):
        title += ", and < marks an upper bound: measure more often to resolve it"
    if any(str(cell).endswith("!") for row in results for cell in row[1:]):
        title += "; ! marks a number that a warning puts in doubt"
    return [
        Table(
            ["", "trajectories", "streams", "acceptance", "<exp(-dH)>", "iterations", "ms each"],
            chains,
        ),
        *_bias_table(ensembles),
        Table(
            columns + ["sigma"] * bool(differences),
            results,
            title,
        ),
    ]


def _analysis_data(summary: dict[str, Any]) -> Table:
    rows = []
    for algorithm, ensemble in summary["ensembles"].items():
        acceptance = {"value": ensemble["acceptance"], "error": ensemble["acceptance_error"]}
        extras = {"acceptance": acceptance, "exp_minus_delta_h": ensemble["exp_minus_delta_h"]}
        for name, entry in (ensemble["observables"] | extras).items():
            numbers = [
                entry["value"],
                entry["error"],
                entry.get("tau_int"),
                ensemble["trajectories"],
                int(entry.get("tau_int_is_upper_bound", False)),
                int(entry.get("reliable", True)),
            ]
            rows.append([algorithm, name, *numbers])
    columns = ["algorithm", "observable", "value", "error", "tau_int", "trajectories"]
    return Table([*columns, "tau_int_is_upper_bound", "reliable"], rows)


def show_analysis(
    run: "Run",
    format: Format,
    jackknife: bool,
    bin_size: int | None = None,
    plot: bool = False,
    include_training: bool = False,
) -> None:
    from ..analysis.summary import summarize
    from ..storage.atomic import write_text
    from ..workflow.results import read_ensembles

    directory, ensembles = run.directory, read_ensembles(run, include_training)
    if not ensembles:
        raise RunError(
            f"{directory.path} has no trajectories beyond the {run.spec.produce.discard:,} that "
            "each stream discards; run `slhmc produce`, or wait for it"
        )
    summary = summarize(ensembles, run.spec.lattice, jackknife or bool(bin_size), bin_size)
    tables, data = _analysis_tables(summary), _analysis_data(summary)
    report(format, summary, data, tables)
    for warning in summary["warnings"]:
        warn(warning)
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

        for path in draw_figures(directory, ensembles):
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
        bool, Option("--include-training", help="Also use SLHMC trajectories made while training.")
    ] = False,
    format: FormatOption = Format.table,
    output: Output = None,
    overrides: Overrides = None,
    split: Split = 1,
) -> None:
    """Tables of results, and figures. Works on a run in progress."""
    from ..storage.locks import is_in_use
    from ..workflow.results import as_stored

    context = make_context()
    with joined(only_to_split(split), split, context) as cluster:
        found = cluster.from_root(lambda: locate(run, output, overrides))
        directory, stages = found.directory, {*UPDATES, *["train"] * include_training}
        if not cluster.from_root(
            lambda: directory.stages_with_data() & stages or is_in_use(directory.path)
        ):
            from ..workflow.produce import produce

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
        note = found.directory.stuck_note if state["stuck"] else found.directory.divergence_note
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
