"""The commands that test and time: check, compare and bench."""

from dataclasses import asdict
from typing import Annotated, Any

from typer import Option

from ..errors import RunError
from ..spec.key_text import theory_text
from .analysis_tables import with_keys
from .jobs import leading, only_to_split
from .options import (
    FormatOption,
    Output,
    Overrides,
    RunArgument,
    Split,
    Threads,
    locate,
    locate_work,
    make_context,
    parse_size,
)
from .output import Format, Table, records, report, value_cell


def check(
    run: RunArgument = None,
    format: FormatOption = Format.table,
    output: Output = None,
    overrides: Overrides = None,
    threads: Threads = None,
    split: Split = 1,
) -> None:
    """Verify a set-up: symmetry, gradients, reversibility and step-size scaling."""
    context = make_context(threads=threads)
    with leading(only_to_split(split), split, context):
        found = locate_work(run, output, overrides)
        from ..tools.check import check_points, run_checks
        from ..workflow.scan import Scan

        if isinstance(found, Scan):
            results = check_points(context, found)
        else:
            results = context.with_all_ranks(run_checks, found)
    entries = [asdict(result) | {"passed": result.passed} for result in results]
    rows = [
        [r.check, r.subject, f"{r.error:.1e}", f"{r.tolerance:.0e}", "ok" if r.passed else "FAILED"]
        for r in results
    ]
    failed = [f"{result.check} of {result.subject}" for result in results if not result.passed]
    table = Table(["check", "of", "error", "tolerance", "result"], rows, labels=2)
    report(format, {"passed": not failed, "checks": entries}, records(entries), [table])
    if failed:
        raise RunError(f"{len(failed)} of {len(results)} checks failed: {'; '.join(failed)}")


def _comparison_tables(result: dict[str, Any]) -> tuple[Table, Table]:
    algorithms, observable = result["algorithms"], result["observable"]
    quantities = {
        "acceptance": ("acceptance", 1),
        "iterations": ("solver iterations", 1),
        "seconds": ("ms a trajectory", 1000),
        "accepted_per_second": ("accepted a second", 1),
        "tau_int": (f"tau_int of {observable}", 1),
        "samples_per_second": ("independent samples a second", 1),
        "mean": (observable, 1),
        "cost": ("error^2 x seconds", 1),
    }
    keys = dict.fromkeys(key for entry in algorithms.values() for key in entry["settings"])
    rows = [[key, *(r["settings"].get(key) for r in algorithms.values())] for key in keys]
    rows = [
        [",".join(map(str, c)) or None if isinstance(c, tuple) else c for c in row] for row in rows
    ]
    data = []
    for key, (label, unit) in quantities.items():
        entries = {name: entry[key] for name, entry in algorithms.items()}
        data += [
            [name, key, e["value"], e["error"], int(e.get("reliable", True))]
            for name, e in entries.items()
            if e
        ]
        cells = (
            e and value_cell(e | {k: e[k] and unit * e[k] for k in ("value", "error")})
            for e in entries.values()
        )
        rows.append([label, *cells])
    for key, label in [
        ("training_seconds", "seconds of training"),
        ("payback_trajectories", "trajectories until training has paid"),
    ]:
        values = {name: entry.get(key) for name, entry in algorithms.items()}
        data += [[name, key, value, None, 1] for name, value in values.items() if value is not None]
        rows.append([label, *(value and f"{value:,.0f}" for value in values.values())])
    names = [
        name if name.endswith(("trained", "shifted", "own")) else name.upper()
        for name in algorithms
    ]
    numbers = Table(["algorithm", "quantity", "value", "error", "reliable"], data)
    theory = result["theory"]
    return Table(["", *names], rows, theory_text(theory)), with_keys(numbers, theory)


def compare(
    run: RunArgument = None,
    trajectories: Annotated[
        int, Option(min=10, metavar="N", help="In the chain that measures each tuned algorithm.")
    ] = 4000,
    trials: Annotated[
        int, Option(min=2, metavar="N", help="Trajectories for each setting tried.")
    ] = 100,
    observable: Annotated[
        str, Option(metavar="NAME", help="Whose error counts, such as charge_squared_t1.")
    ] = "plaquette",
    format: FormatOption = Format.table,
    output: Output = None,
    overrides: Overrides = None,
    threads: Threads = None,
    split: Split = 1,
) -> None:
    """Tune every algorithm of a run alike, and say which gives an error at the least cost."""
    from ..storage.atomic import write_text
    from ..tools.compare import run_comparison
    from .output import as_json, warn

    context = make_context(threads=threads)
    with leading(only_to_split(split), split, context):
        found = locate(run, output, overrides)
        context.catch_signals()
        result = run_comparison(found, context, trajectories, trials, observable)
    shown, data = _comparison_tables(result)
    for name, entry in result["algorithms"].items():
        for warning in entry["warnings"]:
            warn(f"{name}: {warning}")
    advice = f"{result['verdict']}\n\nTo use these settings, paste into the run file:\n\n"
    report(format, result, data, [shown], (advice + result["run_file"]).splitlines())
    write_text(found.directory.analysis / "compare.json", as_json(result))


def _exchange_cells(row: dict[str, Any]) -> list[str]:
    counts = row["exchange_messages"], row["global_sums"], row["exchange_seconds"] * 1e6
    return [f"{row['exchange_bytes']:,.0f}", *(f"{count:,.1f}" for count in counts)]


def bench(
    size: Annotated[str, Option(metavar="X,Y,Z,T", help="The lattice.")] = "4,4,4,4",
    colors: Annotated[int, Option(metavar="N", help="N of SU(N).")] = 2,
    threads: Annotated[int, Option(min=1, metavar="N", help="Threads within the lattice.")] = 1,
    seconds: Annotated[float, Option(min=0, max=3600, help="Spent on timing each row.")] = 0.3,
    trajectories: Annotated[bool, Option(help="Also time whole trajectories.")] = True,
    quarks: Annotated[
        str | None,
        Option(
            metavar="KINDS",
            help="Such as hisq,clover, or all, or none. All up to 8^4, and else staggered.",
        ),
    ] = None,
    format: FormatOption = Format.table,
    split: Split = 1,
) -> None:
    """The speed of each kernel and of whole trajectories on this CPU."""
    from ..tools.bench import run_benchmarks

    context = make_context(threads=threads)
    with leading(only_to_split(split), split, context):
        settings = parse_size(size) or (), colors, seconds, trajectories, quarks
        result = context.with_all_ranks(run_benchmarks, *settings)
    machine = result["machine"]
    rows = [
        [
            row["name"],
            f"{row['seconds'] * 1e6:,.1f}",
            f"{row['ns_per_site']:,.1f}",
            row["gflops"] and f"{row['gflops']:.1f}",
            row["share_of_peak"] and f"{row['share_of_peak']:.0%}",
            row["share_of_bandwidth"] and f"{row['share_of_bandwidth']:.0%}",
            *(_exchange_cells(row) if split > 1 else ()),
        ]
        for row in result["benchmarks"]
    ]
    title = f"SU({colors}) on {size.replace(',', 'x')}, {result['threads']} thread(s)"
    columns = ["", "us", "ns a site", "GFLOP/s", "of peak", "of bandwidth"]
    if split > 1:
        title += f" on each of {split} ranks, as {'x'.join(map(str, result['grid']))}"
        columns += ["bytes a rank sends", "messages", "global sums", "us exchanging"]
    table = Table(columns, rows, title)
    footer = (
        f"{machine['cpu']}, {machine['lanes']} lanes; measured in double precision: peak "
        f"{machine['peak_gflops']:.0f} GFLOP/s, "
        f"memory bandwidth {machine['bandwidth_gb_per_second']:.0f} GB/s.\n"
        "A share of the bandwidth above 100% means that the fields fit in cache."
    )
    report(format, result, records(result["benchmarks"]), [table], footer.splitlines())
