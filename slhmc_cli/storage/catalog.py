"""`fields.json`: the stored fields that a training has begun with, and so resumes with."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from ..errors import InputError, RunError
from .atomic import read_text, write_text

FORMAT = 1


@dataclass(frozen=True)
class Entry:
    """`path` is relative to the run directory, or absolute. `checksum` is that of the links."""

    path: str
    size: tuple[int, ...]
    checksum: int
    plaquette: float
    polyakov_abs: float
    chain: int = 0
    weight: float = 1.0
    label: str | None = None


def write_catalog(path: Path, entries: Sequence[Entry]) -> None:
    rows = ",\n".join(json.dumps(asdict(entry)) for entry in entries)
    write_text(path, f'{{"format": {FORMAT}, "fields": [\n{rows}\n]}}\n', locked=True)


def read_catalog(path: Path) -> list[Entry]:
    try:
        document = json.loads(read_text(path))
        if document["format"] > FORMAT:
            raise InputError(f"{path} was written by a newer slhmc; please upgrade")
        return [replace(Entry(**row), size=tuple(row["size"])) for row in document["fields"]]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise RunError(
            f"{path} is damaged or missing ({error}); restore it, or use `slhmc train --retrain`"
        ) from None
