"""Reversible, area-preserving integrators of dU/dτ = i π^a T^a U on nested time scales."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from ..actions.action import Action, Point, Sum
from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels.launch import bound
from ..backend.kernels.rounding import drift_and_round, kick_from_single, round_field
from ..backend.layout.lattice import Lattice
from ..quarks.effort import Moment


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


def forces_per_step(integrator: str) -> int:
    return len(SCHEMES[integrator]) // 2


@dataclass(frozen=True)
class TimeScale:
    """An action, and its steps in each drift of the next coarser scale."""

    action: Action
    steps: int
    # Whether the links alone decide its force, which may then serve the next trajectory too.
    is_fixed: bool = False


class _State:
    """Links and momenta on their way. `force` is the gradient of `source` at `point`.

    In single precision both stay double, and the actions read a rounded copy of the links.
    """

    def __init__(
        self, lattice: Lattice, start: Point, momenta: Field, memory: Sequence[Field]
    ) -> None:
        """`memory` is one field, and its two halves in single precision."""
        self._lattice, self._links = lattice, start.links
        self.source: Action | None = None
        double, links = lattice.double, start.links
        self._moment = start.moment = start.moment or Moment(object())
        if lattice.is_single:
            self.force, rounded = memory[1], round_field(double, memory[2], links)
            self.point = Point(rounded, self._moment)
            self._push = bound(kick_from_single, double, momenta, self.force, rounded)
            self._move = bound(drift_and_round, double, rounded, links, momenta)
        else:
            self.force, self.point = memory[0], start
            self._push = bound(pointwise.kick, double, momenta, self.force, links)
            self._move = bound(pointwise.drift, double, links, momenta)

    def kick(self, action: Action, step: float) -> None:
        if action is not self.source:
            action.gradient(self.point, self.force)
            self.source = action
        self._push(step)

    def drift(self, step: float) -> None:
        self._move(step)
        self._moment = Moment(self._moment.trajectory, self._moment.time + step)
        self.point, self.source = Point(self.point.links, self._moment), None

    def settle(self) -> Point:
        """After the last drift: remove its rounding, and give the end in double precision."""
        pointwise.reunitarize(self._lattice.double, self._links)
        if not self._lattice.is_single:
            return self.point
        round_field(self._lattice, self.point.links, self._links)
        return Point(self._links, self._moment)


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
        self._kicks: list[dict[Action, float]] = [{}]
        self._drifts: list[float] = []
        for action, step in self._unroll(0, length):
            if action:
                self._kicks[-1][action] = self._kicks[-1].get(action, 0.0) + step
            else:
                self._drifts.append(step)
                self._kicks.append({})
        # The force that one trajectory hands to the next is its last, and the other's first.
        self._handed_on = next((scale.action for scale in scales if scale.is_fixed), None)
        if action := self._handed_on:
            self._kicks[0] = {action: self._kicks[0][action]} | self._kicks[0]
            self._kicks[-1][action] = self._kicks[-1].pop(action)

    def _unroll(self, level: int, length: float) -> Iterator[tuple[Action | None, float]]:
        if level == len(self.scales):
            yield None, length
            return
        scale = self.scales[level]
        for _ in range(scale.steps):
            for index, fraction in enumerate(SCHEMES[self.scheme]):
                step = fraction * length / scale.steps
                yield from self._unroll(level + 1, step) if index % 2 else [(scale.action, step)]

    def _run(self, state: _State, at_end: Callable[[Point], None]) -> Point:
        for kicks, drift in zip(self._kicks, self._drifts, strict=False):
            for action, step in kicks.items():
                state.kick(action, step)
            state.drift(drift)
            self.poll()
        at_end(end := state.settle())
        for action, step in self._kicks[-1].items():
            state.kick(action, step)
        return end

    def evolve(
        self, start: Point, momenta: Field, at_end: Callable[[Point], None] = lambda end: None
    ) -> Point:
        """Move the links and momenta in place. The point that is returned replaces `start`.

        `at_end` sees it before the last kicks, whose way back may overwrite the smeared links.
        """
        workspace, (source, label) = self.lattice.workspace, start.force
        kept = workspace.take_labelled(label) if source is self._handed_on else None
        block = kept or workspace.take(1)
        state = _State(self.scales[0].action.lattice, start, momenta, block.views)
        state.source = source if kept else None
        end = self._run(state, at_end)
        end.force = self._handed_on, self._handed_on and object()
        workspace.give_back(block, end.force[1])
        return end


def with_time_scale(
    scheme: str, scales: Sequence[TimeScale], action: Action, steps: int
) -> list[TimeScale]:
    """Give one more action at least `steps` steps in a trajectory, and no other fewer than before.

    It gets a scale of its own where the next finer one has steps enough to nest within it, and
    otherwise shares the coarsest scale that will do.
    """
    nested = forces_per_step(scheme)
    drifts = 1  # Of the scales above, in a trajectory.
    for level, scale in enumerate(scales):
        own, above, below = math.ceil(steps / drifts), scales[:level], scales[level + 1 :]
        if own * nested <= scale.steps and own < scale.steps:
            finer = replace(scale, steps=math.ceil(scale.steps / (own * nested)))
            return [*above, TimeScale(action, own), finer, *below]
        if own <= scale.steps or not below:
            return [*above, TimeScale(Sum([scale.action, action]), max(own, scale.steps)), *below]
        drifts *= scale.steps * nested
    raise AssertionError("there is always a finest scale")
