"""Clover energy density and topological charge along the gradient flow.

With F_μν = TA(the four leaves of the clover) / 4,
E = −Σ_{μ<ν} tr F_μν² averaged over sites, and Q = −Σ_n ε_μνρσ tr F_μν F_ρσ / 32π², ε_xyzt = 1.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels.clover import field_strength, strength_squared
from ..backend.kernels.linkwise import eighth_powers
from ..backend.layout.lattice import Lattice
from ..network.loops import LoopSum, make_loop
from ..network.stability import FLOW_WEIGHTS, longest_flow_step, step_count, unstable_measurement
from ..network.stout import FLOW_SCHEMES
from ..network.weights import SharedRows, Weights
from ..nn import densities
from .meter import Apparatus, Density, Meter, channel_of

# A step, and that less its second-order approximation, in the exponents of its three stages.
_MOVE, _DEFECT = np.ones(3), np.array([3 / 4, -5 / 4, 1.0])
# The defect that a step may have on any link, and as a share of the move; and what rounding leaves.
_TOLERANCE, _RELATIVE_TOLERANCE, _ROUNDING = 4e-3, 3e-2, 1e-12
# A step beyond the limit of stability stands for as long as its results are this close to right.
_AGREEMENT = 1e-3
_FIRST_STEP, _MOST_GROWTH, _CAUTION = 0.02, 2.0, 0.9
# At this share of the longest stable step, the shortest waves still fall to a third in each.
_SHARE_OF_LONGEST = 0.8


@dataclass(frozen=True)
class Clover:
    temporal_energy: float
    spatial_energy: float
    charge: float

    def is_near(self, other: "Clover") -> bool:
        return abs(self.charge - other.charge) < _AGREEMENT and all(
            math.isclose(getattr(self, name), getattr(other, name), rel_tol=_AGREEMENT)
            for name in ("temporal_energy", "spatial_energy")
        )


def clover(lattice: Lattice, links: Field) -> Clover:
    with lattice.borrow(2, 2) as (strengths, work):
        charge = field_strength(lattice, strengths, work, links)
        temporal, spatial = (strength_squared(lattice, strengths, first) for first in (0, 3))
    return Clover(temporal / lattice.volume, spatial / lattice.volume, charge)


class _Flow:
    """It moves its own copy of the links, by Lüscher's third-order scheme."""

    def __init__(
        self, lattice: Lattice, links: Field, action: str, poll: Callable[[], None]
    ) -> None:
        names = FLOW_WEIGHTS[action]
        weights = Weights(lattice, SharedRows(list(names), list(names.values())))
        self._sum = LoopSum([make_loop(lattice, name) for name in names], weights)
        self._lattice, self._poll, self.links = lattice, poll, lattice.copy_links(links)
        self._staples = lattice.new_links()
        self._exponents = [lattice.new_algebra() for _ in FLOW_SCHEMES["rk3"]]
        self._longest, self._next = longest_flow_step(action), _FIRST_STEP

    def _step(self, length: float) -> None:
        self._poll()
        links, staples, exponents = self.links, self._staples, self._exponents
        for stage, (factor, carry) in enumerate(FLOW_SCHEMES["rk3"]):
            self._sum.set_staples(staples, links, factor * length)
            own, earlier = exponents[stage], exponents[stage - 1]
            pointwise.rotate(self._lattice, links, own, links, staples, earlier, carry)

    def _largest(self, mix: Field) -> float:
        return float(eighth_powers(self._lattice, *self._exponents, mix) ** (1 / 8))

    def advance_in_equal_steps(self, time: float, longest: float) -> None:
        for _ in range(count := step_count(time, longest)):
            self._step(time / count)

    def advance(self, time: float) -> None:
        """In steps that keep their defect within the tolerances. One that does not is undone."""
        while time > 0:
            self._step(length := time / math.ceil(time / self._next))
            allowed = min(_TOLERANCE, _RELATIVE_TOLERANCE * self._largest(_MOVE)) + _ROUNDING
            if (excess := self._largest(_DEFECT) / allowed) > 1:
                for exponent in reversed(self._exponents):
                    pointwise.drift(self._lattice, self.links, exponent, -1.0)
            else:
                time -= length
            suitable = _CAUTION * length / excess ** (1 / 3) if excess > 0 else math.inf
            self._next = min(suitable, _MOST_GROWTH * self._next, _SHARE_OF_LONGEST * self._longest)


def _flowed(
    lattice: Lattice,
    links: Field,
    action: str,
    times: Sequence[float],
    step: float | None,
    poll: Callable[[], None],
) -> Iterator[Field]:
    flow = _Flow(lattice, links, action, poll)
    for interval in np.diff([0.0, *times]).tolist():
        if step:
            flow.advance_in_equal_steps(interval, step)
        else:
            flow.advance(interval)
        yield flow.links


def along_flow(
    lattice: Lattice,
    links: Field,
    action: str,
    times: Sequence[float],
    step: float | None = None,
    poll: Callable[[], None] = lambda: None,
) -> list[Clover]:
    """Measure at each of the ascending times. Without a `step`, the flow chooses its own."""
    return [clover(lattice, own) for own in _flowed(lattice, links, action, times, step, poll)]


class FlowMeter(Meter):
    def __init__(
        self, apparatus: Apparatus, action: str, times: Sequence[float], step: float | None
    ) -> None:
        self._apparatus, self._action, self._times, self._step = apparatus, action, times, step
        self._problem = unstable_measurement(action, times, step)
        kinds = ("energy", "energy_temporal", "energy_spatial", "charge")
        self.columns = [f"{kind}_t{time:.12g}" for time in times for kind in kinds]

    def _results(self, links: Field) -> list[Clover]:
        lattice, poll = self._apparatus.lattice, self._apparatus.poll
        results = along_flow(lattice, links, self._action, self._times, self._step, poll)
        if self._problem:
            controlled = along_flow(lattice, links, self._action, self._times, None, poll)
            if not all(map(Clover.is_near, results, controlled)):
                self._apparatus.warn(
                    f"{self._problem}. The flow has chosen its own steps instead; leave the step "
                    "out to save time"
                )
                return controlled
        return results

    def __call__(self, links: Field) -> list[float]:
        row = []
        for result in self._results(links):
            energies = [result.temporal_energy, result.spatial_energy]
            row += [sum(energies), *energies, result.charge]
        return row

    def density(self, column: str) -> Density:
        lattice, (place, kind) = self._apparatus.lattice, divmod(self.columns.index(column), 4)
        step = None if self._problem else self._step
        settings = self._action, self._times[: place + 1], step, self._apparatus.poll
        of_field = channel_of(lattice, densities.clover, kind)
        return lambda links: of_field([*_flowed(lattice, links, *settings)][-1])
