"""The one Monte Carlo step behind HMC and SLHMC.

The target action draws the pseudofermions and decides the Metropolis test. The integrator may
follow any action: the target's own gives HMC, a learned one SLHMC, and both are exact.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from ..actions.action import Action
from ..backend import pointwise
from ..backend.group import Field
from ..backend.lattice import Lattice
from .integrator import Integrator


@dataclass(frozen=True)
class Proposal:
    """The target action at both ends, and ΔH, which is +∞ if the energy is not finite."""

    action_before: float
    action_after: float
    delta_h: float

    @property
    def probability(self) -> float:
        return math.exp(-max(self.delta_h, 0.0))


def draw_momenta(lattice: Lattice, momenta: Field, generator: Generator) -> None:
    lattice.fill(momenta, generator.standard_normal(momenta.size))


def kinetic_energy(lattice: Lattice, momenta: Field) -> float:
    return 0.5 * pointwise.algebra_dot(lattice, momenta, momenta)


def random_links(lattice: Lattice, generator: Generator) -> Field:
    """A hot start: a few large random rotations leave each link as good as uniform on the group."""
    links, momenta = lattice.unit_links(), lattice.new_algebra()
    for _ in range(8):
        draw_momenta(lattice, momenta, generator)
        pointwise.drift(lattice, links, momenta, 8.0)
    pointwise.reunitarize(lattice, links)
    return links


class HybridMonteCarlo:
    def __init__(self, target: Action, integrator: Integrator) -> None:
        self.lattice, self.target, self.integrator = target.lattice, target, integrator
        self.proposed_links = self.lattice.new_links()
        self._momenta = self.lattice.new_algebra()

    def propose(self, links: Field, generator: Generator) -> Proposal:
        """Run one trajectory into `proposed_links`. `links` is left as it is."""
        lattice, momenta, proposed = self.lattice, self._momenta, self.proposed_links
        draw_momenta(lattice, momenta, generator)
        self.target.refresh(links, generator)
        kinetic, before = kinetic_energy(lattice, momenta), self.target.value(links)
        np.copyto(proposed, links)
        self.integrator.evolve(proposed, momenta)
        pointwise.reunitarize(lattice, proposed)
        after = self.target.value(proposed)
        delta_h = (kinetic_energy(lattice, momenta) - kinetic) + (after - before)
        return Proposal(before, after, delta_h if math.isfinite(delta_h) else math.inf)

    def decide(self, proposal: Proposal, generator: Generator) -> bool:
        """The Metropolis test."""
        return generator.random() < proposal.probability

    def step(self, links: Field, generator: Generator) -> tuple[Proposal, bool]:
        """Update `links` in place; also return whether the proposal was accepted."""
        proposal = self.propose(links, generator)
        if accepted := self.decide(proposal, generator):
            np.copyto(links, self.proposed_links)
        return proposal, accepted
