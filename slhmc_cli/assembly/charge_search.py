"""Choosing, training and calibrating the network that reads the charge."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..actions.action import Point
from ..backend.groups.group import Field
from ..errors import RunError
from ..spec.gauge_keys import LayerSpec
from ..spec.schema import CHARGE_WEIGHT, DEEPEST_CHARGE_NETWORK
from ..training.calibration import Calibration, calibrate
from ..training.smoothness import Smoothness
from .networks import plain_stouts, with_weights_of
from .theory import Theory

# A layer is added while it lowers the loss to this share. Further ones cost time, and make q a
# step, which is a poor reaction coordinate.
_WORTH_A_LAYER = 0.7
# Before training, the noise of q stands in for the loss. With more than the first, a bias may lift
# the noise instead of starting an instanton. With more than the second, the sectors overlap.
_QUIET, _BLURRED = 0.03, 0.15
# On a coarse lattice no depth is quiet, and one within this factor of the quietest will do.
_NEARLY = 1.5


@dataclass(frozen=True)
class Candidate:
    """A network, and its q on the fields that it was chosen with."""

    layers: tuple[LayerSpec, ...]
    calibration: Calibration
    charges: Field
    loss: float = math.nan


class ChargeSearch:
    def __init__(
        self,
        theory: Theory,
        fields: Sequence[Field],
        flowed: Field,
        weights: Field,
        stored: Sequence[Field] = (),
    ) -> None:
        """`flowed` is each field's charge after a long flow, and `weights` undo the bias.

        The layers are fitted to the `stored` fields, if there are any.
        """
        self._fitted = stored or fields
        self._theory, self._fields, self._labels = theory, fields, (flowed, weights)
        self._own = theory.spec.bias.layers if theory.spec.bias else ()

    def candidate(self, layers: Sequence[LayerSpec], train: bool) -> Candidate:
        charge, poll = self._theory.charge(layers), self._theory.context.poll
        loss = math.nan
        if train and not all(layer.frozen for layer in layers):
            loss = Smoothness(charge, self._fitted, poll).fit()
        raw = np.array([charge.value(Point(links)) for links in self._fields])
        poll()
        if not np.isfinite(raw).all():
            raise RunError("bias.layers give a charge that is not finite; use smaller weights")
        calibration = calibrate(raw, *self._labels)
        layers = with_weights_of(layers, charge.network.blueprints)
        return Candidate(layers, calibration, raw * calibration.scale, loss)

    def untrained(self) -> Candidate:
        """The run's own layers, or else as many plain stout layers as make q quiet."""
        if self._own:
            return self.candidate(self._own, train=False)
        found = []
        for depth in range(2, DEEPEST_CHARGE_NETWORK + 1):
            found.append(self.candidate(plain_stouts([CHARGE_WEIGHT] * depth), train=False))
            if found[-1].calibration.noise <= _QUIET:
                return found[-1]
        limit = _NEARLY * min(candidate.calibration.noise for candidate in found)
        return next(candidate for candidate in found if candidate.calibration.noise <= limit)

    def trained(self, depth: int) -> Candidate:
        """`depth` is that of the untrained network, of which training may save a third."""
        if self._own:
            return self.candidate(self._own, train=True)

        def fitted(count: int) -> Candidate:
            # Equal weights would stay equal in training.
            return self.candidate(
                plain_stouts(CHARGE_WEIGHT * np.linspace(0.8, 1.2, count)), train=True
            )

        best = fitted(max(2, depth * 2 // 3))
        for count in range(len(best.layers) + 1, DEEPEST_CHARGE_NETWORK + 1):
            deeper, is_blurred = fitted(count), best.calibration.noise > _BLURRED and count <= depth
            if not (is_blurred or deeper.loss < _WORTH_A_LAYER * best.loss):
                break
            best = deeper
        return best
