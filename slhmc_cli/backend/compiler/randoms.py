"""Random numbers on the vector path, and the functions that shape them.

They are a function of a key and a counter, Philox-4x32-10 of Salmon et al. (SC11). With a link's
number in the counter, no result depends on the thread or the lane that draws it.
"""

import math
from collections.abc import Sequence

from .elementary import polynomial
from .trace import VECTOR, WORDS, Number, Value, choose, sqrt, vector

_LOW = 2**32 - 1
_MULTIPLIERS, _KEY_STEPS = (0xD2511F53, 0xCD9E8D57), (0x9E3779B9, 0xBB67AE85)
_BITS_OF_2_TO_52, _BITS_OF_1, _FRACTION = 0x433 << 52, 0x3FF << 52, 2**52 - 1


def philox(counter: Sequence[Number], key: Sequence[Value]) -> list[Value]:
    """Four words of 32 bits from four and two such words."""
    a, b, c, d = (vector(word, WORDS) & _LOW for word in counter)
    for _ in range(10):
        first, second = a * _MULTIPLIERS[0], c * _MULTIPLIERS[1]
        a, b = (second >> 32) ^ b ^ (key[0] & _LOW), second & _LOW
        c, d = (first >> 32) ^ d ^ (key[1] & _LOW), first & _LOW
        key = [word + step for word, step in zip(key, _KEY_STEPS, strict=True)]
    return [a, b, c, d]


def _as_real(word: Value) -> Value:
    """For words below 2^52. AVX2 has no instruction for this."""
    return (word | _BITS_OF_2_TO_52).reinterpreted(VECTOR) - 2.0**52


def uniforms(key: Value, link: Value, purpose: Number, attempt: Number) -> list[Value]:
    """Four numbers between 0 and 1 for each lane, never at either end."""
    words = philox([link, link >> 32, purpose, attempt], [key, key >> 32])
    return [(_as_real(word) + 0.5) * 2.0**-32 for word in words]


def logarithm(x: Value) -> Value:
    """Of a positive number, to rounding: x = 2^e m, and ln m = 2 artanh((m − 1)/(m + 1))."""
    bits = x.reinterpreted(WORDS)
    mantissa = ((bits & _FRACTION) | _BITS_OF_1).reinterpreted(VECTOR)
    is_large = mantissa > math.sqrt(2)
    exponent = _as_real(bits >> 52) - choose(is_large, vector(1022.0), 1023.0)
    mantissa = choose(is_large, mantissa * 0.5, mantissa)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    series = polynomial([2 / (2 * k + 1) for k in range(10)], ratio * ratio)
    return exponent * math.log(2) + ratio * series


def on_circle(fraction: Value) -> tuple[Value, Value]:
    """The cosine and sine of 2π (fraction − 1/2), from the series for half that angle."""
    half = (fraction - 0.5) * math.pi
    cosine, sinc = (
        polynomial([(-1) ** k / math.factorial(2 * k + odd) for k in range(11)], half * half)
        for odd in (0, 1)
    )
    return cosine * cosine * 2.0 - 1.0, cosine * sinc * half * 2.0


def normal_pair(key: Value, point: Value, pair: Number) -> tuple[Value, Value]:
    """Two standard normal numbers for each lane, by Box and Muller from 52 random bits each."""
    words = philox([point, point >> 32, pair, 0], [key, key >> 32])
    first, second = (
        (_as_real(high * 2**20 | low >> 12) + 0.5) * 2.0**-52
        for high, low in (words[:2], words[2:])
    )
    radius, (cosine, sine) = sqrt(logarithm(first) * -2.0), on_circle(second)
    return radius * cosine, radius * sine
