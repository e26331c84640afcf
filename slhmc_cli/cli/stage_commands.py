"""The commands that make data: thermalize, train, produce and run."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .options import (
    AlgorithmOption,
    FormatOption,
    MaxTime,
    Mpi,
    Output,
    Overrides,
    RunArgument,
    Threads,
    joined,
    locate,
    make_context,
)
from .output import Format, emit_path
from .report_commands import Jackknife, Plot, show_analysis

Streams = Annotated[
    int | None, Option(metavar="N", help="Independent chains; sets produce.streams.")
]
Jobs = Annotated[
    int | None,
    Option(min=1, metavar="N", help="Streams that run at once. By default, one a usable core."),
]


def _with_streams(overrides: list[str] | None, streams: int | None) -> list[str]:
    return [*(overrides or ()), *([] if streams is None else [f"produce.streams={streams}"])]


def _early_stage(
    path: Path | None,
    output: Path | None,
    overrides: list[str] | None,
    max_time: str | None,
    threads: int | None,
    mpi: bool | None,
    trains: bool,
    retrain: bool = False,
) -> None:
    from ..workflow.stages import Stages

    context = make_context(max_time, threads)

    def work() -> None:
        found = locate(path, output, overrides)
        context.catch_signals()
        with found.opened(context, retrain) as locks:
            stages = Stages(found, locks, context)
            stages.train(report=True) if trains else stages.thermalize()
        emit_path(found.directory.path)

    with joined(mpi, context) as cluster:
        cluster.from_root(work)


def thermalize(
    run: RunArgument = None,
    output: Output = None,
    overrides: Overrides = None,
    max_time: MaxTime = None,
    threads: Threads = None,
    mpi: Mpi = None,
) -> None:
    """Bring a start configuration to equilibrium with HMC."""
    _early_stage(run, output, overrides, max_time, threads, mpi, trains=False)


def train(
    run: RunArgument = None,
    retrain: Annotated[
        bool,
        Option(
            "--retrain", help="Start again; earlier training and its streams move to superseded/."
        ),
    ] = False,
    output: Output = None,
    overrides: Overrides = None,
    max_time: MaxTime = None,
    threads: Threads = None,
    mpi: Mpi = None,
) -> None:
    """Train the effective action and the bias; write the results and their history."""
    _early_stage(run, output, overrides, max_time, threads, mpi, trains=True, retrain=retrain)


def produce(
    run: RunArgument = None,
    streams: Streams = None,
    jobs: Jobs = None,
    algorithm: AlgorithmOption = None,
    stream: Annotated[
        int | None, Option(metavar="K", help="Only stream K, counted from 0, as in a job array.")
    ] = None,
    output: Output = None,
    overrides: Overrides = None,
    max_time: MaxTime = None,
    threads: Threads = None,
    mpi: Mpi = None,
) -> None:
    """Generate and measure trajectories."""
    from ..workflow.produce import produce

    context = make_context(max_time, threads)
    with joined(mpi if stream is None else False, context) as cluster:
        found = cluster.from_root(lambda: locate(run, output, _with_streams(overrides, streams)))
        context.catch_signals()
        produce(found, context, cluster, [algorithm.value] if algorithm else None, jobs, stream)
        if cluster.is_root:
            emit_path(found.directory.path)


def run(
    run: Annotated[Path, Argument(metavar="RUN", help="A run file or run directory.")],
    streams: Streams = None,
    jobs: Jobs = None,
    jackknife: Jackknife = False,
    plot: Plot = False,
    format: FormatOption = Format.table,
    output: Output = None,
    overrides: Overrides = None,
    max_time: MaxTime = None,
    threads: Threads = None,
    mpi: Mpi = None,
) -> None:
    """Thermalize, train, produce and analyze in turn."""
    from ..workflow.produce import produce

    context = make_context(max_time, threads)
    with joined(mpi, context) as cluster:
        found = cluster.from_root(lambda: locate(run, output, _with_streams(overrides, streams)))
        context.catch_signals()
        produce(found, context, cluster, jobs=jobs)
    if cluster.is_root:
        show_analysis(found, format, jackknife, plot=plot)
