"""The clover charge Q as an action, and q, the charge that a network reads."""

from collections.abc import Callable

from ..backend.groups.group import Field
from ..backend.kernels.clover import (
    charge_gradient,
    field_strength,
    strength_squared,
)
from ..backend.layout.lattice import Lattice
from ..network.layer import Network
from ..network.weights import Parameter
from .action import Action


class CloverCharge(Action):
    """Q = −Σ_n ε_μνρσ tr F_μν F_ρσ / 32π², with ε_xyzt = 1."""

    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice

    def value(self, links: Field) -> float:
        return field_strength(self.lattice, *self.lattice.scratch_pair(2), links)

    def energies(self) -> tuple[float, float]:
        """Straight after `value`: the mean of −Σ tr F_μν² over the planes with t, and without."""
        lattice, strengths = self.lattice, self.lattice.scratch_pair(2)[0]
        temporal, spatial = (strength_squared(lattice, strengths, first) for first in (0, 3))
        return temporal / lattice.volume, spatial / lattice.volume

    def set_gradient(self, links: Field, out: Field, factor: float) -> None:
        """Straight after `value`: out = factor · Ū."""
        charge_gradient(self.lattice, out, links, self.lattice.scratch_pair(2)[0], factor)

    def gradient(self, links: Field, out: Field, train: bool = False) -> None:
        self.value(links)
        self.set_gradient(links, out, 1.0)


class NetworkCharge(Action):
    """q = scale · (the clover charge of the network's output)."""

    def __init__(self, lattice: Lattice, network: Network, scale: Parameter) -> None:
        self.lattice, self.network, self.scale = lattice, network, scale
        self._clover = CloverCharge(lattice)
        self.parameters: dict[str, Parameter] = {
            f"layer{index}": layer.weights for index, layer in enumerate(network.layers, 1)
        }
        self.parameters["scale"] = scale

    def value(self, links: Field) -> float:
        return self.scale.values.item() * self._clover.value(self.network.forward(links))

    def gradient(self, links: Field, out: Field, train: bool = False) -> None:
        self.chain_rule(links, out, lambda q: 1.0, train)

    def chain_rule(
        self, links: Field, out: Field, slope: Callable[[float], float], train: bool = False
    ) -> float:
        """The gradient of a function of q with this derivative. Returns q."""
        smeared, scale = self.network.forward(links), self.scale.values.item()
        charge = self._clover.value(smeared)
        factor = slope(scale * charge)
        self._clover.set_gradient(smeared, out, factor * scale)
        self.network.backward(out, train)
        if train and not self.scale.frozen:
            self.scale.gradient += factor * charge
        return scale * charge
