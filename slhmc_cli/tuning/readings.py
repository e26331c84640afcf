"""What the forces on one field say of a trajectory's error and of its work."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np


@dataclass(frozen=True)
class Stiffness:
    """Of one force along a trajectory, summed over the lattice: |dF/dτ|² and |d²F/dτ²|².

    For oscillators these are Σ ω⁴ and Σ ω⁶. The first is half the variance of the Poisson bracket
    {T, {S, T}}, and their ratio is the square of the frequency that matters most.
    """

    slope: float
    curvature: float
    # The `Effort.work` of one evaluation.
    solves: float = 0.0

    @property
    def frequency(self) -> float:
        return math.sqrt(self.curvature / self.slope) if self.slope else 0.0


@dataclass(frozen=True)
class Shortcut:
    """Keys that make the quarks' force less accurate, and |δF|² and the share of work with them."""

    keys: dict[str, Any]
    error: float
    share: float


@dataclass(frozen=True)
class Readings:
    """For one choice of Hasenbusch masses."""

    hasenbusch: tuple[float, ...]
    gauge: Stiffness
    # One, or with such masses that of their ratios and that of the rest.
    quarks: list[Stiffness]
    # The `Effort.work` of the pseudofermions and of the Metropolis test.
    solves: float
    tolerances: list[Shortcut]
    # The poles of a root, or a coarse sign function.
    functions: list[Shortcut]

    def at_tolerance(self, tolerance: float) -> Shortcut:
        """Between those that were measured, where the error goes as the square of the tolerance."""
        known = sorted((own.keys["tolerance"], own.error, own.share) for own in self.tolerances)
        tolerances, errors, shares = np.array(known).T
        nearest = min(np.searchsorted(tolerances, tolerance), len(known) - 1)
        error = errors[nearest] * (tolerance / tolerances[nearest]) ** 2
        # The iterations go as its logarithm.
        per_decade = shares / np.log(tolerances / 10)
        share = np.interp(math.log(tolerance), np.log(tolerances), per_decade)
        return Shortcut({"tolerance": tolerance}, error, share * math.log(tolerance / 10))

    def with_solves_times(self, factor: float) -> Self:
        return replace(self, quarks=[replace(q, solves=q.solves * factor) for q in self.quarks])

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        return cls(
            tuple(plain["hasenbusch"]),
            Stiffness(**plain["gauge"]),
            [Stiffness(**own) for own in plain["quarks"]],
            plain["solves"],
            *([Shortcut(**own) for own in plain[name]] for name in ("tolerances", "functions")),
        )
