"""The commands for files: init, measure, convert and smear."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..errors import InputError
from .jobs import leading, only_to_split
from .options import (
    Colors,
    FormatOption,
    Output,
    Overrides,
    Size,
    Split,
    Threads,
    locate,
    make_context,
    parse_numbers,
    parse_size,
)
from .output import Format, Table, emit_path, records, report, say

if TYPE_CHECKING:
    from ..workflow.run import Run


class FlowAction(StrEnum):
    wilson = "wilson"
    symanzik = "symanzik"


class NetworkChoice(StrEnum):
    effective = "effective"
    fermion = "fermion"
    gauge = "gauge"
    bias = "bias"
    valence = "valence"


Source = Annotated[Path, Argument(metavar="IN", help="A gauge file in any known format.")]
Destination = Annotated[Path, Argument(metavar="OUT", help="Ends in .ildg, .nersc, .npy or .txt.")]
Force = Annotated[bool, Option("--force", help="Replace the file if it exists.")]


def _refuse_to_replace(path: Path, force: bool) -> None:
    from ..storage.lookups import path_exists

    if path_exists(path) and not force:
        raise InputError(f"{path} exists; choose another name, or use --force to replace it")


def _run_with_colors(
    run: Path | None, output: Path | None, overrides: list[str] | None, colors: int | None
) -> "Run":
    found = locate(run, output, overrides)
    if colors not in (None, found.spec.lattice.colors):
        raise InputError(
            f"--colors is {colors}, but the run's lattice.colors is {found.spec.lattice.colors}"
        )
    return found


def _preset_names(incomplete: str) -> list[str]:
    from ..spec.presets import presets

    return [name for name in presets() if name.startswith(incomplete)]


def init(
    preset: Annotated[
        str | None, Argument(help="Left out, the presets are listed.", autocompletion=_preset_names)
    ] = None,
    force: Force = False,
    format: FormatOption = Format.table,
) -> None:
    """Write a shipped run file here, or list them."""
    from ..spec.presets import describe, find_preset, presets
    from ..storage.atomic import replacing

    if preset is None:
        rows = [{"preset": name, "description": describe(path)} for name, path in presets().items()]
        table = records(rows)
        report(format, rows, table, [Table(table.columns, table.rows, labels=2)])
        return
    source = find_preset(preset)
    content, path = source.read_bytes(), Path(source.name)
    if not (path.is_file() and path.read_bytes() == content):
        _refuse_to_replace(path, force)
        with replacing(path) as file:
            file.write(content)
    say(f"Next: slhmc run {path}")
    emit_path(path)


def _report_measurements(results: list[dict[str, Any]], format: Format) -> None:
    from ..storage.fieldtable import as_row

    rows, tables = list(map(as_row, results)), []
    for result, row in zip(results, rows, strict=True):
        origin = result.get("origin", {})
        shown = [[k, f"{v:.12g}" if isinstance(v, float) else v] for k, v in row.items()]
        shown += [[key, text] for key, text in origin.items() if key not in row]
        tables.append(Table(["quantity", "value"], shown[1:], row["file"]))
    report(format, results, records(rows), tables)


def measure(
    files: Annotated[
        list[Path], Argument(metavar="FILE...", help="Gauge files in any known format.")
    ],
    size: Size = None,
    colors: Colors = None,
    flow: Annotated[
        FlowAction | None,
        Option(case_sensitive=False, help="Also the clover energy and charge along this flow."),
    ] = None,
    flow_times: Annotated[
        str | None, Option(metavar="T,...", help="Where along the flow, if not at 1; 0 is allowed.")
    ] = None,
    flow_step: Annotated[
        float | None,
        Option(min=1e-4, max=0.2, metavar="STEP", help="A fixed step, if not the flow's own."),
    ] = None,
    run: Annotated[
        Path | None,
        Option("--run", metavar="RUN", help="Also what this run measures and predicts, and its q."),
    ] = None,
    every: Annotated[
        int, Option(min=1, metavar="N", help="Measure what the run predicts only on each Nth file.")
    ] = 1,
    output: Output = None,
    overrides: Overrides = None,
    format: FormatOption = Format.table,
    threads: Threads = None,
    split: Split = 1,
) -> None:
    """Plaquette, link trace and Polyakov loop of gauge files, and what a run measures."""
    from ..spec import measure_keys
    from ..spec.values import number
    from ..tools.fields import measure_files

    settings, found, context = None, None, make_context(threads=threads)
    with leading(only_to_split(split), split, context):
        if flow or flow_times or flow_step:
            times = parse_numbers(flow_times or "1", "--flow-times", measure_keys.flow_times)
            step = flow_step and number()(flow_step, "--flow-step")
            settings = measure_keys.FlowSpec(1, (flow or FlowAction.wilson).value, times, step)
        if run:
            found = _run_with_colors(run, output, overrides, colors)
        elif output or overrides:
            raise InputError("--output and --set say which run is meant, so they need --run")
        results = context.with_all_ranks(
            measure_files, files, parse_size(size), colors, settings, found, every
        )
    if results:
        _report_measurements(results, format)
    if failed := len(files) - len(results):
        raise InputError(f"{failed:,} of {len(files):,} files could not be measured")


def convert(
    source: Source,
    destination: Destination,
    size: Size = None,
    colors: Colors = None,
    force: Force = False,
    split: Split = 1,
) -> None:
    """Write a gauge file in another format."""
    from ..storage.gaugefiles.formats import writer_for
    from ..tools.fields import convert_file

    context = make_context()
    with leading(only_to_split(split), split, context):
        writer_for(destination)
        _refuse_to_replace(destination, force)
        context.with_all_ranks(convert_file, source, destination, parse_size(size), colors)


def smear(
    source: Source,
    destination: Destination,
    run: Annotated[
        Path | None,
        Option("--run", metavar="RUN", help="A run file or directory; by default the last used."),
    ] = None,
    network: Annotated[
        NetworkChoice | None,
        Option(
            case_sensitive=False,
            help="Which layers. By default the first of these that the run has.",
        ),
    ] = None,
    size: Size = None,
    colors: Colors = None,
    force: Force = False,
    output: Output = None,
    overrides: Overrides = None,
    threads: Threads = None,
    split: Split = 1,
) -> None:
    """Apply a run's network: its trained weights, else those in the run file."""
    from ..tools.fields import smear_file

    context, choice = make_context(threads=threads), network.value if network else None
    with leading(only_to_split(split), split, context):
        found = _run_with_colors(run, output, overrides, colors)
        _refuse_to_replace(destination, force)
        context.with_all_ranks(smear_file, source, destination, found, parse_size(size), choice)
