"""All values that a small run-time integer can take, such as a direction in a loop over four.

They are kept as a formula in the loops' counters, so related numbers stay related. That is how a
sweep learns, while it is traced, which neighbours it will read.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

# Longer loops are not followed.
MOST_CASES = 64
_OPERATIONS = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "and_": operator.and_,
    "or_": operator.or_,
    "xor": operator.xor,
}


@dataclass(eq=False)
class _Counter:
    values: range


@dataclass(frozen=True)
class Cases:
    counters: frozenset[_Counter]
    formula: Callable[[Mapping[_Counter, int]], int]

    @classmethod
    def any_of(cls, values: range) -> "Cases":
        counter = _Counter(values)
        return cls(frozenset([counter]), lambda state: state[counter])

    def mapped(self, function: Callable[[int], int]) -> "Cases":
        return Cases(self.counters, lambda state: function(self.formula(state)))


def cases_of(number: Any) -> Cases | None:
    """Of a Python integer or a traced one; None if they are not known."""
    if isinstance(number, int):
        return Cases(frozenset(), lambda state: number)
    return getattr(number, "cases", None)


def combined(instruction: str, left: Any, right: Any) -> Cases | None:
    first, second = cases_of(left), cases_of(right)
    if first and instruction == "lshr":
        return first.mapped(lambda value: value % 2**64 >> right)
    if first and second and (operation := _OPERATIONS.get(instruction)):
        return Cases(
            first.counters | second.counters,
            lambda state: operation(first.formula(state), second.formula(state)),
        )
    if instruction == "and_" and isinstance(right, int) and 0 <= right < MOST_CASES:
        return Cases.any_of(range(right + 1))
    return None


def of_a_loop(start: Any, stop: Any) -> Cases | None:
    first, last = cases_of(start), cases_of(stop)
    if not (first and last):
        return None
    values = range(min(jointly([first]))[0], max(jointly([last]))[0])
    return Cases.any_of(values) if len(values) <= MOST_CASES else None


def jointly(numbers: Sequence[Cases]) -> set[tuple[int, ...]]:
    """Every combination of values that these can have at once, and perhaps more."""
    counters = list({counter for number in numbers for counter in number.counters})
    combinations = product(*(counter.values for counter in counters))
    states = (dict(zip(counters, values, strict=True)) for values in combinations)
    return {tuple(number.formula(state) for number in numbers) for state in states}
