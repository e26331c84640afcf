"""The quarks without pseudofermions: S = −Σ power · log det(K + m²), over the species."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..backend.groups.group import Field
from ..network.layer import Network
from ..network.weights import NO_SLOPES, Slopes
from ..quarks.dirac import DiracOperator
from ..quarks.elimination import Elimination
from .action import Action, Point


class ExactQuarks(Action):
    """It remembers its last two fields, since a chain always goes on from one of those."""

    def __init__(
        self,
        operator: DiracOperator,
        hops: Sequence[int],
        smearing: Network,
        species: Sequence[tuple[float, float]],
        poll: Callable[[], None] = lambda: None,
    ) -> None:
        """Each of the `species` is a mass and a power."""
        self.lattice, self._operator, self._species = operator.lattice, operator, species
        self._smearing, self._poll = smearing.plan(self.lattice), poll
        self._elimination = Elimination(operator, hops)
        self._known: list[tuple[Field, float]] = []

    def _compute(self, point: Point) -> float:
        if not np.isfinite(links := point.through(self._smearing).links).all():
            return math.inf
        operator, total = self._operator, 0.0
        operator.load(links)
        for number, (mass, power) in enumerate(self._species):
            operator.select(number)
            logarithm = self._elimination.log_determinant(
                operator.shift_mass(mass) ** 2, self._poll
            )
            total += power * (operator.local_action() - logarithm)
        return total

    def value(self, point: Point) -> float:
        same = [known for known in self._known if np.array_equal(known[0], point.links)]
        latest = same[0] if same else (point.links.copy(), self._compute(point))
        self._known = [*[known for known in self._known if known is not latest][-1:], latest]
        return latest[1]

    def gradient(self, point: Point, out: Field, slopes: Slopes = NO_SLOPES) -> None:
        raise TypeError("the exact determinant only tests fields, and has no force")
