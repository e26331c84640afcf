"""Training the charge network to be a good reaction coordinate.

The ideal one has the least mean squared gradient among all that keep the sectors apart. The loss is
therefore Σ |∇g|² / Σ g², over fields of a biased chain, with g = asinh(q / a). The stretch gives
the start of a transition its due, and `a` follows the spread of q, so its scale drops out.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..actions.action import Point
from ..actions.charge import NetworkCharge
from ..backend import pointwise
from ..backend.groups.group import Field
from .loss import Trainable
from .squares import minimize_squares

_KNEE = 0.25
# The length of the step along ∇q whose difference gives ∂|∇q|/∂θ.
_NUDGE = 1e-5


class Smoothness(Trainable):
    def __init__(
        self, charge: NetworkCharge, fields: Sequence[Field], poll: Callable[[], None]
    ) -> None:
        super().__init__(list(charge.network.parameters().values()))
        self._charge, self._fields, self._poll = charge, fields, poll
        lattice = self._lattice = charge.lattice
        self._gradient, self._direction = lattice.new_links(), lattice.new_algebra()

    def _steepness(self, links: Field) -> float:
        """|∇q| from the latest gradient, which `_direction` then holds in the algebra."""
        self._poll()
        self._direction.fill(0.0)
        pointwise.kick(self._lattice, self._direction, self._gradient, links, -1.0)
        return math.sqrt(pointwise.algebra_dot(self._lattice, self._direction, self._direction))

    def _read(self, links: Field) -> tuple[float, float]:
        q = self._charge.chain_rule(Point(links), self._gradient, lambda q: 1.0)
        return q, self._steepness(links)

    def _slopes(self, links: Field) -> tuple[float, float, Field, Field]:
        """q and |∇q|, and their derivatives for θ."""
        slope = self.slope_of(self._charge, links, self._gradient)
        steepness, moved = self._steepness(links), self._lattice.copy_links(links)
        pointwise.drift(self._lattice, moved, self._direction, _NUDGE / steepness)
        change = self.slope_of(self._charge, moved, self._gradient) - slope
        return self._charge.value(Point(links)), steepness, slope, change / _NUDGE

    @staticmethod
    def _parts(q: Field, steepness: Field) -> tuple[float, Field, Field, Field]:
        """a, g, 1/g′ and the residuals."""
        knee = _KNEE * math.sqrt(q @ q / len(q))
        stretched, width = np.arcsinh(q / knee), np.hypot(q, knee)
        return knee, stretched, width, steepness / width / np.linalg.norm(stretched)

    def residuals(self) -> Field:
        return self._parts(*np.array([self._read(links) for links in self._fields]).T)[-1]

    def jacobian(self) -> Field:
        columns = zip(*map(self._slopes, self._fields), strict=True)
        q, steepness, d_q, d_steepness = map(np.array, columns)
        knee, stretched, width, residuals = self._parts(q, steepness)
        q, width, relative = q[:, None], width[:, None], q @ d_q / (q @ q)  # d ln a
        logarithmic = d_steepness / steepness[:, None] - (q * d_q + knee**2 * relative) / width**2
        logarithmic -= stretched @ ((d_q - q * relative) / width) / (stretched @ stretched)
        return residuals[:, None] * logarithmic

    def fit(self) -> float:
        """Returns the loss that it reaches."""
        return minimize_squares(self, self.residuals, self.jacobian)
