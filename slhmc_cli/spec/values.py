"""Parsers that turn TOML values into checked settings, and name the key when they cannot."""

import dataclasses
import difflib
import math
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import PurePath
from typing import Any

from ..errors import InputError

Parser = Callable[[Any, str], Any]

# A slip of the fingers leaves at least this share of a word as it is.
_CLOSE = 0.65
_SPELLINGS = {"flavours": "flavors", "colours": "colors", "optimiser": "optimizer"}
_SPELLINGS |= {"thermalise": "thermalize", "symmetrise": "symmetrize"}


def canonical(name: str) -> str:
    name = name.strip().lower().replace("-", "_")
    return _SPELLINGS.get(name, name)


def suggestion(word: str, valid: Iterable[str], form: str = "{}") -> str:
    """The end of a message: the valid word that is close to this one, if there is one."""
    valid, word = list(valid), word.lower()
    close = difflib.get_close_matches(word, valid, n=1, cutoff=_CLOSE)
    close += [v for v in valid if min(len(v), len(word)) > 2 and (v in word or word in v)]
    return f"; did you mean {form.replace('{}', close[0])}?" if close else ""


def wrong(key: str, value: Any, expectation: str) -> InputError:
    shown = str(value).lower() if isinstance(value, bool) else repr(value)
    return InputError(f"{key} must be {expectation}, not {shown[:80]}")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300


def integer(low: int, high: int = 10**12) -> Parser:
    def read(value: Any, key: str) -> int:
        if not _is_number(value) or value != int(value) or not low <= value <= high:
            raise wrong(key, value, f"a whole number from {low:,} to {high:,}")
        return int(value)

    return read


def number(low: float = -math.inf, high: float = math.inf) -> Parser:
    def read(value: Any, key: str) -> float:
        if not _is_number(value) or not low <= value <= high:
            bounds = f" from {low:g} to {high:g}" if math.isfinite(high) else ""
            raise wrong(key, value, f"a finite number{bounds}")
        return float(value)

    return read


def boolean(value: Any, key: str) -> bool:
    if not isinstance(value, bool):
        raise wrong(key, value, "true or false")
    return value


def text(value: Any, key: str) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise wrong(key, value, "text in quotes")
    if "\ufffd" in value:
        raise InputError(f"{key} has a character in an unknown encoding; save the file as UTF-8")
    return value


def canonical_name(value: Any, key: str) -> str:
    return canonical(text(value, key))


def split_function(name: str) -> tuple[str, str]:
    """The two parts of file.py:function. Any other name is all file."""
    found = re.fullmatch(r"(.*\.py):(\w+)", name, re.DOTALL)
    return (found[1], found[2]) if found else (name, "")


def choice(*options: str, aliases: Mapping[str, str] | None = None) -> Parser:
    def read(value: Any, key: str) -> str:
        word = canonical(value) if isinstance(value, str) else ""
        word = (aliases or {}).get(word, word)
        if word not in options:
            error = wrong(key, value, "one of " + ", ".join(options))
            raise InputError(str(error) + suggestion(word, options, "'{}'"))
        return word

    return read


def list_of(item: Parser, fewest: int, most: int, distinct: bool = False) -> Parser:
    """A lone value stands for a list of one."""

    def read(value: Any, key: str) -> tuple[Any, ...]:
        if not isinstance(value, list | tuple) and fewest <= 1:
            return (item(value, key),)
        if not isinstance(value, list | tuple) or not fewest <= len(value) <= most:
            count = most if fewest == most else f"{fewest} to {most:,}"
            raise wrong(key, value, f"a list of {count} entries")
        items = tuple(item(entry, f"{key}.{index}") for index, entry in enumerate(value, 1))
        if distinct and len(set(items)) < len(items):
            raise wrong(key, value, "a list without repeats")
        return items

    return read


def setting(read: Parser, default: Any = dataclasses.MISSING) -> Any:
    if isinstance(default, dict):
        return dataclasses.field(default_factory=dict, metadata={"read": read})
    return dataclasses.field(default=default, metadata={"read": read})


def with_defaults(settings: Any, **values: Any) -> Any:
    """Fill in those of the settings that are None."""
    missing = {name: value for name, value in values.items() if getattr(settings, name) is None}
    return dataclasses.replace(settings, **missing)


def with_entry(table: Any, path: list[str], value: Any) -> Any:
    """A copy of nested settings, with this value at the end of the path."""
    if not path:
        return value
    name, *rest = path
    if isinstance(table, dict):
        return table | {name: with_entry(table[name], rest, value)}
    return dataclasses.replace(table, **{name: with_entry(getattr(table, name), rest, value)})


def entries(value: Any, key: str) -> dict[str, Any]:
    """A table under its canonical names."""
    if not isinstance(value, dict):
        raise wrong(key, value, "a table")
    result: dict[str, Any] = {}
    for name, entry in value.items():
        if canonical(name) in result:
            raise InputError(
                f"{key}.{canonical(name)} is given twice, in two spellings".lstrip(".")
            )
        result[canonical(name)] = entry
    return result


def some_keys(readers: Mapping[str, Parser], value: Any, key: str) -> dict[str, Any]:
    prefix, result = f"{key}." if key else "", {}
    for name, entry in entries(value, key).items():
        if name not in readers:
            raise UnknownKey(prefix, name, readers)
        result[name] = readers[name](entry, prefix + name)
    return result


def some_of(kind: Any, only: Iterable[str] | None = None) -> Parser:
    """Any of the settings of the dataclass `kind`, as a dictionary."""
    readers = {field.name: field.metadata["read"] for field in dataclasses.fields(kind)}
    return partial(some_keys, {name: readers[name] for name in only or readers})


class UnknownKey(InputError):
    def __init__(self, prefix: str, name: str, valid: Iterable[str]) -> None:
        valid = list(valid)
        advice = (
            suggestion(name, valid, prefix + "{}") or f"; the keys there are {', '.join(valid)}."
        )
        super().__init__(f"unknown key {prefix}{name}{advice}")
        self.key, self.name = prefix + name, name


def table(kind: Any) -> Parser:
    def read(value: Any, key: str) -> Any:
        given = some_of(kind)(value, key)
        for field in dataclasses.fields(kind):
            if field.default is field.default_factory and field.name not in given:
                raise InputError(f"{key}.{field.name} is missing".lstrip("."))
        return kind(**given)

    return read


def to_plain(value: Any) -> Any:
    """Settings as TOML can hold them."""
    if dataclasses.is_dataclass(value):
        # An empty list must stay where leaving it out would mean something else.
        defaults = {field.name: field.default for field in dataclasses.fields(value)}
        value = {
            name: entry
            for name, entry in vars(value).items()
            if entry not in (None, (), {}) or (entry == () and defaults[name] is None)
        }
    if isinstance(value, PurePath):
        return str(value)
    if hasattr(value, "tolist"):  # An array. Importing NumPy would slow `--help` down.
        return value.tolist()
    if isinstance(value, Mapping):
        return {name: to_plain(entry) for name, entry in value.items()}
    return [to_plain(entry) for entry in value] if isinstance(value, tuple | list) else value
