"""value(error), as physicists write it."""

import math


def with_error(value: float, error: float | None) -> str:
    """Two significant digits of error: 0.542405(66)."""
    if not math.isfinite(value):
        return "-"
    if error is None:
        return f"{value:.6g}(?)"
    if error == 0:
        return f"{value:.6g}"
    magnitude = math.floor(math.log10(max(abs(value), error)))
    if not -5 < magnitude < 7:
        return f"{with_error(value / 10.0**magnitude, error / 10.0**magnitude)}e{magnitude}"
    decimals = max(0, 1 - int(f"{error:.1e}".partition("e")[2]))
    digits = (
        f"{error:.{decimals}f}" if round(error, decimals) >= 1 else f"{error * 10**decimals:.0f}"
    )
    return f"{value:.{decimals}f}({digits})"
