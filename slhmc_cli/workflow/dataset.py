"""A training's stored fields. They are read when they are needed, and as many kept as fit."""

import io
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

from ..assembly.theory import Theory
from ..backend.groups.group import Field
from ..errors import InputError, SolveError
from ..execution.context import Context
from ..spec.learning_keys import DataSpec
from ..spec.memory import link_field_bytes
from ..storage.atomic import replacing
from ..storage.catalog import read_catalog
from ..storage.gaugefiles.formats import read_slab
from ..training.lessons import Examples
from .holdout import Holdout, hold_out
from .loading import checksum_of, for_measuring, packed
from .run import Run
from .seeds import make_generator


def _stored_array(path: Path) -> Any:
    with suppress(OSError, ValueError, EOFError):
        return np.load(path)
    return None


def _store_array(path: Path, array: Field) -> None:
    np.save(content := io.BytesIO(), array)
    with replacing(path, locked=True) as file:
        file.write(content.getvalue())


class Dataset:
    def __init__(
        self, run: Run, context: Context, table: str, theory: Theory | None = None
    ) -> None:
        self.run, self.context, self.folder = run, context, run.directory.trainings[table]
        self.spec = run.spec.data or DataSpec()
        self.entries = context.ranks.from_root(partial(read_catalog, self.folder.catalog))
        self._theories: dict[tuple[int, ...], Theory] = (
            {theory.lattice.size: theory} if theory else {}
        )
        self._kept: dict[tuple[str, int], Any] = {}
        self._room = self.spec.memory * 2**30

    def theory(self, size: tuple[int, ...]) -> Theory:
        if size not in self._theories:
            spec = for_measuring(self.run.spec, size)
            self._theories[size] = Theory(spec, self.context, self.run.find_input)
        return self._theories[size]

    def path(self, index: int) -> Path:
        return Path(os.path.normpath(self.run.directory.path.resolve() / self.entries[index].path))

    def generator(self, index: int, draw: int = 0) -> Generator:
        return make_generator(
            self.run.spec, "data", stream=draw << 64 | self.entries[index].checksum
        )

    def kept(self, kind: str, number: int, size: int, make: Callable[[], Any]) -> Any:
        """What is kept first stays: epochs go through all, so replacing would gain nothing."""
        self.context.poll()
        if (kind, number) in self._kept:
            return self._kept[kind, number]
        made = make()
        if size <= self._room:
            self._kept[kind, number], self._room = made, self._room - size
        return made

    def read(self, index: int) -> Field:
        entry, path, ranks = self.entries[index], self.path(index), self.context.ranks
        lattice = self.theory(entry.size).lattice
        way_out = "restore it, or use `slhmc train --retrain`"
        try:
            slab, _ = read_slab(path, entry.size, lattice.colors, lambda remark: None, ranks)
        except InputError as error:
            raise InputError(f"{error}. Training has begun with that field; {way_out}") from None
        if checksum_of(slab) != entry.checksum:
            raise InputError(f"{path} has changed since training began; {way_out}")
        return packed(lattice, slab)

    def links(self, index: int) -> Field:
        size = link_field_bytes(self.theory(self.entries[index].size).spec.lattice)
        return self.kept("links", index, size, partial(self.read, index))

    def target(self, index: int, compute: Callable[[int], Field]) -> Field:
        """It is computed once, and then read from the training's folder."""
        path, entry = (
            self.folder.targets / f"{self.entries[index].checksum:016x}.npy",
            self.entries[index],
        )

        def load() -> Field:
            if (array := self.context.ranks.from_root(partial(_stored_array, path))) is None:
                try:
                    array = compute(index)
                except SolveError as error:
                    raise SolveError(f"cannot train on {self.path(index)}: {error}") from None
                self.context.ranks.from_root(partial(_store_array, path, array))
            return array

        return self.kept("target", index, 8 * int(np.prod(entry.size)), load)

    def each(self, label: str, places: Sequence[int], work: Callable[[int], Any]) -> list[Any]:
        """With its progress shown."""
        reporter, results = self.context.reporter, []
        reporter.begin(label, len(places), 0, None)
        try:
            for index in places:
                results.append(work(index))
                reporter.advance(label, 1, 0)
        finally:
            reporter.end()
        return results

    def hold_out(self, targets: Field | None = None, has_classes: bool = False) -> Holdout:
        return hold_out(self.entries, self.spec.holdout, targets, has_classes)

    def examples(self, places: Sequence[int], draws: int = 1) -> Examples:
        """With several draws, example k is of the field k // draws."""
        weights = np.repeat([self.entries[index].weight for index in places], draws)
        numbers = [index * draws + draw for index in places for draw in range(draws)]
        return Examples(numbers, weights / (weights.mean() or 1.0))
