"""SLMC with sweeps: they keep exp(−S_θ), and the change of S − S_θ decides the Metropolis test."""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from ..actions.action import Action, Point
from ..backend import pointwise
from ..backend.groups.group import Field
from .heatbath import Sweeper
from .metropolis import Metropolis, Proposal


class SelfLearningSweeps(Metropolis):
    """`effective` is the sweeper's action, and `heated` the share of moves that are heatbaths."""

    def __init__(
        self,
        target: Action,
        effective: Action,
        sweeper: Sweeper,
        sweeps: float,
        heated: float,
        poll: Callable[[], None],
    ) -> None:
        super().__init__(target)
        self.effective, self.sweeper, self._heated, self._poll = effective, sweeper, heated, poll
        self._count = max(1, round(sweeps * len(sweeper.classes)))
        # In this order, one direction after another, over-relaxation moves a line twice as fast as
        # in a random one.
        self._moves = np.resize(sweeper.classes, self._count + len(sweeper.classes))

    def propose(self, links: Field, generator: Generator) -> Proposal:
        proposed, first = self.proposed_links, generator.integers(len(self.sweeper.classes))
        np.copyto(proposed, links)
        self.sweeper.propose(proposed, self._moves[first:][: self._count], self._heated, generator)
        pointwise.reunitarize(self.lattice, proposed)
        self._poll()
        start, end = Point(links), Point(proposed)
        before, after = self.target.value(start), self.target.value(end)
        increase = (after - before) - (self.effective.value(end) - self.effective.value(start))
        return Proposal(before, after, increase if math.isfinite(increase) else math.inf)
