"""Which gauge files `data.fields` means, the chains that they form, and their labels."""

import glob
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path, PurePosixPath

from ..decoding import decode
from ..errors import InputError
from .lookups import expand_home, path_exists
from .sheets import Row, find_header, read_rows

# What else lies in folders of fields.
_NO_FIELD = re.compile(
    r"(readme|licen[cs]e|notes?|thumbs|desktop|md5sums?|sha\d+sums?)(\..*)?|.*~"
    r"|.*\.(csv|tsv|toml|json|jsonl|ya?ml|xml|md|log|out|info|png|pdf|py|sh|npz|xlsx|md5|sha\d+)",
    re.IGNORECASE,
)


def in_order(path: Path) -> list[str]:
    """A shell puts 1000 before 200, which would hide autocorrelation."""
    return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]


def matches(pattern: str, base: Path) -> list[Path]:
    """A name that exists is no pattern."""
    if path_exists(path := base / expand_home(pattern)):
        return [path]
    found = glob.glob(str(expand_home(pattern)), root_dir=base, recursive=True)  # noqa: PTH207
    return [base / name for name in found]


def _within(path: Path) -> Iterator[Path]:
    if (path / "run.toml").is_file():
        for pattern in ("*/stream-*/configs/[!.]*", "data/configs/[!.]*"):
            yield from path.glob(pattern)
    elif path.is_dir():
        for entry in path.iterdir():
            is_loop = entry.is_symlink() and entry.resolve() in (
                path.resolve(),
                *path.resolve().parents,
            )
            if not (entry.name.startswith((".", "__")) or is_loop):
                yield from _within(entry)
    elif not _NO_FIELD.fullmatch(path.name):
        yield path


def field_files(patterns: Sequence[str], base: Path) -> list[Path]:
    """Each once, in the order of the numbers in their names."""
    found: dict[Path, Path] = {}
    for pattern in patterns:
        places = matches(pattern, base)
        files = [file for place in places for file in _within(place)]
        if not files:
            shown = os.path.normpath(base / expand_home(pattern))
            if not places:
                raise InputError(f"data.fields: there is no {shown}")
            hint = "; a run saves them with produce.save_every" * (places[0] / "run.toml").exists()
            raise InputError(f"data.fields: {shown} holds no gauge files{hint}")
        for file in sorted(files, key=in_order):
            found.setdefault(file.resolve(), file.parent.resolve() / file.name)
    return sorted(found.values(), key=in_order)


def chain_name(path: Path) -> str:
    """Files of one chain differ only in the last number of their names."""
    return str(path.parent / re.sub(r"\d+(?=\D*$)", "*", path.name))


def read_labels(path: Path, name: str) -> list[Row]:
    if not find_header(text := decode(path.read_bytes()), ["file"]):
        raise InputError(f"data.labels: no line of {name} names a column `file`")
    return [row for row in read_rows(text, ["file"], name) if row.get("file")]


def _endings(file: Path) -> Iterable[tuple[str, ...]]:
    """The longest first. A link counts by its own name, and then by its target's."""
    return (path.parts[k:] for path in (file, file.resolve()) for k in range(len(path.parts)))


def rows_of(files: Sequence[Path], rows: Sequence[Row], name: str) -> list[Row]:
    """For each file, the row whose `file` is the end of its path, or an empty one."""
    known: dict[tuple[str, ...], Row] = {}
    for row in rows:
        written = os.path.normpath(
            row["file"].removeprefix("'").replace("\\", "/").replace("\0", "")
        )
        if (path := expand_home(written)).is_absolute():
            written = str(path.parent.resolve() / path.name)
        parts = tuple(part for part in PurePosixPath(written).parts if part != "..")
        if known.setdefault(parts, row) | {"file": ""} != row | {"file": ""}:
            raise InputError(f"{name} has two different rows for {row['file']}")
    owners: dict[tuple[str, ...], Path] = {}
    found = []
    for file in files:
        ending = next((parts for parts in _endings(file) if parts in known), None)
        if ending and owners.setdefault(ending, file) != file:
            raise InputError(
                f"{known[ending]['file']} in {name} could be {owners[ending]} or {file}; give "
                "more of its path"
            )
        found.append(known[ending] if ending else {})
    return found
