"""What a layer is, and a network as layers in a row."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from ..backend.groups.group import Field
from .loops import Loop
from .weights import Weights


class Layer(ABC):
    """A gauge-covariant map from links to links."""

    def __init__(self, weights: Weights, loops: Sequence[Loop] = ()) -> None:
        self.lattice, self.weights, self.loops = weights.lattice, weights, loops

    @property
    def replayable(self) -> bool:
        """Whether both passes do all their work in kernels; see `backend.compiler.tape`."""
        return False

    @abstractmethod
    def forward(self, links: Field) -> Field:
        """The output, in memory that the layer owns and overwrites at the next call."""

    @abstractmethod
    def backward(self, links: Field, gradient: Field, train: bool) -> None:
        """The delta rule, after `forward(links)`.

        Turn the gradient for the output into that for `links`, in place. With `train`, also add
        to `weights.gradient`.
        """


class Network:
    def __init__(self, layers: Sequence[Layer] = ()) -> None:
        self.layers = list(layers)
        self._inputs: list[Field] = []

    def forward(self, links: Field) -> Field:
        self._inputs.clear()
        for layer in self.layers:
            self._inputs.append(links)
            links = layer.forward(links)
        return links

    def backward(self, gradient: Field, train: bool = False) -> None:
        for layer, links in zip(self.layers[::-1], self._inputs[::-1], strict=True):
            layer.backward(links, gradient, train and not layer.weights.frozen)
