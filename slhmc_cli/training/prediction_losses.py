"""A predictor's losses. Each gives its mean over the entries, and the gradient of that."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend.groups.group import Field
from ..errors import InputError

Loss = Callable[[Field, Field], tuple[float, Field]]
# Of the targets' spread. Central differences are then good to about ten digits.
_NUDGE = 1e-5


def squared(prediction: Field, target: Field) -> tuple[float, Field]:
    residuals = prediction - target
    return float(np.mean(residuals**2)), 2 * residuals / residuals.size


def probabilities(scores: Field) -> Field:
    shares = np.exp(scores - scores.max())
    return shares / shares.sum()


def cross_entropy(scores: Field, target: Field) -> tuple[float, Field]:
    """The target is the number of the right class."""
    is_right = np.arange(len(scores)) == target
    loss = np.logaddexp.reduce(scores) - scores[is_right].item()
    return float(loss), probabilities(scores) - is_right


def own_loss(function: Callable[[Field, Field], Any], spread: float) -> Loss:
    """From a function of NumPy arrays that gives a loss for each entry, or their sum or mean."""

    def each(prediction: Field, target: Field) -> Field:
        with np.errstate(all="ignore"):
            losses = np.asarray(function(prediction.copy(), target.copy()), float)
            if losses.size == 1 < prediction.size:
                pairs = zip(prediction[:, None].copy(), target[:, None].copy(), strict=True)
                losses = np.array([function(*pair) for pair in pairs], float)
        if losses.size != prediction.size:
            raise InputError(f"it must give one number for each prediction, not {losses.shape}")
        return losses.ravel()

    def loss(prediction: Field, target: Field) -> tuple[float, Field]:
        below, here, above = (each(prediction + k * _NUDGE * spread, target) for k in (-1, 0, 1))
        return float(here.mean()), (above - below) / (2 * _NUDGE * spread * here.size)

    return loss
