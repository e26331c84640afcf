"""Clover energy density and topological charge along the gradient flow.

With F_μν = TA(the four leaves of the clover) / 4,
E = −Σ_{μ<ν} tr F_μν² averaged over sites, and Q = −Σ_n ε_μνρσ tr F_μν F_ρσ / 32π², ε_xyzt = 1.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..actions.charge import CloverCharge
from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from ..network.loops import make_loop
from ..network.stout import Flow
from ..network.weights import Weights
from .meter import Apparatus, Meter

FLOW_WEIGHTS = {
    "wilson": {"plaquette": 1.0},
    "symanzik": {"plaquette": 5 / 3, "rectangle": -1 / 12},
}


@dataclass(frozen=True)
class Clover:
    temporal_energy: float
    spatial_energy: float
    charge: float


def clover(lattice: Lattice, links: Field) -> Clover:
    action = CloverCharge(lattice)
    charge = action.value(links)
    return Clover(*action.energies(), charge)


def along_flow(
    lattice: Lattice,
    links: Field,
    action: str,
    times: Sequence[float],
    step: float,
    poll: Callable[[], None] = lambda: None,
) -> list[Clover]:
    """Measure at each of the ascending times, in equal steps no longer than `step` between them."""
    names = FLOW_WEIGHTS[action]
    weights = Weights(lattice, list(names), list(names.values()))
    loops = [make_loop(lattice, name) for name in names]
    flowed, results = lattice.copy_links(links), []
    for interval in np.diff([0.0, *times]):
        if steps := math.ceil(interval / step - 1e-9):
            layer = Flow(weights, loops, interval / steps, 1, in_place=flowed)
            for _ in range(steps):
                layer.forward(flowed)
                poll()
            del layer
        results.append(clover(lattice, flowed))
    return results


class FlowMeter(Meter):
    def __init__(
        self, apparatus: Apparatus, action: str, times: Sequence[float], step: float
    ) -> None:
        self._lattice, self._settings = apparatus.lattice, (action, times, step, apparatus.poll)
        kinds = ("energy", "energy_temporal", "energy_spatial", "charge")
        self.columns = [f"{kind}_t{time:.12g}" for time in times for kind in kinds]

    def __call__(self, links: Field) -> list[float]:
        row = []
        for result in along_flow(self._lattice, links, *self._settings):
            energies = [result.temporal_energy, result.spatial_energy]
            row += [sum(energies), *energies, result.charge]
        return row
