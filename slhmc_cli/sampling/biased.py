"""Updates that sample exp(−S − V(q)), and the tempering that turns them into a plain chain."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.random import Generator

from ..actions.action import Point
from ..actions.bias import Bias
from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.layout.tiling import Indices
from .heatbath import Sweeper
from .update import Step, Update

# So many sweeps make a trajectory; in them q gets about as far as in molecular dynamics of τ = 4.
SWEEPS_OF_A_TRAJECTORY = 10
# The share of moves that are heatbaths. Over-relaxation carries the slow modes further.
_HEATED = 0.1


def _passes(increase: float, generator: Generator) -> bool:
    """The Metropolis test. An increase that is not a number fails."""
    return generator.standard_exponential() > increase


class TestedSweeps(Update):
    """Sweeps that keep exp(−S) propose a field, and the change of V alone decides.

    Their lengths vary about `sweeps`, since a steep part of V passes only short ones. A step
    reports one of its tests, picked at random.
    """

    def __init__(
        self, sweeper: Sweeper, bias: Bias, sweeps: float, poll: Callable[[], None]
    ) -> None:
        self.lattice, self._sweeper, self._bias = sweeper.lattice, sweeper, bias
        self._sweeps, self._poll = sweeps, poll
        self._fields = self.lattice.new_links(), self.lattice.new_links()

    def _proposals(self, generator: Generator) -> Iterator[Indices]:
        order = generator.permutation(self._sweeper.classes)
        rest, mean = np.tile(order, SWEEPS_OF_A_TRAJECTORY), self._sweeps * len(order)
        while len(rest):
            count = max(1, round(mean * generator.uniform(0.2, 1.8)))
            yield rest[:count]
            rest = rest[count:]

    def step(self, links: Field, generator: Generator) -> Step:
        current, proposed = self._fields
        np.copyto(current, links)
        before, tests = self._bias.value(Point(current)), []
        for classes in self._proposals(generator):
            np.copyto(proposed, current)
            self._sweeper.propose(proposed, classes, _HEATED, generator)
            after = self._bias.value(Point(proposed))
            increase = after - before if math.isfinite(after) else math.inf
            if accepted := _passes(increase, generator):
                current, proposed, before = proposed, current, after
            tests.append((accepted, increase))
            self._poll()
        pointwise.reunitarize(self.lattice, current)
        return Step(current, *tests[generator.integers(len(tests))])


class Biased(Update):
    """An update of S + V, whose fields carry the weight exp V."""

    columns = "q", "log_weight"

    def __init__(self, inner: Update, bias: Bias) -> None:
        self.lattice, self._inner, self.bias = inner.lattice, inner, bias

    def step(self, links: Field, generator: Generator) -> Step:
        step = self._inner.step(links, generator)
        q = self.bias.charge.value(Point(step.links))
        return Step(step.links, step.accepted, step.delta_h, (q, self.bias.potential(q)))


class Tempered(Update):
    """A plain chain, which is the one measured, and a biased partner with which it swaps fields."""

    columns = "q", "q_partner", "accepted_partner", "swapped"

    def __init__(self, plain: Update, biased: Biased) -> None:
        self.lattice, self._plain, self._biased = plain.lattice, plain, biased
        self._partner: Field | None = None
        self._next = self.lattice.new_links(), self.lattice.new_links()

    def step(self, links: Field, generator: Generator) -> Step:
        bias = self._biased.bias
        partner = self._biased.step(links if self._partner is None else self._partner, generator)
        plain = self._plain.step(links, generator)
        fields, charges = [plain.links, partner.links], [bias.charge.value(Point(plain.links))]
        charges.append(partner.notes[0])
        # S is the same for both chains, and cancels.
        if swapped := _passes(bias.potential(charges[0]) - partner.notes[1], generator):
            fields, charges = fields[::-1], charges[::-1]
        for kept, field in zip(self._next, fields, strict=True):
            np.copyto(kept, field)
        notes = *charges, int(partner.accepted), int(swapped)
        return Step(self._next[0], plain.accepted, plain.delta_h, notes)

    def keep(self) -> None:
        if self._partner is None:
            self._partner = self.lattice.new_links()
        np.copyto(self._partner, self._next[1])

    def state(self) -> dict[str, Any]:
        return {} if self._partner is None else {"partner": self.lattice.shard(self._partner)}

    def restore(self, state: Mapping[str, Any]) -> None:
        if "partner" in state:
            self._partner = self.lattice.fill(self.lattice.new_links(), state["partner"])
