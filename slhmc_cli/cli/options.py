"""Arguments and options that several commands share, and what they stand for."""

import math
import operator
import os
import re
import sys
from collections.abc import Callable, Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..errors import InputError
from ..spec.parts import UPDATES
from .output import Format, say

if TYPE_CHECKING:
    from ..execution.context import Context
    from ..workflow.run import Run
    from ..workflow.scan import Scan


if TYPE_CHECKING:
    Algorithm = StrEnum
else:
    Algorithm = StrEnum("Algorithm", list(UPDATES))

RunArgument = Annotated[
    Path | None,
    Argument(
        metavar="[RUN]",
        help="A run file, a run directory, or - to read a directory from standard input. "
        "Left out, the run last used in this folder.",
        show_default=False,
    ),
]
Output = Annotated[
    Path | None,
    Option(
        "--output", "-o", metavar="DIR", help="The run directory, if not results/<run file's stem>."
    ),
]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a key of the run file. May be repeated."),
]
FormatOption = Annotated[Format, Option("--format", case_sensitive=False, help="Of the output.")]
AlgorithmOption = Annotated[
    Algorithm | None, Option(case_sensitive=False, help="Only this algorithm.")
]
MaxTime = Annotated[
    str | None,
    Option(
        metavar="TIME",
        help="Checkpoint and stop after this long: 30m, 12h, or as for Slurm, 11:50:00, 700:00 or "
        "1-00:00:00. But a bare number is seconds here, where Slurm's is minutes.",
    ),
]
Threads = Annotated[
    int | None,
    Option(
        min=1, metavar="N", help="Threads within a lattice. By default, spare cores if they help."
    ),
]
Mpi = Annotated[
    bool | None,
    Option(
        "--mpi/--no-mpi",
        envvar="SLHMC_MPI",
        show_default=False,
        help="Whether to work with the other tasks of an MPI launch. By default this is detected.",
    ),
]
Split = Annotated[
    int,
    Option(min=1, metavar="N", show_default=False, help="MPI ranks that share each lattice."),
]
Size = Annotated[
    str | None, Option(metavar="X,Y,Z,T", help="The lattice, where a file does not say.")
]
Colors = Annotated[
    int | None, Option(min=2, metavar="N", help="N of SU(N), where a file does not say.")
]


def parse_seconds(text: str) -> float:
    number = r"\d{1,9}(?:\.\d*)?"
    if match := re.fullmatch(rf"({number})\s*([smhd]?)", text.strip().lower()):
        return float(match[1]) * {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}[match[2]]
    if match := re.fullmatch(rf"(?:(\d{{1,6}})-)?((?:\d{{1,9}}:){{0,2}}{number})", text.strip()):
        parts = list(map(float, match[2].split(":")))
        # After the days, Slurm starts with hours. Without them, it ends with seconds.
        units = [3600, 60, 1][: len(parts)] if match[1] else [3600, 60, 1][-len(parts) :]
        return 86400 * int(match[1] or 0) + math.fsum(map(operator.mul, parts, units))
    raise InputError(
        f"--max-time must be like 90 (seconds), 30m, 12h, 11:50:00 or 1-00:00:00, not {text!r}"
    )


def parse_numbers(text: str, option: str, read: Callable[[Any, str], Any]) -> Any:
    """A list such as 4,4,4,8, checked by the reader of the matching run-file key."""
    try:
        return read([float(word) for word in re.split("[,x ]+", text.strip().lower())], option)
    except ValueError:
        raise InputError(
            f"{option} must be numbers with commas between them, not {text!r}"
        ) from None


def parse_size(text: str | None) -> tuple[int, ...] | None:
    from ..spec.schema import LONGEST_EXTENT
    from ..spec.values import integer, list_of

    return (
        None
        if text is None
        else parse_numbers(text, "--size", list_of(integer(1, LONGEST_EXTENT), 4, 4))
    )


def make_context(max_time: str | None = None, threads: int | None = None) -> "Context":
    from ..execution.context import Context
    from .progress import TerminalReporter

    seconds = None if max_time is None else parse_seconds(max_time)
    if max_time and max_time.strip().isdecimal() and "SLURM_JOB_ID" in os.environ:
        say(f"--max-time {max_time} is in seconds. For Slurm's minutes, write {max_time}m.")
    return Context(TerminalReporter(), ["slhmc", *sys.argv[1:]], seconds, threads)


def read_standard_input(limit: int = -1) -> bytes:
    return sys.stdin.buffer.read(limit) if sys.stdin else b""


def piped_path(data: bytes) -> Path:
    """The last line, where a stage has printed its run directory."""
    if not (lines := [line for line in data.splitlines() if line]):
        raise InputError("no run directory came on standard input; did the stage before fail?")
    return Path(os.fsdecode(lines[-1]))


def _named(path: Path | None, output: Path | None) -> Path:
    from ..storage.lookups import path_exists
    from ..workflow.run import last_used

    if path is None:
        is_there = output and any(path_exists(output / n) for n in ("run.toml", "scan.json"))
        say(f"Using the run {(path := output if output and is_there else last_used())}")
    return piped_path(read_standard_input(1 << 16)) if str(path) == "-" else path


def locate(path: Path | None, output: Path | None, overrides: Sequence[str] | None) -> "Run":
    from ..workflow.run import find_run

    return find_run(_named(path, output), output, overrides or ())


def locate_work(
    path: Path | None, output: Path | None, overrides: Sequence[str] | None
) -> "Run | Scan":
    """For a command that also takes a scan."""
    from ..workflow.scan import find_work

    return find_work(_named(path, output), output, overrides or ())
