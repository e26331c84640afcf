"""Choosing, training and calibrating the network that reads the charge."""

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

# With too much noise in q, a bias lifts the noise instead of starting an instanton, and the sooner
# the higher the barrier. Further layers only cost time and make q a step, which is a poor reaction
# coordinate. So the noise allowed is this over the barrier, within these limits.
_NOISE_TIMES_BARRIER, _LOWEST_BARRIER, _HIGHEST_BARRIER, _USUAL_BARRIER = 0.25, 4.0, 20.0, 10.0


@dataclass(frozen=True)
class Reader:
    """A network, and its q on the fields that it was chosen with."""

    layers: tuple[LayerSpec, ...]
    calibration: Calibration
    charges: Field


class ReaderSearch:
    def __init__(
        self, theory: Theory, fields: Sequence[Field], flowed: Field, weights: Field
    ) -> None:
        """`flowed` is each field's charge after a long flow, and `weights` undo the bias."""
        self._theory, self._fields, self._labels = theory, fields, (flowed, weights)

    def reader(self, layers: Sequence[LayerSpec], train: bool) -> Reader:
        charge, poll = self._theory.charge(layers), self._theory.context.poll
        if train and not all(layer.frozen for layer in layers):
            Smoothness(charge, self._fields, poll).fit()
        raw = np.array([charge.value(links) for links in self._fields])
        poll()
        if not np.isfinite(raw).all():
            raise RunError("bias.layers give a charge that is not finite; use smaller weights")
        calibration = calibrate(raw, *self._labels)
        return Reader(with_weights_of(layers, charge.network), calibration, raw * calibration.scale)

    def _shallowest(self, first: int, barrier: float, train: bool) -> Reader:
        for depth in range(first, DEEPEST_CHARGE_NETWORK + 1):
            # Equal weights would stay equal in training.
            weights = CHARGE_WEIGHT * (np.linspace(0.8, 1.2, depth) if train else np.ones(depth))
            found = self.reader(plain_stouts(weights), train)
            if found.calibration.noise * barrier <= _NOISE_TIMES_BARRIER:
                break
        return found

    def choose(self, barrier: float | None) -> Reader:
        """The run's own layers, or else the fewest plaquette stout layers that are quiet enough.

        Until a barrier has been crossed and measured, there is nothing to train on.
        """
        assert self._theory.spec.bias
        if layers := self._theory.spec.bias.layers:
            return self.reader(layers, train=barrier is not None)
        if barrier is None:
            return self._shallowest(1, _USUAL_BARRIER, train=False)
        barrier = min(max(barrier, _LOWEST_BARRIER), _HIGHEST_BARRIER)
        untrained = self._shallowest(1, barrier, train=False)
        return self._shallowest(max(1, len(untrained.layers) - 1), barrier, train=True)
