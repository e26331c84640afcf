"""The keys of the tables under [measure]. Those that lead to masses are in `spectrum_keys`."""

from dataclasses import dataclass
from typing import Any

from .values import choice, integer, list_of, number, setting, split_function, text, wrong


@dataclass(frozen=True)
class IntervalSpec:
    every: int = setting(integer(0), 1)


@dataclass(frozen=True)
class CondensateSpec(IntervalSpec):
    vectors: int = setting(integer(1, 10_000), 2)


@dataclass(frozen=True)
class PionSpec(IntervalSpec):
    sources: int = setting(integer(1, 10_000), 1)
    source: tuple[int, ...] | None = setting(list_of(integer(0), 4, 4), None)


def flow_times(value: Any, key: str) -> tuple[float, ...]:
    return tuple(sorted(list_of(number(0, 1000), 1, 1000, distinct=True)(value, key)))


@dataclass(frozen=True)
class FlowSpec(IntervalSpec):
    action: str = setting(choice("wilson", "symanzik"), "wilson")
    times: tuple[float, ...] = setting(flow_times, (1.0,))
    step: float | None = setting(number(1e-4, 0.2), None)


@dataclass(frozen=True)
class WilsonLoopsSpec(IntervalSpec):
    size: tuple[int, ...] = setting(list_of(integer(1, 128), 2, 2), (2, 2))


def _function(value: Any, key: str) -> str:
    if not split_function(text(value, key))[1]:
        raise wrong(key, value, 'a file and a function in it, such as "mine.py:density"')
    return str(value)


def _functions(value: Any, key: str) -> tuple[str, ...]:
    functions = list_of(_function, 1, 64)(value, key)
    if len({split_function(function)[1] for function in functions}) < len(functions):
        raise wrong(key, value, "functions of different names, since those name the columns")
    return tuple(functions)


@dataclass(frozen=True, kw_only=True)
class OwnSpec(IntervalSpec):
    functions: tuple[str, ...] = setting(_functions)
