"""Reversible, area-preserving integrators of dU/dτ = i π^a T^a U on nested time scales."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from ..actions.action import Action, Sum
from ..backend import pointwise
from ..backend.groups.group import Field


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
        self.lattice, self.poll = scales[0].action.lattice, poll
        # Kicks with no drift between them commute, so each action's are merged into one.
        self._schedule: list[tuple[Action | None, float]] = []
        pending: dict[Action, float] = {}
        for action, step in self._unroll(0, length):
            if action is None:
                self._schedule += [*pending.items(), (None, step)]
                pending = {}
            else:
                pending[action] = pending.get(action, 0.0) + step
        self._schedule += pending.items()
        self._distinct_moves = set(self._schedule)

    def _unroll(self, level: int, length: float) -> Iterator[tuple[Action | None, float]]:
        if level == len(self.scales):
            yield None, length
            return
        scale = self.scales[level]
        for _ in range(scale.steps):
            for index, fraction in enumerate(SCHEMES[self.scheme]):
                step = fraction * length / scale.steps
                yield from self._unroll(level + 1, step) if index % 2 else [(scale.action, step)]

    def evolve(self, links: Field, momenta: Field) -> None:
        # Recorded anew for each trajectory, since weights may change between them.
        lattice, gradient = self.lattice, self.lattice.scratch("force")
        repeater = lattice.tape.repeater
        forces = {
            action: (repeater if action.replayable else partial)(action.gradient, links, gradient)
            for action in (scale.action for scale in self.scales)
        }
        moves = {
            (action, step): (
                (forces[action], repeater(pointwise.kick, lattice, momenta, gradient, links, step))
                if action
                else (repeater(pointwise.drift, lattice, links, momenta, step), self.poll)
            )
            for action, step in self._distinct_moves
        }
        for move in self._schedule:
            first, second = moves[move]
            first()
            second()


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
