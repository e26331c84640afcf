"""q, the charge that a network reads: Q = −Σ_n ε_μνρσ tr F_μν F_ρσ / 32π², with ε_xyzt = 1."""

from collections.abc import Callable

from ..backend.groups.group import Field
from ..backend.kernels.clover import charge_gradient, field_strength
from ..backend.layout.lattice import Lattice
from ..network.layer import Network
from ..network.weights import NO_SLOPES, Parameter, Slopes
from .action import Action, Point


class NetworkCharge(Action):
    """q = scale · (the clover charge of the network's output)."""

    def __init__(self, lattice: Lattice, network: Network, scale: Parameter) -> None:
        self.lattice, self.network, self.scale = lattice, network, scale
        self._plan, self.parameters = network.plan(lattice), network.parameters() | {"scale": scale}

    def value(self, point: Point) -> float:
        smeared = point.through(self._plan).links
        with self.lattice.borrow(2, 2) as planes:
            return self.scale.values.item() * field_strength(self.lattice, *planes, smeared)

    def gradient(self, point: Point, out: Field, slopes: Slopes = NO_SLOPES) -> None:
        self.chain_rule(point, out, lambda q: 1.0, slopes)

    def chain_rule(
        self, point: Point, out: Field, slope: Callable[[float], float], slopes: Slopes = NO_SLOPES
    ) -> float:
        """The gradient of a function of q with this derivative. Returns q."""
        smeared, scale = point.through(self._plan).links, self.scale.values.item()
        with self.lattice.borrow(2, 2) as (strengths, work):
            charge = field_strength(self.lattice, strengths, work, smeared)
            factor = slope(scale * charge)
            charge_gradient(self.lattice, out, smeared, strengths, factor * scale)
        self._plan.backward(out, slopes)
        if self.scale in slopes:
            slopes[self.scale][:] += factor * charge
        return scale * charge
