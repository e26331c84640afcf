"""What a layer is, and a network as layers in a row."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from .loops import Loop
from .weights import NO_SLOPES, Parameter, Slopes, Weights


class LinkMap(Protocol):
    """A gauge-covariant map from links to links, on one lattice and in its precision."""

    # Whether `pull_back` leaves the output as it is, and the links and weights alone decide that.
    keeps_output: bool

    def forward(self, links: Field) -> Field:
        """The output, in memory that the map owns and overwrites at the next call."""

    def pull_back(self, links: Field, gradient: Field, slopes: Slopes) -> None:
        """After `forward(links)`: turn the output's gradient into that for `links`, in place."""


class Layer(ABC):
    """A `LinkMap` whose backward pass is written by hand. `nn` derives one for you."""

    keeps_output = True

    def __init__(self, weights: Weights, loops: Sequence[Loop] = ()) -> None:
        self.lattice, self.weights, self.loops = weights.lattice, weights, loops

    @abstractmethod
    def forward(self, links: Field) -> Field: ...

    @abstractmethod
    def backward(self, links: Field, gradient: Field, train: bool) -> None:
        """`pull_back`. With `train`, it also adds to `weights.gradient`."""

    def pull_back(self, links: Field, gradient: Field, slopes: Slopes) -> None:
        self.backward(links, gradient, bool(slopes) and self.weights.collects_into(slopes))


@dataclass(frozen=True)
class Blueprint:
    """A layer for any lattice. The keys of its `parameters` follow its own name, as in ".exp"."""

    parameters: Mapping[str, Parameter]
    make: Callable[[Lattice], LinkMap]
    # False for a user's `Layer`, which may have state of its own.
    is_pure: bool = True


class NetworkPlan:
    """A network's layers on one lattice, with their memory."""

    def __init__(self, blueprints: Sequence[Blueprint], lattice: Lattice) -> None:
        self.layers = [blueprint.make(lattice) for blueprint in blueprints]
        self._values = [p.values for b in blueprints for p in b.parameters.values()]
        self._is_pure = all(blueprint.is_pure for blueprint in blueprints)
        self._keeps_output = all(layer.keeps_output for layer in self.layers)
        self._inputs: list[tuple[LinkMap, Field]] = []
        self._passes = 0

    def stamp(self) -> object:
        """While this stays the same, the last output and its way back are still good."""
        return (self._passes, *map(np.ndarray.tobytes, self._values)) if self._is_pure else object()

    def forward(self, links: Field) -> Field:
        self._passes, self._inputs = self._passes + 1, []
        for layer in self.layers:
            self._inputs.append((layer, links))
            links = layer.forward(links)
        return links

    def backward(self, gradient: Field, slopes: Slopes = NO_SLOPES) -> None:
        """After `forward`: turn the output's gradient into the input's, in place."""
        self._passes += not self._keeps_output
        for layer, links in reversed(self._inputs):
            layer.pull_back(links, gradient, slopes)


class Network:
    def __init__(self, blueprints: Sequence[Blueprint] = ()) -> None:
        self.blueprints = list(blueprints)
        self._plans: dict[Lattice, NetworkPlan] = {}

    def parameters(self, name: str = "layer") -> dict[str, Parameter]:
        return {
            f"{name}{index}{key}": parameter
            for index, blueprint in enumerate(self.blueprints, 1)
            for key, parameter in blueprint.parameters.items()
        }

    def plan(self, lattice: Lattice) -> NetworkPlan:
        """The lattice decides the precision. All who ask for one lattice share its plan."""
        if lattice not in self._plans:
            self._plans[lattice] = NetworkPlan(self.blueprints, lattice)
        return self._plans[lattice]
