"""The bias potential V(q). Nothing here needs Numba.

V is even. Up to |q| = `charge` it is a cubic B-spline in x = |q| + zoom · asinh(|q| / peak), which
magnifies the narrow peak at q = 0, and it is flat at both ends. Beyond, it is level up to a wall.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

_ZOOM, _SPACING = 0.2, 0.125
# The wall starts this far past the last peak, and well before the top of the next barrier.
WALL_GAP = 0.35
# It is a parabola at first, and straight further out, so that a chain can come in from there.
_STIFFNESS, _CURVED = 100.0, 0.5
# Rows are the powers of t, and columns the four heights around an interval.
_B_SPLINE = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class Potential:
    def __init__(self, charge: int, peak: float, heights: Any = None) -> None:
        """`heights` are the spline's coefficients, evenly spaced in x; left out, V is flat."""
        self.charge, self.peak, self.reach = (
            charge,
            peak,
            charge + _ZOOM * math.asinh(charge / peak),
        )
        flat = np.zeros(math.ceil(self.reach / _SPACING) + 1)
        self.heights: NDArray[np.float64] = flat if heights is None else np.array(heights, float)

    def stretched(self, q: Any) -> Any:
        """x, with the sign of q."""
        return q + _ZOOM * np.arcsinh(q / self.peak)

    def knots(self) -> Any:
        """The q of each height."""
        q = np.append(0, np.geomspace(self.peak / 100, self.charge, 2000))
        return np.interp(np.linspace(0, self.reach, len(self.heights)), self.stretched(q), q)

    def _interval(self, x: float) -> tuple[list[int], float]:
        last = len(self.heights) - 1
        position = min(x / self.reach, 1.0) * last
        start = min(int(position), last - 1)
        return [last - abs(last - abs(start + k)) for k in (-1, 0, 1, 2)], position - start

    def basis(self, x: float) -> Any:
        """What multiplies each height in V."""
        indices, t = self._interval(x)
        return np.bincount(indices, [1, t, t * t, t**3] @ _B_SPLINE, len(self.heights))

    def __call__(self, q: float) -> float:
        if not math.isfinite(q):
            return math.nan
        past = max(abs(q) - self.charge - WALL_GAP, 0.0)
        curved = min(past, _CURVED)
        inside = self.basis(self.stretched(abs(q))) @ self.heights
        return float(inside) + _STIFFNESS * curved * (2 * past - curved)

    def slope(self, q: float) -> float:
        if not math.isfinite(q):
            return math.nan
        if abs(q) >= self.charge:
            curved = min(max(abs(q) - self.charge - WALL_GAP, 0.0), _CURVED)
            return math.copysign(2 * _STIFFNESS * curved, q)
        indices, t = self._interval(self.stretched(abs(q)))
        along_x = [0, 1, 2 * t, 3 * t * t] @ _B_SPLINE @ self.heights[indices]
        stretch = (1 + _ZOOM / math.hypot(q, self.peak)) * (len(self.heights) - 1) / self.reach
        return float(along_x) * math.copysign(stretch, q)
