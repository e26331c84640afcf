"""The limits that Linux control groups, of version 1 or 2, put on this process."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

_PROCESS = Path("/proc/self")


def _unescaped(text: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), text)


def _folders(controller: str) -> Iterator[Path]:
    """Of this process's group and each visible one above it, in every hierarchy that applies."""
    try:
        groups, mounts = (os.fsdecode((_PROCESS / n).read_bytes()) for n in ("cgroup", "mountinfo"))
    except OSError:
        return
    # A line is number:controllers:path, and version 2 lists no controllers.
    own = {
        name: Path(path)
        for names, path in re.findall(r"^\d+:([^:]*):(.*)$", groups, re.MULTILINE)
        for name in names.split(",")
    }
    pattern = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$"
    for root, place, version, options in re.findall(pattern, mounts, re.MULTILINE):
        name = "" if version == "cgroup2" else controller
        if name in own and name in ("", *options.split(",")):
            # A container's mount shows only the part of the hierarchy below its root.
            root = _unescaped(root)
            below = own[name].relative_to(root) if own[name].is_relative_to(root) else Path()
            yield from (Path(_unescaped(place)) / part for part in (below, *below.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """Nothing if there is no such limit, which may be written "max" or -1."""
    try:
        numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


def core_quotas() -> list[float]:
    files = ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
    pairs = (_numbers(folder, *names) for folder in _folders("cpu") for names in files)
    return [pair[0] / pair[1] for pair in pairs if len(pair) == 2]


def memory_limits() -> list[int]:
    files = "memory.max", "memory.limit_in_bytes"
    return [n for folder in _folders("memory") for name in files for n in _numbers(folder, name)]
