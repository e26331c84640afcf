"""The best rational approximations of the sign function, as poles and as a wall's slices.

One of degree L is a wall of L slices, and for L = 2n + 1 also x (c + Σ r / (x² + p²)) with n poles.
Its error on gap ≤ |x| ≤ top is near 4 exp(−π² L / ln(16 top² / gap²)).
"""

import math

import numpy as np

from .rational import Numbers, approximate, zolotarev_points

# A coarse function covers as wide a range as it can within this error.
_COARSE_ERROR = 0.02
_GAP_SHARES = 0.008, 0.25


def largest_eigenvalue(height: float) -> float:
    """A bound on |γ5 D_W(−height)|, for any unitary links."""
    return 8 - height


def usual_gap(degree: int, height: float) -> float:
    share = 4 * math.exp(-(math.pi**2) * degree / (2 * math.log(4 / _COARSE_ERROR)))
    return largest_eigenvalue(height) * min(max(share, _GAP_SHARES[0]), _GAP_SHARES[1])


def wall_sums(slices: int, height: float, gap: float | None = None, a: float = 0.0) -> Numbers:
    """b + c for each slice of a wall with b − c = a, for the spectrum of γ5 D_W above `gap`."""
    ends = gap or usual_gap(slices, height), largest_eigenvalue(height)
    low, high = (end / (2 + max(a, 0) * end) for end in ends)
    ascending = zolotarev_points(low**2, high**2, slices) ** -0.5
    # The solver converges fastest with the largest in the middle.
    return np.append(ascending[::2], ascending[1::2][::-1])


def sign_fractions(count: int, height: float, gap: float | None = None) -> tuple[Numbers, Numbers]:
    """The p of each pole, and c followed by the r of each."""
    low = gap or usual_gap(2 * count + 1, height)
    fractions = approximate(-0.5, low**2, largest_eigenvalue(height) ** 2, count)
    return fractions.shifts**0.5, np.append(fractions.constant, fractions.residues)
