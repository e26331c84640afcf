"""What a layer is, and a network as layers in a row."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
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
        to `weights.gradient`. On a large lattice this may overwrite the output.
        """


class Network:
    def __init__(
        self, layers: Sequence[Layer] = (), makers: Sequence[Callable[[Weights], Layer]] = ()
    ) -> None:
        """`makers` build the layers again, where they depend on nothing but links and weights."""
        self.layers, self._makers = list(layers), makers
        self._inputs: list[Field] = []
        self._name = object()
        self._twin: Network | None = None

    def on(self, lattice: Lattice) -> "Network":
        """Itself, or in single precision its twin, whose weights are the same arrays."""
        if not lattice.is_single:
            return self
        if not self._twin:
            pairs = zip(self._makers, self.layers, strict=True)
            self._twin = Network([make(layer.weights.on(lattice)) for make, layer in pairs])
        return self._twin

    def forward(self, links: Field) -> Field:
        if not self._makers:
            return self._apply(links)
        standstill = self.layers[0].lattice.standstill
        weights = tuple(layer.weights.values.tobytes() for layer in self.layers)
        if not standstill.holds(self._name, links, weights):
            self._apply(links)
            standstill.done(self._name, links, weights)
        return self._output

    def _apply(self, links: Field) -> Field:
        self._inputs.clear()
        for layer in self.layers:
            self._inputs.append(links)
            links = layer.forward(links)
        self._output = links
        return links

    def backward(self, gradient: Field, train: bool = False) -> None:
        if self._makers and (lattice := self.layers[0].lattice).is_large:
            lattice.standstill.forget(self._name)
        for layer, links in zip(self.layers[::-1], self._inputs[::-1], strict=True):
            layer.backward(links, gradient, train and not layer.weights.frozen)
