"""The stages of a scan. Its points share the cores, the ranks or a job array as streams do."""

import pickle
import shutil
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

from ..errors import InputError, Interrupted, SlhmcError
from ..execution.cluster import Cluster
from ..execution.context import Context, Reporter
from ..execution.pool import run_in_workers, worker_count
from ..spec.memory import chain_bytes
from ..storage.atomic import replacing
from ..storage.chainstore import ChainStore
from ..storage.rundir import RunDirectory
from ..storage.scandir import Entry
from .produce import produce, run_stream
from .run import Run
from .scan import Scan
from .stages import Stages, run_early_stage, showing

# The name of a point, and one of its streams or 0.
Task = tuple[str, int]
# A network whose shape is scanned cannot take its neighbour's weights.
_OF_A_NETWORK = "effective", "loops", "fermion.action", "fermion.slices", "fermion.layers"


@dataclass(frozen=True)
class Job:
    """`stage` is "thermalize", "train" or "produce"."""

    stage: str
    algorithms: Sequence[str] | None = None
    retrain: bool = False

    def algorithms_of(self, run: Run) -> Sequence[str]:
        is_producing = self.stage == "produce"
        return (self.algorithms or run.spec.produce.algorithms or ()) if is_producing else ()

    def chains(self, run: Run, stream: int) -> dict[str, tuple[ChainStore, int]]:
        """Those of a task that have a progress bar, with their lengths."""
        spec, directory = run.spec, run.directory
        chains = {"thermalize": (directory.thermalize, spec.thermalize.trajectories)}
        if self.stage != "thermalize" and spec.learns_while_running("effective"):
            chains["train"] = directory.train, spec.training_length("effective")
        length = spec.produce.length_of(stream)
        return chains | {a: (directory.stream(a, stream), length) for a in self.algorithms_of(run)}


class _OfPoint(Reporter):
    """It names the point, and leaves the progress bars to the scan."""

    def __init__(self, reporter: Reporter, name: str) -> None:
        self._reporter, self._name = reporter, name

    def message(self, text: str) -> None:
        self._reporter.message(f"{self._name}: {text}")

    def warning(self, text: str) -> None:
        self._reporter.warning(f"{self._name}: {text}")

    def compiling(self) -> None:
        self._reporter.compiling()

    def advance(self, label: str, done: int, accepted: int) -> None:
        self._reporter.advance(label, done, accepted)


@contextmanager
def at_point(point: Entry, context: Context) -> Iterator[None]:
    """All that is said, or goes wrong, has the point's name."""
    reporter, context.reporter = context.reporter, _OfPoint(context.reporter, point.name)
    try:
        with context.warning_anew():
            yield
    except Interrupted:
        raise
    except SlhmcError as error:
        error.args = (f"{point.name}: {error}",)
        raise
    finally:
        context.reporter = reporter


def _copy(source: Path, destination: Path) -> None:
    with replacing(destination) as copy, source.open("rb") as original:
        shutil.copyfileobj(original, copy)


def _hand_on(scan: Scan, giver: Entry, taker: Entry, context: Context) -> None:
    """The field is written last, since it marks the start as complete."""
    from .stream import save_thermalized

    run, directory = scan.run_of(giver), scan.directory
    with at_point(giver, context), run.opened(context) as locks:
        stages = Stages(run, locks, context, patient=True)
        stages.thermalize()
        if run.spec.trains("effective") and not any(
            key.startswith(_OF_A_NETWORK) for key in giver.parameters
        ):
            stages.train(tables=["effective"])
            for result in filter(Path.exists, run.directory.trainings["effective"].results):
                _copy(result, directory.start_weights(taker.name).with_name(result.name))
        context.with_all_ranks(save_thermalized, run, directory.start_field(taker.name))


def _is_waiting(scan: Scan, point: Entry) -> bool:
    directory = scan.directory
    has_begun = RunDirectory(directory.path / point.name).run_file.exists()
    return bool(point.neighbour) and not (has_begun or directory.start_field(point.name).exists())


def _do(scan: Scan, job: Job, context: Context, task: Task) -> None:
    line = [point := scan.point(task[0])]
    while _is_waiting(scan, line[0]):
        line.insert(0, scan.point(line[0].neighbour or ""))
    for giver, taker in pairwise(line):
        _hand_on(scan, giver, taker, context)
    run = scan.run_of(point)
    with at_point(point, context), run.opened(context, job.retrain) as locks:
        stages = Stages(run, locks, context, patient=True)
        if job.stage == "produce":
            for own in stages.plan(job.algorithms_of(run), task[1]):
                run_stream(run, locks, context, own)
        else:
            stages.train(report=True) if job.stage == "train" else stages.thermalize()


def prepare_worker(settings: str, context: Context) -> Callable[[Any], None]:
    scan, job, context.command = pickle.loads(b64decode(settings))
    return partial(_do, scan, job, context)


def _plan(
    scan: Scan, job: Job, context: Context, only_stream: int | None
) -> tuple[Scan, dict[Task, dict[str, tuple[ChainStore, int]]], int, int]:
    """The tasks with their chains, how many of the first are unfinished, and the memory of one."""
    runs = {point.name: scan.run_of(point) for point in scan.asked}
    streams = {n: r.spec.produce.streams if job.stage == "produce" else 1 for n, r in runs.items()}
    tasks = [(name, stream) for name in runs for stream in range(streams[name])]
    if only_stream is not None:
        if not 0 <= only_stream < len(tasks):
            raise InputError(
                f"--stream counts the streams of all points from 0 to {len(tasks) - 1}, "
                f"not {only_stream}"
            )
        tasks = [tasks[only_stream]]
    scan.register(context)
    chains = {task: job.chains(runs[task[0]], task[1]) for task in tasks}
    has_work = {
        task: job.stage == "train" or any(store.progress().done < n for store, n in own.values())
        for task, own in chains.items()
    }
    # A point's second stream would wait for its thermalization, and long tasks should begin early.
    tasks.sort(key=lambda task: (not has_work[task], task[1], -runs[task[0]].spec.lattice.volume))
    memory = max(chain_bytes(runs[name].spec) for name, _ in tasks)
    return scan, {task: chains[task] for task in tasks}, sum(has_work.values()), memory


def _work_on_scan(
    scan: Scan,
    job: Job,
    context: Context,
    cluster: Cluster,
    jobs: int | None = None,
    only_stream: int | None = None,
) -> None:
    scan, tasks, busy, memory = cluster.from_root(partial(_plan, scan, job, context, only_stream))
    cluster.require_memory(memory, busy)
    cluster.share_cores(busy)
    mine = list(tasks)[cluster.rank :: cluster.size]
    processes = 1 if cluster.is_parallel else worker_count(busy, memory, jobs, context)
    bars: dict[str, dict[Path, tuple[ChainStore, int]]] = {}
    for task in mine:
        for label, chain in tasks[task].items():
            bars.setdefault(label, {})[chain[0].folder] = chain
    shown = {label: list(own.values()) for label, own in bars.items()}
    with showing(context.reporter, shown) if cluster.is_root else nullcontext(), cluster.together():
        if processes > 1:
            settings = b64encode(pickle.dumps((scan, job, context.command))).decode()
            named = {f"{name} stream {stream}": (name, stream) for name, stream in mine}
            run_in_workers(prepare_worker, settings, named, context, processes)
        else:
            for task in mine:
                _do(scan, job, context, task)


def work_on(
    found: Run | Scan,
    job: Job,
    context: Context,
    cluster: Cluster,
    jobs: int | None = None,
    only_stream: int | None = None,
) -> None:
    """The leaders of all lattices call this. The early stages of one run need only the first."""
    if isinstance(found, Scan):
        _work_on_scan(found, job, context, cluster, jobs, only_stream)
    elif job.stage == "produce":
        produce(found, context, cluster, job.algorithms, jobs, only_stream)
    elif cluster.is_root:
        run_early_stage(found, context, job.stage == "train", job.retrain)
