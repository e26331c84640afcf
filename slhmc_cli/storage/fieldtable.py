"""Reading back the table that `slhmc measure --format csv` prints, a row for each gauge file."""

import csv
import io
import math
import re
from collections import Counter
from pathlib import Path, PurePath

import numpy as np

from ..decoding import decode
from ..errors import InputError
from ..spec.schema import LatticeSpec
from .chainstore import BOOKKEEPING, Columns

_LABELS = {"file", "size", "colors"}
_ORIGIN = "a table that `slhmc measure --format csv` has printed"


def _as_names(cells: list[str]) -> list[str]:
    return [cell.lower().replace(" ", "_") for cell in cells]


def _rows(path: Path) -> list[dict[str, str]]:
    """Tables may have been appended to each other, or saved by a spreadsheet."""
    try:
        text = decode(path.read_bytes())
        delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)
        lines = [
            [cell.strip() for cell in cells]
            for cells in csv.reader(io.StringIO(text), delimiter=delimiter)
            if "".join(cells).strip()
        ]
    except (OSError, csv.Error) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    header, rows = _as_names(lines[0] if lines else []), []
    if not set(header) >= _LABELS or len(set(header)) < len(header):
        raise InputError(
            f"{path} is not {_ORIGIN}: its first line must name each column once, with file, size "
            "and colors among them"
        )
    for cells in lines[1:]:
        if (names := _as_names(cells)) == header:
            continue
        if set(names) >= _LABELS:
            raise InputError(f"{path} joins tables with different columns; analyze each by itself")
        if len(cells) != len(header):
            raise InputError(
                f"the row of {cells[0]} in {path} has {len(cells)} cells, not {len(header)}"
            )
        rows.append({name: cell for name, cell in zip(header, cells, strict=True) if name})
    if not rows:
        raise InputError(f"{path} has no measurements")
    return rows


def _shape(path: Path, rows: list[dict[str, str]]) -> LatticeSpec:
    (size, colors), *others = {(row["size"], row["colors"]) for row in rows}
    if others:
        raise InputError(f"{path} has fields of different sizes or colours, which are no ensemble")
    if not re.fullmatch(r"[1-9][0-9]{0,3}(x[1-9][0-9]{0,3}){3},[1-9]", f"{size},{colors}"):
        raise InputError(f"{path} is not {_ORIGIN}: its size is {size}, with {colors} colours")
    return LatticeSpec(tuple(map(int, size.split("x"))), int(colors))


def _number(path: Path, row: dict[str, str], name: str) -> float:
    try:
        if math.isfinite(value := float(row[name])):
            return value
    except ValueError:
        pass
    if name == "log_weight" and not row[name]:
        raise InputError(f"{path} mixes fields of a biased chain with others, as {row['file']}")
    raise InputError(f"{name} of {row['file']} in {path} is {row[name]!r}, and not a number")


def _in_order(row: dict[str, str]) -> list[str]:
    """A shell puts 1000 before 200, which would hide autocorrelation."""
    return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", row["file"])]


def read_field_table(path: Path) -> tuple[LatticeSpec, list[Columns]]:
    """The files of one folder are a stream, in the order of the numbers in their names."""
    rows = _rows(path)
    shape, [(file, count)] = _shape(path, rows), Counter(r["file"] for r in rows).most_common(1)
    if count > 1:
        raise InputError(f"{path} has {file} {count} times, which would make errors too small")
    names = [name for name in rows[0] if name not in (*_LABELS, *BOOKKEEPING)]
    folders: dict[PurePath, list[dict[str, str]]] = {}
    for row in sorted(rows, key=_in_order):
        folders.setdefault(PurePath(row["file"]).parent, []).append(row)
    return shape, [
        {"trajectory": np.arange(1.0, len(stream) + 1)}
        | {name: np.array([_number(path, row, name) for row in stream]) for name in names}
        for stream in folders.values()
    ]
