"""Choosing, training and calibrating the network that reads the charge."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..backend.groups.group import Field
from ..errors import RunError
from ..spec.schema import CHARGE_WEIGHT, DEEPEST_CHARGE_NETWORK, LayerSpec
from ..training.calibration import Calibration, calibrate
from ..training.smoothness import Smoothness
from .networks import plain_stouts, with_weights_of
from .theory import Theory

# A layer is added while it lowers the loss to this share. Further ones cost time, and make q a
# step, which is a poor reaction coordinate.
_WORTH_A_LAYER = 0.7
# Before training, the noise of q stands in for the loss. With more than this, a bias may lift the
# noise instead of starting an instanton.
_QUIET, _WORTH_AN_UNTRAINED_LAYER = 0.03, 0.8
# With more noise than this the sectors overlap, so layers are added whatever each one gains.
_BLURRED = 0.15


@dataclass(frozen=True)
class Reader:
    """A network, and its q on the fields that it was chosen with."""

    layers: tuple[LayerSpec, ...]
    calibration: Calibration
    charges: Field
    loss: float = math.nan


class ReaderSearch:
    def __init__(
        self, theory: Theory, fields: Sequence[Field], flowed: Field, weights: Field
    ) -> None:
        """`flowed` is each field's charge after a long flow, and `weights` undo the bias."""
        self._theory, self._fields, self._labels = theory, fields, (flowed, weights)
        self._own = theory.spec.bias.layers if theory.spec.bias else ()

    def reader(self, layers: Sequence[LayerSpec], train: bool) -> Reader:
        charge, poll = self._theory.charge(layers), self._theory.context.poll
        loss = math.nan
        if train and not all(layer.frozen for layer in layers):
            loss = Smoothness(charge, self._fields, poll).fit()
        raw = np.array([charge.value(links) for links in self._fields])
        poll()
        if not np.isfinite(raw).all():
            raise RunError("bias.layers give a charge that is not finite; use smaller weights")
        calibration = calibrate(raw, *self._labels)
        layers = with_weights_of(layers, charge.network)
        return Reader(layers, calibration, raw * calibration.scale, loss)

    def untrained(self) -> Reader:
        """The run's own layers, or else as many plain stout layers as make q quiet."""
        if self._own:
            return self.reader(self._own, train=False)
        best = self.reader(plain_stouts([CHARGE_WEIGHT] * 2), train=False)
        while best.calibration.noise > _QUIET and len(best.layers) < DEEPEST_CHARGE_NETWORK:
            deeper = self.reader(
                plain_stouts([CHARGE_WEIGHT] * (len(best.layers) + 1)), train=False
            )
            noise = best.calibration.noise
            if noise < _BLURRED and deeper.calibration.noise > _WORTH_AN_UNTRAINED_LAYER * noise:
                break
            best = deeper
        return best

    def trained(self, depth: int) -> Reader:
        """`depth` is that of the untrained network, of which training may save a third."""
        if self._own:
            return self.reader(self._own, train=True)
        best = None
        for count in range(max(2, depth * 2 // 3), DEEPEST_CHARGE_NETWORK + 1):
            # Equal weights would stay equal in training.
            deeper = self.reader(
                plain_stouts(CHARGE_WEIGHT * np.linspace(0.8, 1.2, count)), train=True
            )
            if (
                best
                and best.calibration.noise < _BLURRED
                and not deeper.loss < _WORTH_A_LAYER * best.loss
            ):
                break
            best = deeper
        assert best
        return best
