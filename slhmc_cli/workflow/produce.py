"""Spreading streams over processes, or over the ranks of an MPI job."""

from collections.abc import Sequence
from contextlib import ExitStack

from ..machine import usable_cores, usable_memory
from ..spec.memory import chain_bytes
from ..storage.locks import Locks
from .cluster import Cluster
from .context import Context
from .pool import run_in_workers
from .run import Run
from .stages import Stages, Task
from .worker import run_stream


def _job_count(run: Run, tasks: Sequence[Task], jobs: int | None) -> int:
    return max(1, min(len(tasks), jobs or usable_cores(), usable_memory() // chain_bytes(run.spec)))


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
    with ExitStack() as stack:
        if cluster.is_root:
            locks = stack.enter_context(run.opened(context))
            stages = Stages(run, locks, context, patient=only_stream is not None)
        tasks = cluster.from_root(lambda: stages.plan(algorithms, only_stream))
        mine = tasks[cluster.rank :: cluster.size]
        if not cluster.is_root:
            locks = Locks(run.directory.path)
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
        processes = _job_count(run, mine, jobs) if cluster.size == 1 else 1
        with cluster.together():
            if processes > 1:
                run_in_workers(run, context, mine, processes)
            else:
                for task in mine:
                    run_stream(run, locks, context, task, cluster.size)
