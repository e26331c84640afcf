"""What an action is, and the two ways of making one from others."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

from numpy.random import Generator

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from ..network.layer import Network
from ..network.weights import NO_SLOPES, Slopes
from ..quarks.effort import Moment


class Map(Protocol):
    """A network or a flow on one lattice."""

    def forward(self, links: Field) -> Field: ...

    def stamp(self) -> object: ...


class Point:
    """Links, with what has been computed from them. Links that change need a new point."""

    __slots__ = "_smeared", "force", "links", "moment"

    def __init__(self, links: Field, moment: Moment | None = None) -> None:
        self.links, self.moment = links, moment
        self._smeared: dict[Map, tuple[object, Point]] = {}
        # An action whose gradient here an integrator has left in the workspace, and its label.
        self.force: tuple[Action | None, object] = None, None

    def through(self, plan: Map) -> "Point":
        """The network's output. It is the same to the bit whether it is computed anew or not."""
        known = self._smeared.get(plan)
        if not known or known[0] != plan.stamp():
            output = Point(plan.forward(self.links))
            known = self._smeared[plan] = plan.stamp(), output
        known[1].moment = self.moment
        return known[1]


class Action(ABC):
    lattice: Lattice

    @abstractmethod
    def value(self, point: Point) -> float: ...

    @abstractmethod
    def gradient(self, point: Point, out: Field, slopes: Slopes = NO_SLOPES) -> None:
        """Set `out` to Ū, where dS = Σ Re tr Ū† dU for every change within the group.

        For each of its parameters that is in `slopes`, add ∂S/∂θ there.
        """

    def refresh(self, point: Point, generator: Generator) -> None:  # noqa: B027
        """Draw the action's auxiliary fields, if it has any."""

    def refreshed_value(self, point: Point, generator: Generator) -> float:
        """`refresh` and then `value`, which may share their work."""
        self.refresh(point, generator)
        return self.value(point)


class Smeared(Action):
    """An action evaluated on a network's output."""

    def __init__(self, action: Action, network: Network) -> None:
        self.lattice, self._action = action.lattice, action
        self._plan = network.plan(action.lattice)

    def value(self, point: Point) -> float:
        return self._action.value(point.through(self._plan))

    def gradient(self, point: Point, out: Field, slopes: Slopes = NO_SLOPES) -> None:
        self._action.gradient(point.through(self._plan), out, slopes)
        self._plan.backward(out, slopes)

    def refresh(self, point: Point, generator: Generator) -> None:
        self._action.refresh(point.through(self._plan), generator)

    def refreshed_value(self, point: Point, generator: Generator) -> float:
        return self._action.refreshed_value(point.through(self._plan), generator)


def smeared(action: Action, network: Network) -> Action:
    return Smeared(action, network) if network.blueprints else action


class Sum(Action):
    def __init__(self, terms: Sequence[Action]) -> None:
        self.lattice, self.terms = terms[0].lattice, list(terms)

    def value(self, point: Point) -> float:
        return sum(term.value(point) for term in self.terms)

    def gradient(self, point: Point, out: Field, slopes: Slopes = NO_SLOPES) -> None:
        self.terms[0].gradient(point, out, slopes)
        for term in self.terms[1:]:
            with self.lattice.borrow(1) as (own,):
                term.gradient(point, own, slopes)
                pointwise.scale(self.lattice, out, own, 1.0, 1)

    def refresh(self, point: Point, generator: Generator) -> None:
        for term in self.terms:
            term.refresh(point, generator)

    def refreshed_value(self, point: Point, generator: Generator) -> float:
        return sum(term.refreshed_value(point, generator) for term in self.terms)
