"""Elementary functions on the vector path, to rounding, in either precision."""

import math
from collections.abc import Callable, Sequence
from functools import partial

from .trace import SHORT_WORDS, SINGLES, WORDS, Value, choose, lane_by_lane, nearest, sqrt, vector

# Each as a number with few bits, whose multiples are exact, and the rest.
_LOG_2 = 0.693359375, -2.1219444005469057e-4
_PI = 3.140625, 9.67502593994140625e-4, 1.5099579909783765e-7


def polynomial(coefficients: Sequence[float], x: Value) -> Value:
    result = vector(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result


def _less(x: Value, count: Value, parts: Sequence[float]) -> Value:
    for part in parts:
        x = x - count * part
    return x


def _exp(x: Value) -> Value:
    """2^n exp(r), with 2^n put together from its bits."""
    kind = x.llvm.type
    bits, limit, degree, words = (
        (23, 87.0, 7, SHORT_WORDS) if kind == SINGLES else (52, 708.0, 13, WORDS)
    )
    n, shifter = nearest(x * (1 / math.log(2))), 1.5 * 2.0**bits
    power = (n + shifter).reinterpreted(words) * 2**bits + vector(1.0).reinterpreted(words)
    series = polynomial([1 / math.factorial(k) for k in range(degree + 1)], _less(x, n, _LOG_2))
    result = vector(series * power.reinterpreted(kind))
    return choose(x > limit, math.inf, choose(x < -limit, 0.0, result))


def _sine(x: Value, quarter: float) -> Value:
    """sin(x + quarter · π), from the series within π/2 of a zero."""
    n = nearest(x * (1 / math.pi) + quarter)
    rest, odd = _less(x, n - quarter, _PI), n - nearest(n * 0.5) * 2.0
    terms = range(7 if x.llvm.type == SINGLES else 11)
    series = polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in terms], rest * rest)
    return series * rest * (1.0 - odd * odd * 2.0)


FUNCTIONS: dict[str, Callable[[Value], Value]] = {
    "exp": _exp,
    "log": partial(lane_by_lane, "log"),
    "sqrt": sqrt,
    "inverse": lambda x: 1.0 / x,
    "sin": partial(_sine, quarter=0.0),
    "cos": partial(_sine, quarter=0.5),
    "tanh": lambda x: 1.0 - 2.0 / (_exp(x * 2.0) + 1.0),
    "step": lambda x: choose(x > 0.0, vector(1.0), 0.0),
}
