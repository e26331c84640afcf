"""What `slhmc analyze` finds, as arrays."""

import json
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from ..decoding import decode
from ..errors import InputError, warn_caller
from ..spec.values import suggestion
from ..workflow.results import summarize_table
from .session import checked_count

_NUMBERS = "value", "error", "tau_int"


class Analysis:
    """`summary` is what `analyze --format json` prints. Its warnings are Python warnings too."""

    def __init__(self, summary: dict[str, Any], figures: Sequence[Path] = ()) -> None:
        self.summary, self.figures = summary, list(figures)
        self.algorithms: list[str] = list(summary["ensembles"])
        self.warnings: list[str] = summary["warnings"]
        for warning in self.warnings:
            warn_caller(warning)

    def _observables(self, algorithm: str | None) -> dict[str, Any]:
        if (name := algorithm or "".join(self.algorithms)) not in self.algorithms:
            raise InputError(f"name one of the analyzed algorithms: {', '.join(self.algorithms)}")
        return self.summary["ensembles"][name]["observables"]

    def table(self, pattern: str = "*", algorithm: str | None = None) -> np.recarray[Any, Any]:
        """A row for each observable whose name fits, such as pion_t*. A missing error is NaN."""
        found = self._observables(algorithm)
        if not (names := [name for name in found if name == pattern or fnmatchcase(name, pattern)]):
            raise InputError(f"no observable is called {pattern}{suggestion(pattern, found)}")
        numbers = (np.array([found[name][key] for name in names], float) for key in _NUMBERS)
        columns: Any = [names, *numbers, [found[name]["reliable"] for name in names]]
        kinds = [
            ("name", f"U{max(map(len, names))}"),
            *((key, float) for key in _NUMBERS),
            ("reliable", bool),
        ]
        return np.rec.fromarrays(columns, dtype=kinds)

    def estimate(self, name: str, algorithm: str | None = None) -> np.record:
        """The one row of this observable."""
        if len(rows := self.table(name, algorithm)) > 1:
            raise InputError(f"{name} fits {len(rows)} observables; `table` gives them all")
        return rows[0]


def analyze(
    measurements: Path | str | Sequence[Mapping[str, Any]],
    jackknife: bool = False,
    bin_size: int | None = None,
) -> Analysis:
    """Of what `measure` gives for several fields, or of a file with such a table."""
    if isinstance(measurements, Path | str):
        try:
            text, name = decode(Path(measurements).read_bytes()), str(measurements)
        except OSError as error:
            raise InputError(f"cannot read {measurements}: {error.strerror}") from None
    elif not (given := list(measurements)) or not all(isinstance(row, Mapping) for row in given):
        raise InputError("`analyze` takes a file, or the list that `measure` gives for many fields")
    else:
        rows = [{"file": f"field {k}", **row} for k, row in enumerate(given, 1)]
        text, name = json.dumps(rows, default=float), "the list of measurements"
    return Analysis(summarize_table(text, name, jackknife, checked_count(bin_size, "bin_size"))[1])
