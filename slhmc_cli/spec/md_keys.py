"""The keys of [md], and of the tables under [produce] that change them for one algorithm."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import ceil
from typing import Any, Self

from .parts import UPDATES, quark_mass
from .quark_keys import MOST_SLICES
from .values import boolean, choice, integer, list_of, number, setting, some_of

MOST_DRIFTS = 10**6
TIGHTEST_SINGLE_TOLERANCE = 1e-6
# The keys of [md] that a run can find for itself.
TUNABLE = (
    "integrator",
    "steps",
    "gauge_substeps",
    "tolerance",
    "precision",
    "rational_order",
    "slices",
    "gap",
    "hasenbusch",
    "hasenbusch_substeps",
)
# The keys that decide a trajectory.
DYNAMICS = ("length", *TUNABLE)


def _keys_to_tune(value: Any, key: str) -> bool | tuple[str, ...]:
    if isinstance(value, list):
        return list_of(choice(*TUNABLE), 0, len(TUNABLE), distinct=True)(value, key)
    return boolean(value, key)


@dataclass(frozen=True)
class MdSpec:
    """A key that is listed in `tune` has a stand-in for its value until the run has tuned it."""

    integrator: str = setting(choice("leapfrog", "omelyan", "omelyan4"), "leapfrog")
    length: float = setting(number(1e-6, 1e3), 1.0)
    steps: int = setting(integer(1, 100_000), 50)
    gauge_substeps: int = setting(integer(1, 1000), 1)
    tolerance: float = setting(number(1e-15, 0.1), 1e-10)
    precision: str = setting(choice("double", "single"), "double")
    max_iterations: int = setting(integer(1, 10**8), 20_000)
    solver: str = setting(choice("auto", "cg", "bicgstab", "multigrid"), "auto")
    rational_order: int | None = setting(integer(0, 48), None)
    slices: int | None = setting(integer(0, MOST_SLICES), None)
    gap: float | None = setting(number(1e-4, 3), None)
    hasenbusch: tuple[float, ...] = setting(list_of(quark_mass, 0, 8, distinct=True), ())
    hasenbusch_substeps: int = setting(integer(1, 1000), 1)
    tune: tuple[str, ...] = setting(_keys_to_tune, ())

    def dynamics(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in DYNAMICS}

    def with_keys(self, keys: Mapping[str, Any]) -> Self:
        return replace(self, **keys)

    def untuned(self) -> Self:
        """With the cautious stand-ins, which suit nearly any theory on a small lattice."""
        keys = {key: getattr(MdSpec(), key) for key in self.tune}
        if "tolerance" in keys and keys.get("precision", self.precision) == "single":
            keys["tolerance"] = TIGHTEST_SINGLE_TOLERANCE
        return self.with_keys(keys)

    def stretched(self, length: float) -> Self:
        """Another length, at a step no longer than before."""
        return replace(self, length=length, steps=ceil(self.steps * length / self.length - 1e-9))

    def in_double(self) -> Self:
        return replace(self, precision="double")

    def exact(self) -> Self:
        """With a force that is the derivative of the action's value, to rounding."""
        return replace(self.in_double(), tolerance=1e-12, rational_order=0, slices=None)

    def refined(self, halvings: int) -> Self:
        """With a shorter step, and a force so accurate that the step alone decides ΔH."""
        if not halvings:
            return self
        order = 0 if self.rational_order == 0 else None
        tolerance = min(self.tolerance, 1e-8)
        md, steps = self.in_double(), self.steps << halvings
        return replace(md, steps=steps, tolerance=tolerance, rational_order=order, slices=None)

    @property
    def drifts(self) -> int:
        return self.steps * self.gauge_substeps * self.hasenbusch_substeps


def md_table(value: Any, key: str) -> MdSpec:
    given = some_of(MdSpec)(value, key)
    left_out = tuple(name for name in TUNABLE if name not in given)
    wanted = given.pop("tune", left_out == TUNABLE)
    if isinstance(wanted, bool):
        return MdSpec(**given, tune=left_out * wanted).untuned()
    tune = tuple(name for name in TUNABLE if name in wanted)
    md = MdSpec(**given, tune=tuple(name for name in tune if name in left_out)).untuned()
    return replace(md, tune=tune)


step_length, sweep_count = number(1e-4, 1e3), number(0.01, 100)


@dataclass(frozen=True)
class UpdateSpec(MdSpec):
    """What one algorithm runs with: [md], and its own table under [produce]."""

    overrelaxation: int = setting(integer(0, 1000), 4)
    bias_step: float | None = setting(step_length, None)
    sweeps: float | None = setting(sweep_count, None)


def update_keys(algorithm: str) -> list[str]:
    kind = UPDATES[algorithm]
    return [*(*DYNAMICS, "max_iterations") * kind.has_dynamics, *kind.own_keys]
