"""Reversible, area-preserving integrators of dU/dτ = i π^a T^a U on nested time scales."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..actions.action import Action, Sum
from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels.rounding import drift_and_round, kick_from_single, round_field
from ..backend.layout.lattice import Lattice
from ..backend.layout.single_lattice import as_singles

_FORCE = "force"


def _palindrome(*first_half: float) -> list[float]:
    return [*first_half, *first_half[-2::-1]]


# Kicks and drifts in turn, as fractions of a step. The last two are the minimum-norm schemes of
# Omelyan, Mryglod and Folk, of second and fourth order.
_LAMBDA = 0.1931833275037836
_R1, _R2, _R3, _R4 = (
    0.08398315262876693,
    0.2539785108410595,
    0.6822365335719091,
    -0.03230286765269967,
)
SCHEMES = {
    "leapfrog": _palindrome(0.5, 1.0),
    "omelyan": _palindrome(_LAMBDA, 0.5, 1 - 2 * _LAMBDA),
    "omelyan4": _palindrome(_R1, _R2, _R3, _R4, 0.5 - _R1 - _R3, 1 - 2 * (_R2 + _R4)),
}
ORDERS = {"leapfrog": 2, "omelyan": 2, "omelyan4": 4}


@dataclass(frozen=True)
class TimeScale:
    """An action, and its steps in each drift of the next coarser scale."""

    action: Action
    steps: int


class _Motion:
    """`fields` are the links that the actions read, and the gradient that they write."""

    def __init__(self, lattice: Lattice, links: Field, momenta: Field) -> None:
        self._lattice, self._links, self._momenta = lattice, links, momenta
        self.fields = links, lattice.scratch(_FORCE)

    def kick(self, step: float) -> None:
        pointwise.kick(self._lattice, self._momenta, *self.fields[::-1], step)

    def drift(self, step: float) -> None:
        pointwise.drift(self._lattice, self._links, self._momenta, step)

    def settle(self) -> None:
        pointwise.reunitarize(self._lattice, self._links)


class _SingleMotion(_Motion):
    """Links and momenta stay in double precision, and the actions read a rounded copy."""

    def __init__(self, lattice: Lattice, links: Field, momenta: Field) -> None:
        super().__init__(lattice, links, momenta)
        gradient, copy = np.split(as_singles(self.fields[1]), 2)
        self.fields = round_field(lattice, copy, links), gradient

    def kick(self, step: float) -> None:
        kick_from_single(self._lattice, self._momenta, *self.fields[::-1], step)

    def drift(self, step: float) -> None:
        drift_and_round(self._lattice, self.fields[0], self._links, self._momenta, step)

    def settle(self) -> None:
        super().settle()
        round_field(self._lattice, self.fields[0], self._links)


class Integrator:
    def __init__(
        self,
        scheme: str,
        scales: Sequence[TimeScale],
        length: float,
        poll: Callable[[], None] = lambda: None,
    ) -> None:
        """`scales` go from coarse to fine. `poll` is called between steps, and may raise."""
        self.scheme, self.scales, self.length = scheme, list(scales), length
        self.lattice, self.poll = scales[0].action.lattice.double, poll
        self.is_single = scales[0].action.lattice.is_single
        # Kicks with no drift between them commute, so each action's are merged into one.
        schedule: list[tuple[Any, float]] = []
        pending: dict[Action, float] = {}
        for action, step in self._unroll(0, length):
            if action is None:
                schedule += [*pending.items(), (None, step)]
                pending = {}
            else:
                pending[action] = pending.get(action, 0.0) + step
        count = len(pending)
        # A force that may be known from the last trajectory is the first, and the last.
        self._opening = sorted(schedule[:count], key=lambda kick: kick[0].signature is None)
        self._middle = schedule[count:]
        self._closing = sorted(pending.items(), key=lambda kick: kick[0].signature is not None)
        self._distinct_moves = {*schedule, *self._closing}

    def _unroll(self, level: int, length: float) -> Iterator[tuple[Action | None, float]]:
        if level == len(self.scales):
            yield None, length
            return
        scale = self.scales[level]
        for _ in range(scale.steps):
            for index, fraction in enumerate(SCHEMES[self.scheme]):
                step = fraction * length / scale.steps
                yield from self._unroll(level + 1, step) if index % 2 else [(scale.action, step)]

    def evolve(
        self, links: Field, momenta: Field, at_end: Callable[[], None] | None = None
    ) -> None:
        """`at_end` is called on the final links, which must then stay so; see `standstill`."""
        lattice, standstill = self.lattice, self.lattice.standstill
        has_force = standstill.holds(_FORCE, links, self._opening[0][0].signature)
        motion = (_SingleMotion if self.is_single else _Motion)(lattice, links, momenta)
        # Recorded anew for each trajectory, since weights may change between them.
        repeater = lattice.tape.repeater
        forces = {
            action: (repeater if action.replayable and not lattice.is_large else partial)(
                action.gradient, *motion.fields
            )
            for action in (scale.action for scale in self.scales)
        }
        moves = {
            (action, step): (
                (forces[action], repeater(motion.kick, step))
                if action
                else (repeater(motion.drift, step), self.poll)
            )
            for action, step in self._distinct_moves
        }
        for index, move in enumerate(self._opening):
            for call in moves[move][has_force and not index :]:
                call()
        standstill.end()
        for middle in self._middle:
            first, second = moves[middle]
            first()
            second()
        motion.settle()
        if at_end:
            standstill.begin(links)
        # A replayed force reuses nothing, and on a large lattice a force spoils the smeared links.
        if at_end and lattice.is_large:
            at_end()
        for move in self._closing:
            for call in moves[move]:
                call()
        standstill.done(_FORCE, links, self._closing[-1][0].signature)
        if at_end and not lattice.is_large:
            at_end()


def with_time_scale(
    scheme: str, scales: Sequence[TimeScale], action: Action, steps: int
) -> list[TimeScale]:
    """Give one more action at least `steps` steps in a trajectory, and no other fewer than before.

    It gets a scale of its own where the next finer one has steps enough to nest within it, and
    otherwise shares the coarsest scale that will do.
    """
    nested = len(SCHEMES[scheme]) // 2
    drifts = 1  # Of the scales above, in a trajectory.
    for level, scale in enumerate(scales):
        own, above, below = math.ceil(steps / drifts), scales[:level], scales[level + 1 :]
        if own * nested <= scale.steps and own < scale.steps:
            finer = TimeScale(scale.action, math.ceil(scale.steps / (own * nested)))
            return [*above, TimeScale(action, own), finer, *below]
        if own <= scale.steps or not below:
            return [*above, TimeScale(Sum([scale.action, action]), max(own, scale.steps)), *below]
        drifts *= scale.steps * nested
    raise AssertionError("there is always a finest scale")
