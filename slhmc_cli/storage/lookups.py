"""Paths as users type them, which may be too long, or name a home folder that nobody has."""

from pathlib import Path

from ..errors import InputError


def expand_home(name: Path | str) -> Path:
    try:
        return Path(name).expanduser()
    except (RuntimeError, ValueError):  # A shell leaves an unknown ~user as it is, too.
        return Path(name)


def path_exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError as error:
        raise InputError(f"cannot look for {path}: {error.strerror}") from None
