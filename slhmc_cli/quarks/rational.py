"""Rational approximations of x^power, −1 < power < 1, on a positive interval.

The approximation of type (n, n) interpolates at Zolotarev's 2n + 1 points. That is the minimax
solution for power ±1/2, and close to it for the others. Its poles are real and negative, since
x^−|power| is a Stieltjes function.
"""

import math
from dataclasses import dataclass
from decimal import Decimal, localcontext
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

Numbers = NDArray[np.float64]

HIGHEST_ORDER = 48
_DIGITS = 200


@dataclass(frozen=True)
class PartialFractions:
    """constant + Σ residue / (x + shift), with ascending shifts."""

    constant: float
    residues: Numbers
    shifts: Numbers

    def __call__(self, x: Any) -> Any:
        return self.constant + (self.residues / (np.asarray(x)[..., None] + self.shifts)).sum(-1)


def _quarter_period(complementary_modulus: float) -> float:
    a, b = 1.0, complementary_modulus
    for _ in range(40):
        a, b = (a + b) / 2, math.sqrt(a * b)
    return math.pi / (2 * a)


def zolotarev_points(low: float, high: float, count: int) -> Numbers:
    """high · dn²(u, k) at equal steps in u, with dn summed as a row of hyperbolic secants."""
    period, other = (
        _quarter_period(math.sqrt(low / high)),
        _quarter_period(math.sqrt(1 - low / high)),
    )
    u = (np.arange(count) + 0.5) / count * period
    arguments = math.pi / (2 * other) * (u[:, None] - 2 * period * np.arange(-200, 201))
    dn = math.pi / (2 * other) * (1 / np.cosh(np.clip(arguments, -700, 700))).sum(axis=1)
    return high * dn**2


def _interpolate(points: list[Decimal], values: list[Decimal]) -> tuple[Any, Any]:
    """Numerator and denominator of Thiele's continued fraction, highest power first."""
    terms = list(values)
    for k in range(1, len(points)):
        for j in range(k, len(points)):
            terms[j] = (points[j] - points[k - 1]) / (terms[j] - terms[k - 1])
    numerator, denominator = np.array([terms[-1]]), np.array([Decimal(1)])
    for point, term in zip(points[-2::-1], terms[-2::-1], strict=True):
        shifted = np.convolve(denominator, np.array([Decimal(1), -point]))
        numerator, denominator = np.polyadd(numerator * term, shifted), numerator
    return numerator, denominator


def _negative_roots(polynomial: Any) -> list[Any]:
    """Newton's method from the right descends to the largest root when all roots are real."""
    roots = []
    x: Any = Decimal(0)
    while len(polynomial) > 1:
        slope = np.polyder(polynomial)
        for _ in range(1000):
            step = np.polyval(polynomial, x) / np.polyval(slope, x)
            x -= step
            if abs(step) < abs(x) * Decimal("1e-60"):
                break
        roots.append(x)
        quotient = [polynomial[0]]
        for coefficient in polynomial[1:-1]:
            quotient.append(coefficient + quotient[-1] * x)
        polynomial = np.array(quotient)
    return roots


@cache
def approximate(power: float, low: float, high: float, order: int) -> PartialFractions:
    with localcontext(prec=_DIGITS):
        points = [Decimal(point) for point in zolotarev_points(low, high, 2 * order + 1)]
        numerator, denominator = _interpolate(points, [x ** Decimal(power) for x in points])
        poles, slope = _negative_roots(denominator), np.polyder(denominator)
        residues = [np.polyval(numerator, pole) / np.polyval(slope, pole) for pole in poles]
        constant = float(numerator[0] / denominator[0])
    return PartialFractions(constant, np.array(residues, float), -np.array(poles, float))


def relative_error(fractions: PartialFractions, power: float, low: float, high: float) -> float:
    # The error peaks at the ends and once between neighbouring interpolation points.
    x = np.append(zolotarev_points(low, high, 40 * len(fractions.shifts) + 20), [low, high])
    return float(np.abs(fractions(x) / x**power - 1).max())


@cache
def approximate_within(power: float, low: float, high: float, error: float) -> PartialFractions:
    """The approximation of lowest order whose relative error is checked to be below `error`."""
    # Zolotarev's error falls by exp(−2π² / ln(16 high / low)) an order; start just short of that.
    estimate = int(-math.log(error) * math.log(16 * high / low) / (2 * math.pi**2))
    for order in range(max(1, estimate - 3), HIGHEST_ORDER + 1):
        fractions = approximate(power, low, high, order)
        if relative_error(fractions, power, low, high) <= error:
            return fractions
    raise InputError(
        f"no rational approximation of x^{power:g} on [{low:.3g}, {high:.3g}] reaches an error of "
        f"{error:g}; raise fermion.rational_error or the mass"
    )
