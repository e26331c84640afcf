"""Failures that a user can act on. Each carries the exit status that reports it."""

import sys
import warnings
from types import FrameType
from typing import Any

# The advice where a number that is not finite may come from a user's function.
DOMAINS = "see that your own functions keep each log, sqrt, exp and division within its range"


class SlhmcError(Exception):
    exit_status = 1

    def __reduce__(self) -> tuple[Any, ...]:
        """Errors travel between ranks, and a subclass may be made from more than its message."""
        return _rebuilt, (type(self), self.args)


def _rebuilt(kind: type[SlhmcError], arguments: tuple[Any, ...]) -> SlhmcError:
    return kind.__new__(kind, *arguments)


class InputError(SlhmcError):
    """A run file, gauge file or option is wrong."""

    exit_status = 2


class RunError(SlhmcError):
    """The input was acceptable, but the work could not be done."""


class SolveError(RunError):
    """A quark operator is too nearly singular."""


class Interrupted(SlhmcError):
    """A signal asked the work to stop."""

    exit_status = 130


# What a command reports in a sentence. Anything else is a fault of slhmc or of a user's layer.
EXPECTED = SlhmcError, MemoryError, OSError


def explained(error: BaseException) -> SlhmcError:
    """One of the `EXPECTED` errors, as the user is told of it."""
    if isinstance(error, MemoryError):
        return RunError(
            "out of memory; use a smaller lattice, fewer layers, fewer --jobs or --split"
        )
    if isinstance(error, OSError):
        return RunError(f"{error.filename or 'input or output'}: {error.strerror or error}")
    assert isinstance(error, SlhmcError)
    return error


def warn_caller(text: str) -> None:
    """A Python warning, at the line of the user's program that has called this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, stacklevel=level)
