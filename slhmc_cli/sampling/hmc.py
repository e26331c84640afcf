"""The one Monte Carlo step behind HMC and SLHMC.

The target action draws the pseudofermions and decides the Metropolis test. The integrator may
follow any action: the target's own gives HMC, a learned one SLHMC, and both are exact.
"""

import math

import numpy as np
from numpy.random import Generator

from ..actions.action import Action, Point
from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels.noise import draw_normal
from ..backend.layout.lattice import Lattice
from ..quarks.effort import Moment
from .integrator import Integrator
from .metropolis import Metropolis, Proposal


def kinetic_energy(lattice: Lattice, momenta: Field) -> float:
    return 0.5 * pointwise.algebra_dot(lattice, momenta, momenta)


class HybridMonteCarlo(Metropolis):
    def __init__(self, target: Action, integrator: Integrator) -> None:
        super().__init__(target)
        self.integrator = integrator
        self._momenta = self.lattice.new_algebra()
        self._end: Point | None = None

    def _start_at(self, links: Field) -> Point:
        """After an accepted trajectory this is its end, with all that is known there."""
        end, self._end = self._end, None
        is_same = end is not None and np.array_equal(links, self.proposed_links)
        if all(self.lattice.ranks.gather(is_same)) and end:
            return end
        np.copyto(self.proposed_links, links)
        return Point(self.proposed_links)

    def propose(self, links: Field, generator: Generator) -> Proposal:
        """Work on the proposed links is kept for the next one, so nobody else may change them."""
        lattice, momenta, target = self.lattice, self._momenta, self.target
        draw_normal(lattice, momenta, generator)
        start = self._start_at(links)
        start.moment = Moment(object())
        before = target.refreshed_value(start, generator)
        kinetic = kinetic_energy(lattice, momenta)
        ends: list[float] = []
        self._end = self.integrator.evolve(start, momenta, lambda at: ends.append(target.value(at)))
        (after,) = ends
        delta_h = (kinetic_energy(lattice, momenta) - kinetic) + (after - before)
        return Proposal(before, after, delta_h if math.isfinite(delta_h) else math.inf)
