"""Writes that happen completely or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ..errors import RunError


@contextmanager
def reporting_write_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot write {path}: {error.strerror or error}. What was saved before is intact; "
            "repeat the command once this is fixed"
        ) from None


def flush_to_disk(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


@contextmanager
def replacing(path: Path, backup: Path | None = None, locked: bool = False) -> Iterator[BinaryIO]:
    """Write a new `path`; the old one becomes `backup`.

    The holder of a lock is the only writer. Its temporary file has a fixed name, so that one left
    by a kill is reused instead of piling up.
    """
    temporary = path.with_name(f".{path.name[:200]}.{'new' if locked else os.getpid()}")
    with reporting_write_errors(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with temporary.open("wb") as file:
                yield file
                flush_to_disk(file)
            if backup and path.exists():
                path.replace(backup)
            temporary.replace(path)
        finally:
            with suppress(OSError):
                temporary.unlink()


def write_text(path: Path, text: str, locked: bool = False) -> None:
    with replacing(path, locked=locked) as file:
        file.write(text.encode("utf-8", "surrogateescape"))


def read_text(path: Path) -> str:
    """What `write_text` wrote, even a path in it that is not UTF-8."""
    return path.read_text(encoding="utf-8", errors="surrogateescape")
