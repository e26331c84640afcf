"""Clover energy density and topological charge along the gradient flow.

With F_μν = TA(the four leaves of the clover) / 4,
E = −Σ_{μ<ν} tr F_μν² averaged over sites, and Q = −Σ_n ε_μνρσ tr F_μν F_ρσ / 32π², ε_xyzt = 1.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels import staples
from ..backend.layout.lattice import Lattice
from ..network.loops import make_loop, plain_path_table
from ..network.stout import Flow
from ..network.weights import Weights
from .meter import Apparatus, Meter

FLOW_WEIGHTS = {
    "wilson": {"plaquette": 1.0},
    "symanzik": {"plaquette": 5 / 3, "rectangle": -1 / 12},
}
# Planes in the same position are dual to each other.
_PLANES = [(0, 3), (1, 3), (2, 3)], [(1, 2), (2, 0), (0, 1)]


@dataclass(frozen=True)
class Clover:
    temporal_energy: float
    spatial_energy: float
    charge: float


def clover(lattice: Lattice, links: Field) -> Clover:
    leaves, unit = lattice.scratch("staples"), lattice.unit_links()
    electric, magnetic = fields = lattice.new_algebra(), lattice.new_algebra()
    for planes, field in zip(_PLANES, fields, strict=True):
        paths = []
        for slot, (mu, nu) in enumerate(planes):
            leaf = (mu, nu, mu + 4, nu + 4)
            paths += [(slot, leaf[k:] + leaf[:k]) for k in range(4)]
        leaves.fill(0.0)
        staples.paths(lattice, leaves, links, plain_path_table(paths), 0.25)
        # At unit links this kick leaves the components of TA(leaves).
        pointwise.kick(lattice, field, leaves, unit, -2.0)

    def minus_trace(left: Field, right: Field) -> float:
        return 0.5 * pointwise.algebra_dot(lattice, left, right)

    return Clover(
        minus_trace(electric, electric) / lattice.volume,
        minus_trace(magnetic, magnetic) / lattice.volume,
        minus_trace(electric, magnetic) / (4 * math.pi**2),
    )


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
            # One step at a time: a longer layer would store every step for a backward pass.
            layer = Flow(weights, loops, interval / steps, 1)
            for _ in range(steps):
                np.copyto(flowed, layer.forward(flowed))
                poll()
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
