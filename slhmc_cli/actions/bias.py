"""The bias V(q(U)) as an action."""

from ..backend.groups.group import Field
from ..network.weights import NO_SLOPES, Slopes
from .action import Action, Point
from .charge import NetworkCharge
from .potential import Potential


class Bias(Action):
    def __init__(self, charge: NetworkCharge, potential: Potential) -> None:
        self.lattice, self.charge, self.potential = charge.lattice, charge, potential

    def value(self, point: Point) -> float:
        return self.potential(self.charge.value(point))

    def gradient(self, point: Point, out: Field, slopes: Slopes = NO_SLOPES) -> None:
        self.charge.chain_rule(point, out, self.potential.slope, slopes)
