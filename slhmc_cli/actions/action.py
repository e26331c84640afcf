"""What an action is, and the two ways of making one from others."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from functools import cached_property

from numpy.random import Generator

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from ..network.layer import Network


class Action(ABC):
    lattice: Lattice
    # Whether `gradient` without `train` does all its work in kernels; see `backend.compiler.tape`.
    replayable = False

    @property
    def signature(self) -> Hashable:
        """All that decides the gradient besides the links, if that can be told."""
        return None

    @abstractmethod
    def value(self, links: Field) -> float: ...

    @abstractmethod
    def gradient(self, links: Field, out: Field, train: bool = False) -> None:
        """Set `out` to Ū, where dS = Σ Re tr Ū† dU for every change within the group.

        With `train`, also add ∂S/∂θ to the `gradient` of each parameter that is not frozen.
        """

    def refresh(self, links: Field, generator: Generator) -> None:  # noqa: B027
        """Draw the action's auxiliary fields, if it has any."""

    def refreshed_value(self, links: Field, generator: Generator) -> float:
        """`refresh` and then `value`, which may share their work."""
        self.refresh(links, generator)
        return self.value(links)


class Smeared(Action):
    """An action evaluated on a network's output."""

    def __init__(self, action: Action, network: Network) -> None:
        self.lattice, self._action, self._network = action.lattice, action, network
        self.replayable = action.replayable and all(layer.replayable for layer in network.layers)

    @property
    def signature(self) -> Hashable:
        return None if self._network.layers else self._action.signature

    def value(self, links: Field) -> float:
        return self._action.value(self._network.forward(links))

    def gradient(self, links: Field, out: Field, train: bool = False) -> None:
        self._action.gradient(self._network.forward(links), out, train)
        self._network.backward(out, train)

    def refresh(self, links: Field, generator: Generator) -> None:
        self._action.refresh(self._network.forward(links), generator)

    def refreshed_value(self, links: Field, generator: Generator) -> float:
        return self._action.refreshed_value(self._network.forward(links), generator)


class Sum(Action):
    def __init__(self, terms: Sequence[Action]) -> None:
        self.lattice, self.terms = terms[0].lattice, list(terms)

    @cached_property
    def _term_gradient(self) -> Field:
        return self.lattice.new_links()

    def value(self, links: Field) -> float:
        return sum(term.value(links) for term in self.terms)

    def gradient(self, links: Field, out: Field, train: bool = False) -> None:
        self.terms[0].gradient(links, out, train)
        for term in self.terms[1:]:
            term.gradient(links, self._term_gradient, train)
            pointwise.scale(self.lattice, out, self._term_gradient, 1.0, 1)

    def refresh(self, links: Field, generator: Generator) -> None:
        for term in self.terms:
            term.refresh(links, generator)

    def refreshed_value(self, links: Field, generator: Generator) -> float:
        return sum(term.refreshed_value(links, generator) for term in self.terms)
