"""An update that proposes a field, and lets the target action test it."""

import math
from abc import abstractmethod
from dataclasses import dataclass

from numpy.random import Generator

from ..actions.action import Action
from ..backend.groups.group import Field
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


class Metropolis(Update):
    def __init__(self, target: Action) -> None:
        self.lattice, self.target = target.lattice, target
        self.proposed_links = self.lattice.new_links()

    @abstractmethod
    def propose(self, links: Field, generator: Generator) -> Proposal:
        """Into `proposed_links`. `links` is left as it is."""

    def outcome(self, links: Field, proposal: Proposal, accepted: bool) -> Trajectory:
        chosen = self.proposed_links if accepted else links
        return Trajectory(chosen, accepted, proposal.delta_h, proposal=proposal)

    def step(self, links: Field, generator: Generator) -> Trajectory:
        proposal = self.propose(links, generator)
        return self.outcome(links, proposal, generator.random() < proposal.probability)
