"""A function of `nn` as an action: the sum of its numbers over all sites and channels."""

import numpy as np

from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from ..network.weights import NO_SLOPES, Slopes
from ..nn.bound import Bound
from ..nn.plan import Plan
from .action import Action, Point


class GluonicAction(Action):
    def __init__(self, lattice: Lattice, bound: Bound) -> None:
        self.lattice, self._bound = lattice, bound
        self._plan = Plan(lattice, bound.traced.schedule(summed=True))

    def _totals(self, point: Point) -> Field:
        return self._plan.forward([point.links], self._bound.vector)

    def value(self, point: Point) -> float:
        return float(self._totals(point).sum())

    def gradient(self, point: Point, out: Field, slopes: Slopes = NO_SLOPES) -> None:
        self._bound.pull_back(self._plan, [], out, slopes, np.ones_like(self._totals(point)))
