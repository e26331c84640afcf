"""The one Monte Carlo step behind HMC and SLHMC.

The target action draws the pseudofermions and decides the Metropolis test. The integrator may
follow any action: the target's own gives HMC, a learned one SLHMC, and both are exact.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from ..actions.action import Action, Point
from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels.noise import draw_normal
from ..backend.layout.lattice import Lattice
from .integrator import Integrator
from .update import Step, Update


@dataclass(frozen=True)
class Proposal:
    """The target action at both ends, and ΔH, which is +∞ if the energy is not finite."""

    action_before: float
    action_after: float
    delta_h: float

    @property
    def probability(self) -> float:
        return math.exp(-max(self.delta_h, 0.0))


@dataclass(frozen=True, kw_only=True)
class Trajectory(Step):
    proposal: Proposal


def kinetic_energy(lattice: Lattice, momenta: Field) -> float:
    return 0.5 * pointwise.algebra_dot(lattice, momenta, momenta)


class HybridMonteCarlo(Update):
    def __init__(self, target: Action, integrator: Integrator) -> None:
        self.lattice, self.target, self.integrator = target.lattice, target, integrator
        self.proposed_links = self.lattice.new_links()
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
        """Run one trajectory into `proposed_links`. `links` is left as it is.

        Work on the proposed links is kept for the next trajectory, so nobody else may change them.
        """
        lattice, momenta, target = self.lattice, self._momenta, self.target
        draw_normal(lattice, momenta, generator)
        start = self._start_at(links)
        before = target.refreshed_value(start, generator)
        kinetic = kinetic_energy(lattice, momenta)
        ends: list[float] = []
        self._end = self.integrator.evolve(start, momenta, lambda at: ends.append(target.value(at)))
        (after,) = ends
        delta_h = (kinetic_energy(lattice, momenta) - kinetic) + (after - before)
        return Proposal(before, after, delta_h if math.isfinite(delta_h) else math.inf)

    def outcome(self, links: Field, proposal: Proposal, accepted: bool) -> Trajectory:
        chosen = self.proposed_links if accepted else links
        return Trajectory(chosen, accepted, proposal.delta_h, proposal=proposal)

    def step(self, links: Field, generator: Generator) -> Trajectory:
        proposal = self.propose(links, generator)
        return self.outcome(links, proposal, generator.random() < proposal.probability)
