"""A scan, with a method for each command that takes one."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from ..errors import InputError, warn_caller
from ..execution.cluster import Cluster
from ..spec.values import to_plain
from ..tools.check import Result, check_points
from ..tools.tune import tune_points
from ..workflow import scan, scan_results
from ..workflow.scan_work import Job, work_on
from .runs import Run, algorithm_named
from .session import checked_count, working


class ScanAnalysis:
    """`summary` is what `analyze --format json` prints. Its warnings are Python warnings too."""

    def __init__(self, summary: dict[str, Any]) -> None:
        self.summary = summary
        self.warnings: list[str] = summary["warnings"]
        for warning in self.warnings:
            warn_caller(warning)

    def figure(
        self, path: Path | str, observable: str | None = None, against: str | None = None
    ) -> list[Path]:
        """As `--figure`. Returns the figure's file and that of its numbers."""
        from ..analysis.scan_figures import USUAL, draw_scan

        return draw_scan(self.summary, Path(path), observable or USUAL, against)


def analyze_runs(
    directories: Sequence[Path | str], jackknife: bool = False, bin_size: int | None = None
) -> ScanAnalysis:
    """As `slhmc analyze DIR DIR ...`."""
    if isinstance(directories, str | Path) or not directories:
        raise InputError("`analyze_runs` takes a list of directories")
    with working() as context:
        members = scan_results.members_of([scan.find_work(Path(p)) for p in directories], context)
        choices = jackknife, checked_count(bin_size, "bin_size")
        return ScanAnalysis(scan_results.summarize_members(members, *choices))


class Scan:
    """Like a `Run`, for a source with a [scan] table or the directory of one."""

    def __init__(
        self,
        source: Path | str | Mapping[str, Any],
        output: Path | str | None = None,
        overrides: Mapping[str, Any] | None = None,
        threads: int | None = None,
    ) -> None:
        changes = list(to_plain(overrides or {}).items())
        if not isinstance(source, Mapping):
            found = scan.find_work(Path(source), Path(output) if output else None, changes)
        elif output:
            found = scan.make_scan(to_plain(source), Path(output), changes)
        else:
            raise InputError("a scan from a dictionary needs an `output` directory")
        if not isinstance(found, scan.Scan):
            raise InputError(f"{source} has no [scan] table; open it as a Run")
        self._scan, self._threads = found, checked_count(threads, "threads")
        self._sets_discard = any("discard" in key.lower() for key, _ in changes)
        self.directory: Path = found.directory.path

    def __repr__(self) -> str:
        return f"Scan({str(self.directory)!r})"

    @property
    def points(self) -> list[tuple[dict[str, Any], Run]]:
        """The parameters and the run of each point that has begun."""
        homes = [(own.parameters, self.directory / own.name) for own in self._scan.points]
        return [(dict(keys), Run(home)) for keys, home in homes if (home / "run.toml").exists()]

    def _work(
        self, job: Job, max_seconds: float | None, jobs: int | None, stream: int | None = None
    ) -> Self:
        choices = checked_count(jobs, "jobs"), checked_count(stream, "stream", 0)
        with working(self._threads, max_seconds) as context:
            work_on(self._scan, job, context, Cluster(False, context), *choices)
        return self

    def thermalize(self, max_seconds: float | None = None, jobs: int | None = None) -> Self:
        return self._work(Job("thermalize"), max_seconds, jobs)

    def tune(self) -> list[dict[str, Any]]:
        with working(self._threads) as context:
            return tune_points(self._scan, context, Cluster(False, context))

    def train(
        self, retrain: bool = False, max_seconds: float | None = None, jobs: int | None = None
    ) -> Self:
        return self._work(Job("train", None, retrain), max_seconds, jobs)

    def produce(
        self,
        algorithm: str | None = None,
        jobs: int | None = None,
        stream: int | None = None,
        max_seconds: float | None = None,
    ) -> Self:
        algorithms = [name] if (name := algorithm_named(algorithm)) else None
        return self._work(Job("produce", algorithms), max_seconds, jobs, stream)

    def analyze(self, jackknife: bool = False, bin_size: int | None = None) -> ScanAnalysis:
        choices = jackknife, checked_count(bin_size, "bin_size")
        if scan_results.has_nothing(self._scan):
            self.produce()
        with working() as context:
            members = scan_results.members_of([self._scan], context, self._sets_discard)
            return ScanAnalysis(scan_results.summarize_members(members, *choices))

    def check(self) -> list[Result]:
        with working(self._threads) as context:
            return check_points(context, self._scan)

    def status(self) -> dict[str, Any]:
        with working() as context:
            return scan_results.status(self._scan, context)
