"""The production stage: which streams are left, and who runs each."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from ..execution.cluster import Cluster
from ..execution.context import Context
from ..execution.pool import run_in_workers, worker_count
from ..spec.memory import chain_bytes
from ..spec.parts import UPDATES
from ..spec.runfile import parse_run
from ..spec.values import to_plain
from ..storage.locks import Locks, is_in_use, stream_slot
from ..storage.rundir import RunDirectory
from .run import Run
from .stages import Stages, Task


def run_stream(run: Run, locks: Locks, context: Context, task: Task) -> None:
    from .stream import extend_stream

    algorithm, index = task
    # A worker of a command that was just killed may hold this lock for a moment longer.
    with locks.holding(stream_slot(algorithm, index, writer=True)):
        context.with_all_ranks(extend_stream, run, algorithm, index)


def prepare_worker(settings: dict[str, Any], context: Context) -> Callable[[Task], None]:
    run = Run(parse_run(settings["spec"]), RunDirectory(Path(settings["directory"])))
    return partial(run_stream, run, Locks(run.directory.path, context), context)


def needs_producing(run: Run, include_training: bool) -> bool:
    """Whether there is nothing to analyze, and no command that is making it."""
    stages = {*UPDATES, *["train", "slmc-training"] * include_training}
    return not (run.directory.stages_with_data() & stages or is_in_use(run.directory.path))


def produce(
    run: Run,
    context: Context,
    cluster: Cluster,
    algorithms: Sequence[str] | None = None,
    jobs: int | None = None,
    only_stream: int | None = None,
) -> None:
    settings = run.spec.produce
    algorithms = algorithms or settings.algorithms or ()
    cluster.require_memory(chain_bytes(run.spec), len(algorithms) * settings.streams)
    with ExitStack() as stack:
        if cluster.is_root:
            locks = stack.enter_context(run.opened(context))
            stages = Stages(run, locks, context, patient=only_stream is not None)
        # The other ranks need the tuned settings too.
        tasks, run.spec = cluster.from_root(
            lambda: (stages.plan(algorithms, only_stream), run.spec)
        )
        mine = tasks[cluster.rank :: cluster.size]
        if not cluster.is_root:
            locks = Locks(run.directory.path, context)
            stack.callback(locks.close)
        elif not tasks:
            context.reporter.message("The streams are already complete.")
        else:
            shown = {
                name: [
                    (run.directory.stream(*t), settings.length_of(t[1]))
                    for t in mine
                    if t[0] == name
                ]
                for name in dict(mine)
            }
            stack.enter_context(stages.showing(shown))
        processes = 1
        if not cluster.is_parallel:
            processes = worker_count(len(mine), chain_bytes(run.spec), jobs, context)
        cluster.share_cores(busy=len(tasks))
        with cluster.together():
            if processes > 1:
                plain = {"spec": to_plain(run.spec), "directory": str(run.directory.path)}
                named = {f"{name} stream {index}": (name, index) for name, index in mine}
                run_in_workers(prepare_worker, plain, named, context, processes)
            else:
                for task in mine:
                    run_stream(run, locks, context, task)
