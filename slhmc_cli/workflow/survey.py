"""The first look at all of [data]'s files. Whatever is wrong with them is named at once."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, groupby
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.gamma import gamma_method
from ..errors import InputError
from ..execution.context import Context
from ..spec.learning_keys import DataSpec
from ..spec.parts import measurement_of
from ..spec.values import suggestion
from ..storage.catalog import Entry, write_catalog
from ..storage.fieldlist import chain_name, field_files, read_labels, rows_of
from ..storage.fieldnotes import NOTES, Histories, theory_notes
from ..storage.gaugefiles import field
from ..storage.gaugefiles.reading import Origin
from ..storage.sheets import Row, as_number, has_decimal_commas
from .holdout import SHORTEST_CHAIN
from .loading import checksum_of, read_for
from .run import Run

_MOST_NAMED = 10
# No weight underflows to zero.
_LIGHTEST = -300.0
# How spreadsheets, R and pandas write a missing label.
_NO_LABEL = "", "na", "n/a", "#n/a", "<na>", "nan"
_OF_A_CHAIN = "run", "algorithm", "stream", "seed"
# Chains whose plaquettes are so many errors apart, and one field's spread, are of two theories.
_APART, _SHORTEST_TO_TELL = 6, 8


@dataclass(frozen=True)
class _Found:
    file: Path
    entry: Entry
    origin: Origin
    row: Row

    @property
    def name(self) -> str:
        return _shown(self.file)

    @property
    def theory(self) -> dict[str, str]:
        others = *_OF_A_CHAIN, "trajectory", *NOTES
        stated = {key: text for key, text in self.origin.items() if key not in others}
        return {"size": "x".join(map(str, self.entry.size))} | stated

    @property
    def chain(self) -> tuple[Any, ...]:
        return chain_name(self.file), *map(self.origin.get, _OF_A_CHAIN), *self.theory.items()


def _shown(path: Path) -> str:
    return min(str(path), os.path.relpath(path), key=len)


def _refuse(problem: str, cases: Sequence[str]) -> None:
    if cases:
        more = [f"and {len(cases) - _MOST_NAMED:,} more"] * (len(cases) > _MOST_NAMED)
        raise InputError(f"{problem}: {'; '.join([*cases[:_MOST_NAMED], *more])}")


def _read_all(context: Context, run: Run, files: Sequence[Path], rows: list[Row]) -> list[_Found]:
    found, failures, histories, home = [], [], Histories(), run.directory.path.resolve()
    is_absolute = any(Path(name).is_absolute() for name in (run.spec.data or DataSpec()).fields)
    context.reporter.begin("read", len(files), 0, None)
    try:
        for file, row in zip(files, rows, strict=True):
            context.poll()
            try:
                slab, origin = read_for(run, Path(_shown(file)), None, context, histories)
            except InputError as error:
                if not context.ranks.all_have_failed():
                    raise
                failures.append(str(error))
            else:
                path = str(file) if is_absolute else os.path.relpath(file, home)
                numbers = checksum_of(slab), field.plaquette(slab), abs(field.polyakov(slab))
                found.append(_Found(file, Entry(path, slab.size, *numbers), origin, row))
            context.reporter.advance("read", 1, 0)
    finally:
        context.reporter.end()
    _refuse(f"{len(failures):,} of the {len(files):,} files of data.fields are unusable", failures)
    return found


def _without_copies(found: list[_Found], warn: Callable[[str], None]) -> list[_Found]:
    """A chain repeats a field when it rejects. Any other copy could be both trained and tested."""
    first: dict[int, _Found] = {}
    latest: dict[tuple[Any, ...], int] = {}
    kept, copies = [], []
    for own in found:
        original = first.setdefault(own.entry.checksum, own)
        if original is own or latest.get(own.chain) == own.entry.checksum:
            kept.append(own)
            latest[own.chain] = own.entry.checksum
        else:
            copies.append(f"{own.name} is {original.name}")
    if copies:
        warn(
            f"{len(copies):,} file(s) of data.fields repeat a field, and are left out: {copies[0]}"
        )
    return kept


def _numbers(found: Sequence[_Found], cells: Sequence[str], what: str) -> list[float]:
    commas = has_decimal_commas(cells)
    values = [as_number(cell, commas) for cell in cells]
    cases = zip(found, cells, values, strict=True)
    _refuse(f"{what} must be a number", [f"{f.name} has {c!r}" for f, c, v in cases if v is None])
    return [value or 0.0 for value in values]


def _weights(found: Sequence[_Found]) -> list[float]:
    """With a mean of 1 among the fields of one bias, since those of two do not compare."""
    cells = [own.row.get("log_weight") or own.origin.get("log_weight", "") for own in found]
    groups: dict[tuple[Any, ...], list[int]] = {}
    for index, own in enumerate(found):
        source = map(own.origin.get, ("run", "algorithm", "seed", "bias_peak"))
        groups.setdefault((*source, *own.theory.items()), []).append(index)
    weights = np.ones(len(found))
    for group in groups.values():
        if any(own_cells := [cells[k] for k in group]):
            logarithms = np.array(_numbers([found[k] for k in group], own_cells, "log_weight"))
            weights[group] = np.exp(np.maximum(logarithms - logarithms.max(), _LIGHTEST))
            weights[group] /= weights[group].mean()
    return weights.tolist()


def _labels(found: Sequence[_Found], columns: Sequence[str], run: Run) -> list[str] | None:
    """None if the target is to be measured."""
    assert run.spec.predict
    target, has_classes = run.spec.predict.target, run.spec.predict.loss == "classes"
    if target in columns:
        cells = [own.row.get(target, "") for own in found]
    elif measurement_of(target) and not has_classes:
        return None
    elif not any(cells := [own.origin.get(target, "") for own in found]):
        kinds = "no column of data.labels" + " and no measurement" * (not has_classes)
        listing = f"; the labels have {', '.join(columns)}" if columns else ""
        usual = ["plaquette", "polyakov_abs", "chiral_condensate"] * (not has_classes)
        advice = suggestion(target, [*columns, *usual]) or listing
        raise InputError(f'predict.target = "{target}" is {kinds}{advice}')
    missing = [
        own.name for own, cell in zip(found, cells, strict=True) if cell.lower() in _NO_LABEL
    ]
    _refuse(f"{len(missing):,} of the {len(found):,} fields have no label {target}", missing)
    commas = has_decimal_commas(cells)
    if has_classes and any(as_number(cell, commas) is None for cell in cells):
        return [cell.lower() for cell in cells]
    return [f"{x:.12g}" if has_classes else repr(x) for x in _numbers(found, cells, target)]


def _mixture(found: Sequence[_Found]) -> str | None:
    """How the fields show that they are of several theories, if they do."""
    seen: dict[str, dict[str | None, str]] = {}
    stating = [own for own in found if "beta" in own.theory]
    for key in dict.fromkeys(key for own in found for key in own.theory):
        for own in found if key in ("size", "smeared") else stating:
            seen.setdefault(key, {}).setdefault(own.theory.get(key), own.name)
    for key, values in seen.items():
        if len(values) > 1:
            cases = [f"{value or 'none'} in {name}" for value, name in values.items()]
            return f"{key} is {', and '.join(cases[:_MOST_NAMED])}"
    chains: dict[tuple[Any, ...], list[float]] = {}
    for own in found if len(stating) < len(found) else ():
        chains.setdefault(own.chain, []).append(own.entry.plaquette)
    means = [
        (_shown(Path(chain[0])), gamma_method([np.array(values)]), float(np.std(values)))
        for chain, values in chains.items()
        if len(values) >= _SHORTEST_TO_TELL
    ]
    for (name, a, spread), (other, b, theirs) in combinations(means, 2):
        if abs(a.value - b.value) > max(
            _APART * math.hypot(a.error or 0, b.error or 0), spread, theirs
        ):
            return f"the plaquette is {a.value:.4f} in {name}, and {b.value:.4f} in {other}"
    return None


def _admit(
    found: Sequence[_Found], table: str, is_labelled: bool, run: Run, context: Context
) -> None:
    spec, size = run.spec, run.spec.lattice.size
    if mixture := _mixture(found):
        if not (is_labelled or (spec.data and spec.data.mixed)):
            raise InputError(
                f"data.fields mixes theories: {mixture}. If you mean to, set data.mixed = true"
            )
        context.reporter.message(f"The fields are of several theories: {mixture}.")
    if table == "predict":
        return
    others = [own.name for own in found if own.entry.size != size]
    _refuse(f"[{table}] is trained on fields of lattice.size = {list(size)}, and not on", others)
    wanted = theory_notes(spec)
    for own in (own for own in found if "beta" in own.theory):
        theirs = {key: text for key, text in own.theory.items() if key != "size"}
        if key := next((k for k in wanted | theirs if wanted.get(k) != theirs.get(k)), None):
            context.warn_once(
                f"data.fields are not of this run's theory: {key} is {theirs.get(key, 'none')} in "
                f"{own.name}, and {wanted.get(key, 'none')} here. Results stay exact, but the "
                "training may suit them less"
            )
            return


def _chains(found: Sequence[_Found], labels: Sequence[str] | None) -> list[int]:
    """Files whose labels come in long runs, each once, are several chains laid end to end."""
    members: dict[tuple[Any, ...], list[str]] = {}
    for own, label in zip(found, labels or [""] * len(found), strict=True):
        members.setdefault(own.chain, []).append(label)
    joined = {
        chain
        for chain, own in members.items()
        if len(list(groupby(own))) == len(set(own)) <= len(own) / SHORTEST_CHAIN
    }
    numbers: dict[tuple[Any, ...], int] = {}
    keys = (
        (own.chain, labels and own.chain in joined and labels[k]) for k, own in enumerate(found)
    )
    return [numbers.setdefault(key, len(numbers)) for key in keys]


def survey(context: Context, run: Run, tables: Sequence[str]) -> None:
    """Write the catalog of each of these trainings."""
    data, directory, from_root = run.spec.data or DataSpec(), run.directory, context.ranks.from_root
    made = [
        f"data/configs/{k:08d}.npy"
        for k in range(data.interval, data.trajectories + 1, data.interval)
    ]
    files = from_root(partial(field_files, data.fields or made, directory.path.resolve()))
    name = str(run.sources.get(data.labels or "", data.labels))
    sheet = from_root(lambda: read_labels(run.find_input(data.labels), name) if data.labels else [])
    rows = from_root(partial(rows_of, files, sheet, name))
    found = _without_copies(_read_all(context, run, files, rows), context.warn_once)
    weights, catalogs = _weights(found), {}
    for table in tables:
        columns = list(dict.fromkeys(key for row in sheet for key in row if key != "file"))
        labels = _labels(found, columns, run) if table == "predict" else None
        _admit(found, table, bool(labels), run, context)
        catalogs[table] = [
            replace(own.entry, chain=chain, weight=weight, label=label)
            for own, chain, weight, label in zip(
                found,
                _chains(found, labels),
                weights,
                labels or list[Any]([None] * len(found)),
                strict=True,
            )
        ]
    for table, entries in catalogs.items():
        from_root(partial(write_catalog, directory.trainings[table].catalog, entries))
