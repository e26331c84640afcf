"""value(error), as physicists write it."""

import math
from decimal import Decimal


def with_error(value: float, error: float | None) -> str:
    """Two significant digits of error: 0.542405(66)."""
    if not math.isfinite(value):
        return "-"
    if error is None or not math.isfinite(error):
        return f"{value:.6g}(?)"
    if error == 0:
        return f"{value:.6g}"
    magnitude = math.floor(math.log10(max(abs(value), error)))
    if not -5 < magnitude < 7:
        # As a float, the power of ten itself could underflow.
        value, error = (float(Decimal(number).scaleb(-magnitude)) for number in (value, error))
        return f"{with_error(value, error)}e{magnitude}"
    decimals = max(0, 1 - int(f"{error:.1e}".partition("e")[2]))
    digits = (
        f"{error:.{decimals}f}" if round(error, decimals) >= 1 else f"{error * 10**decimals:.0f}"
    )
    return f"{value:.{decimals}f}({digits})"
