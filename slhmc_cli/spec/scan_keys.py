"""The [scan] table: the points of its grid, and each one's name, seed and neighbour."""

import hashlib
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from ..errors import InputError
from .key_text import is_number, lone, value_text
from .values import canonical, choice, entries, wrong

Parameters = dict[str, Any]

MOST_POINTS = 4096
_LONGEST_NAME = 120
_start = choice("own", "neighbour", aliases={"neighbor": "neighbour"})


@dataclass(frozen=True)
class Grid:
    values: dict[str, list[Any]]
    from_neighbours: bool = False

    def points(self) -> list[Parameters]:
        return [dict(zip(self.values, own, strict=True)) for own in product(*self.values.values())]


def full_key(key: str) -> str:
    return ".".join(map(canonical, key.split(".")))


def leaves(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """With dotted keys."""
    for name, value in table.items():
        if isinstance(value, dict):
            yield from leaves(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _spelled(value: Any) -> Any:
    """Alike for all the ways to write one value."""
    if isinstance(value := lone(value), list | tuple):
        return list(map(_spelled, value))
    return int(value) if isinstance(value, float) and value.is_integer() else value


def identity(parameters: Parameters) -> str:
    spelled = {key: _spelled(value) for key, value in parameters.items()}
    return json.dumps(spelled, sort_keys=True, default=str)


def has_scan(document: Mapping[str, Any]) -> bool:
    return "scan" in map(canonical, document)


def split_scan(document: dict[str, Any]) -> tuple[dict[str, Any], Grid]:
    """The rest of the run file, and the grid."""
    rest = entries(document, "")
    if not isinstance(table := rest.pop("scan"), dict):
        raise wrong("scan", table, "a table")
    keys = {full_key(key): value for key, value in leaves(table)}
    from_neighbours = _start(keys.pop("start", "own"), "scan.start") == "neighbour"
    if not keys:
        raise InputError("[scan] names no key; write for example gauge.beta = [2.28, 2.30, 2.32]")
    values = {key: own if isinstance(own, list) else [own] for key, own in keys.items()}
    for key, own in values.items():
        if not own or len({identity({key: value}) for value in own}) < len(own):
            raise wrong(f"scan.{key}", own, "a list of one or more values without repeats")
    if (count := math.prod(map(len, values.values()))) > MOST_POINTS:
        raise InputError(f"[scan] has {count:,} points, and may have at most {MOST_POINTS:,}")
    return rest, Grid(values, from_neighbours)


def _digest(text: str) -> bytes:
    return hashlib.sha256(text.encode()).digest()


def point_seed(seed: int, parameters: Parameters) -> int:
    """It does not depend on which other points there are."""
    if list(parameters) == ["seed"]:
        return seed
    return int.from_bytes(_digest(f"{seed} {identity(parameters)}")[:6])


def point_name(parameters: Parameters) -> str:
    """Of its directory, such as beta=2.3_size=8x8x8x4. Two points never share one."""
    short = [key.rpartition(".")[2] for key in parameters]
    keys = short if len(set(short)) == len(short) else parameters
    texts = (value_text(value).replace(" ", ",") for value in parameters.values())
    name = "_".join(map("{}={}".format, keys, texts))
    safe = re.sub(r"[^a-z0-9_.,=+-]", "-", name.lower())[:_LONGEST_NAME]
    return name if name == safe else f"{safe}-{_digest(identity(parameters)).hex()[:8]}"


def nearest(point: Parameters, others: Sequence[Parameters]) -> int:
    """The place of the first that differs in the fewest keys, and least in those."""

    def distance(other: Parameters) -> tuple[int, float]:
        pairs = [(lone(point[key]), lone(other[key])) for key in point]
        shares = [
            abs(a - b) / (abs(a) + abs(b)) if is_number(a) and is_number(b) else 1.0
            for a, b in pairs
            if a != b
        ]
        return len(shares), sum(shares)

    return min(range(len(others)), key=lambda index: distance(others[index]))
