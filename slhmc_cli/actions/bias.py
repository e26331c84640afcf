"""The bias V(q(U)) as an action."""

from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from .action import Action
from .charge import NetworkCharge
from .potential import Potential


class Bias(Action):
    def __init__(self, charge: NetworkCharge, potential: Potential) -> None:
        self.lattice, self.charge, self.potential = charge.lattice, charge, potential

    def on(self, lattice: Lattice) -> "Bias":
        """For forces in that lattice's precision, with the same numbers."""
        charge = NetworkCharge(lattice, self.charge.network.on(lattice), self.charge.scale)
        return Bias(charge, self.potential) if lattice.is_single else self

    def value(self, links: Field) -> float:
        return self.potential(self.charge.value(links))

    def gradient(self, links: Field, out: Field, train: bool = False) -> None:
        self.charge.chain_rule(links, out, self.potential.slope, train)
