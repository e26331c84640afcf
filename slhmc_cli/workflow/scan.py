"""A scan: runs that differ in a few keys, side by side in one directory."""

import os
from collections.abc import Sequence
from contextlib import closing
from copy import deepcopy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..execution.context import Context
from ..spec.key_text import point_text
from ..spec.runfile import Assignment, key_of, override, read_toml
from ..spec.scan_keys import (
    Grid,
    full_key,
    has_scan,
    identity,
    nearest,
    point_name,
    point_seed,
    split_scan,
)
from ..spec.schema import RunSpec
from ..spec.values import entries, some_of
from ..storage.locks import SETTINGS, Locks
from ..storage.lookups import path_exists
from ..storage.rundir import RunDirectory
from ..storage.scandir import Entry, Register, ScanDirectory
from .run import Run, find_run, make_run, remember


def _is_of_scan(assignment: Assignment) -> bool:
    return full_key(key_of(assignment)).partition(".")[0] == "scan"


@dataclass
class Scan:
    directory: ScanDirectory
    # The run file with its [scan] table, and where its paths start.
    document: dict[str, Any]
    base: Path
    # Whether that was named itself. If the directory was, its points have their own run files.
    is_from_file: bool = True
    # What `--set` changes in those.
    changes: Sequence[Assignment] = ()
    # All that the directory has or will have, and the names of those that are asked for now.
    points: list[Entry] = field(default_factory=list)
    wanted: list[str] = field(default_factory=list)

    def run_of(self, point: Entry) -> Run:
        """One that is to start from its neighbour has its true start only once that is there."""
        home = self.directory.path / point.name
        is_listed = self.is_from_file and point.name in self.wanted
        try:
            if RunDirectory(home).run_file.exists() and not is_listed:
                run = find_run(home, None, self.changes)
            else:
                run = make_run(self._document_of(point), home, base=self.base)
        except InputError as error:
            raise InputError(f"the point {point_text(point.parameters)}: {error}") from None
        return replace(run, scan=self.directory.path)

    def _document_of(self, point: Entry) -> dict[str, Any]:
        document, directory = split_scan(deepcopy(self.document))[0], self.directory
        starts = {
            "thermalize.start": directory.start_field(point.name),
            "effective.start_from": directory.start_weights(point.name),
        }
        keys = {key: str(path.absolute()) for key, path in starts.items() if path.exists()}
        for assignment in (point.parameters | (keys if point.neighbour else {})).items():
            override(document, deepcopy(assignment))
        given = {key: value for key, value in entries(document, "").items() if key == "seed"}
        seed = some_of(RunSpec)(given, "").get("seed", RunSpec.seed)
        return document | {"seed": point_seed(seed, point.parameters)}

    def point(self, name: str) -> Entry:
        return next(point for point in self.points if point.name == name)

    @property
    def asked(self) -> list[Entry]:
        by_name = {point.name: point for point in self.points}
        return [by_name[name] for name in self.wanted]

    def _list_points(self, grid: Grid, register: Register | None) -> None:
        """New ones come after those that the directory has."""
        self.points = list(register.points) if register else []
        if self.points and (old := list(self.points[0].parameters)) != list(grid.values):
            if set(old) != set(grid.values):
                raise InputError(
                    f"{self.directory.path} scans {', '.join(old)}, and cannot take points that "
                    f"scan {', '.join(grid.values)}; use --output NEW_DIR, and analyze the two"
                )
            grid = replace(grid, values={key: grid.values[key] for key in old})
        known = {identity(point.parameters): point for point in self.points}
        self.wanted = []
        for parameters in grid.points():
            if not (point := known.get(identity(parameters))):
                neighbour = self._neighbour(parameters) if grid.from_neighbours else None
                self.points.append(point := Entry(point_name(parameters), parameters, neighbour))
            self.wanted.append(point.name)

    def _neighbour(self, parameters: dict[str, Any]) -> str | None:
        def lattice(own: dict[str, Any]) -> str:
            return identity({key: value for key, value in own.items() if "lattice" in key})

        alike = [p for p in self.points if lattice(p.parameters) == lattice(parameters)]
        return alike[nearest(parameters, [p.parameters for p in alike])].name if alike else None

    def list_points(self, overrides: Sequence[Assignment] = ()) -> "Scan":
        """It refuses what is wrong with any of them."""
        grid, keys = split_scan(self.document)[1], [full_key(key_of(own)) for own in overrides]
        if clash := next((key for key in keys if key in grid.values), None):
            raise InputError(f"{clash} is scanned; to choose its values, set scan.{clash}")
        self._list_points(grid, self.directory.read())
        self.changes = [own for own in overrides if not _is_of_scan(own)]
        if not self.is_from_file and len(self.changes) == len(overrides):
            self.wanted = [point.name for point in self.points]
        for point in self.asked:
            self.run_of(point)
        return self

    def register(self, context: Context) -> None:
        """Add the new points to the directory, unless the settings clash with its data."""
        path = self.directory.path
        if RunDirectory(path).run_file.exists():
            raise InputError(f"{path} holds a single run; give the scan --output NEW_DIR")
        whole = replace(self, wanted=[point.name for point in self.points])
        for point, run in zip(self.points, map(whole.run_of, self.points), strict=True):
            # Points that are not asked for must still be of the same theory as new ones.
            is_stuck = run.directory.stuck_note.exists()
            for change in () if is_stuck else run.conflicts(frozenset({"thermalize"})):
                if point.name in self.wanted or change.is_of_theory:
                    raise run.refusal(change)
        with closing(Locks(path, context)) as locks, locks.holding(SETTINGS):
            wanted = self.wanted  # Another command may have added points meanwhile.
            self._list_points(split_scan(self.document)[1], stored := self.directory.read())
            self.wanted, base = wanted, os.path.relpath(self.base.resolve(), path.resolve())
            if (register := Register(self.document, base, self.points)) != stored:
                self.directory.write(register)
        remember(path)


def make_scan(
    document: dict[str, Any],
    output: Path,
    overrides: Sequence[Assignment] = (),
    base: Path = Path(),
) -> Scan:
    """From a dictionary like a run file, which it changes."""
    for assignment in overrides:
        override(document, assignment)
    if not has_scan(document):
        raise InputError("a scan needs a [scan] table, such as one with gauge.beta = [2.28, 2.30]")
    return Scan(ScanDirectory(output), document, base).list_points(overrides)


def find_work(
    path: Path, output: Path | None = None, overrides: Sequence[Assignment] = ()
) -> Run | Scan:
    """`path` is a run file, or the directory of a run or of a scan."""
    if output:
        path_exists(output)  # It refuses a name that cannot be one.
    if path_exists(path) and path.is_file():
        if has_scan(document := read_toml(path)) or any(map(_is_of_scan, overrides)):
            home = output or Path("results") / path.stem
            try:
                return make_scan(document, home, overrides, path.parent)
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
    elif register := (directory := ScanDirectory(path)).read():
        document, base = register.document, path / register.base
        if output and output.resolve() != path.resolve():
            return make_scan(document, output, overrides, base)
        for assignment in overrides:
            override(document, assignment)
        if any(full_key(key_of(own)) == "seed" for own in overrides):
            raise InputError("each point has its own seed; for others, use --output NEW_DIR")
        return Scan(directory, document, base, is_from_file=False).list_points(overrides)
    return find_run(path, output, overrides)
