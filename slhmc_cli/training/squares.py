"""Levenberg–Marquardt: damped Gauss–Newton iterations on a sum of squares."""

from collections.abc import Callable

import numpy as np

from ..backend.groups.group import Field
from ..errors import SolveError
from ..network.projection import SingularProjection
from .loss import Trainable

_ITERATIONS, _ATTEMPTS = 8, 10
# A fit stops when an iteration gains less than this share of the loss.
_SETTLED = 1e-3


def minimize_squares(
    numbers: Trainable,
    find_residuals: Callable[[], Field],
    find_jacobian: Callable[[], Field],
    iterations: int = _ITERATIONS,
) -> float:
    """Move `numbers.theta` to lower Σ r²/2 + penalty, and return that. Both functions use θ."""

    def evaluate() -> tuple[Field, float]:
        residuals = find_residuals()
        return residuals, 0.5 * float(residuals @ residuals) + numbers.penalty()

    (residuals, loss), damping = evaluate(), 1e-4
    for _ in range(iterations):
        start, loss_before, jacobian = numbers.theta, loss, find_jacobian()
        gradient = residuals @ jacobian + numbers.penalty_slope()
        # |ρ| is bounded above by the parabola that touches it at the present ρ.
        stiffness = 2 * numbers.l2 + numbers.l1 / (np.abs(start) + 1e-8)
        scales = np.square(jacobian).sum(axis=0)
        scales += 1e-12 * scales.max() + 1e-30
        for _ in range(_ATTEMPTS):
            numbers.theta = start - _solve(jacobian, stiffness + damping * scales, gradient)
            try:
                trial = evaluate()
            except (SingularProjection, SolveError):
                trial = residuals, np.inf
            if trial[1] < loss:
                (residuals, loss), damping = trial, damping / 10
                break
            numbers.theta, damping = start, damping * 10
        if loss >= loss_before * (1 - _SETTLED):
            break
    return loss


def _solve(jacobian: Field, diagonal: Field, gradient: Field) -> Field:
    """(JᵀJ + diagonal)⁻¹ gradient, at a cost set by the fewer of samples and parameters."""
    root = np.sqrt(diagonal)
    _, singular, rows = np.linalg.svd(jacobian / root, full_matrices=False)
    scaled = gradient / root
    return (scaled - (singular**2 / (1 + singular**2) * (rows @ scaled)) @ rows) / root
