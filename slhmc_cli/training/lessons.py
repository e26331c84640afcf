"""What a training on stored fields fits. Its examples have numbers, and weights of mean 1."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..backend.groups.group import Field
from .loss import Trainable
from .squares import minimize_squares


@dataclass(frozen=True)
class Examples:
    numbers: Sequence[int]
    weights: Field

    def __len__(self) -> int:
        return len(self.numbers)

    def taken(self, places: Any) -> "Examples":
        return Examples(np.take(self.numbers, places).tolist(), self.weights[places])


class Lesson(ABC):
    trainable: Trainable

    @abstractmethod
    def loss(self, examples: Examples) -> float:
        """Their weighted mean, without the penalty."""

    @abstractmethod
    def loss_and_gradient(self, examples: Examples) -> tuple[float, Field]: ...


@dataclass
class Mismatches(Lesson):
    """The loss is r²/2. If a constant in r does not matter, the mean of the examples is removed."""

    trainable: Trainable
    residual: Callable[[int], float]
    slope: Callable[[int], Field]
    ignores_constant: bool = False

    def _rows(self, function: Callable[[int], Any], examples: Examples) -> Field:
        rows = np.array(list(map(function, examples.numbers)))
        if self.ignores_constant and examples.weights.any():
            rows -= np.average(rows, axis=0, weights=examples.weights)
        return (rows.T * np.sqrt(examples.weights / len(examples))).T

    def loss(self, examples: Examples) -> float:
        return 0.5 * float(np.square(self._rows(self.residual, examples)).sum())

    def loss_and_gradient(self, examples: Examples) -> tuple[float, Field]:
        residuals = self._rows(self.residual, examples)
        return 0.5 * float(residuals @ residuals), residuals @ self._rows(self.slope, examples)

    def fit(self, examples: Examples) -> float:
        """One step of Levenberg–Marquardt. Returns the loss after it."""
        residuals, slopes = (partial(self._rows, f, examples) for f in (self.residual, self.slope))
        return (
            minimize_squares(self.trainable, residuals, slopes, iterations=1)
            - self.trainable.penalty()
        )
