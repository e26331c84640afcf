"""Optimizers. Each sees one new sample a step, and keeps its memory in arrays for checkpoints."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..backend.groups.group import Field
from .loss import Objective, Sample
from .squares import minimize_squares

# With batches, the rate has fallen to a half after this many steps.
_HALVING_STEPS = 300


def adam_direction(memory: dict[str, Any], gradient: Field, step: int) -> Field:
    """It replaces the moments "mean" and "square" in `memory`."""
    mean = memory["mean"] = 0.9 * memory["mean"] + 0.1 * gradient
    square = memory["square"] = 0.999 * memory["square"] + 0.001 * gradient**2
    return mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.999**step)) + 1e-8)


class Optimizer(ABC):
    """It keeps the latest `buffer` samples. `poll` is called between them, and may raise."""

    def __init__(self, objective: Objective, buffer: int, poll: Callable[[], None]) -> None:
        self.objective, self._poll = objective, poll
        self.memory: dict[str, Any] = {}
        self._samples: deque[Sample] = deque(maxlen=buffer)

    def update(self, sample: Sample, residual: float, step: int, is_last: bool) -> None:
        """Move `objective.theta`. If this raises, the optimizer's own state is unchanged."""
        self._move(
            [*self._samples, sample][-(self._samples.maxlen or 1) :], residual, step, is_last
        )
        self._samples.append(sample)
        if is_last:
            self._samples.clear()  # They would be most of a finished run's size on disk.

    @abstractmethod
    def _move(self, samples: list[Sample], residual: float, step: int, is_last: bool) -> None:
        """The last of the samples is the new one, and has that residual."""

    def _fields(self) -> Iterator[tuple[str, Field, int | None]]:
        """Of all samples, each with its name in a checkpoint and its parity."""
        for k, sample in enumerate(self._samples):
            for kind, parity in [("links", None), ("pseudofermions", self.objective.parity)]:
                for j, field in enumerate(getattr(sample, kind)):
                    yield f"{kind}_{k}_{j}", field, parity

    def state(self) -> dict[str, Any]:
        state, shard = dict(self.memory), self.objective.lattice.shard
        if self._samples.maxlen:
            state["target"] = np.array([sample.target for sample in self._samples])
        return state | {name: shard(field, parity) for name, field, parity in self._fields()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.memory = {name: state[name] for name in self.memory}
        self._samples.extend(map(self.objective.blank_sample, state.get("target", ())))
        for name, field, parity in self._fields():
            self.objective.lattice.fill(field, state[name], parity)


class GradientDescent(Optimizer):
    """A `batch` is the new sample and others from the buffer. Its steps have paces, and shrink."""

    def __init__(
        self,
        objective: Objective,
        rate: float,
        batch: int | None = None,
        buffer: int = 0,
        poll: Callable[[], None] = lambda: None,
    ) -> None:
        super().__init__(objective, buffer, poll)
        self._rate, self._batch = rate, batch

    def _direction(self, gradient: Field, step: int) -> Field:
        return gradient

    def _move(self, samples: list[Sample], residual: float, step: int, is_last: bool) -> None:
        objective = self.objective
        gradient, count = (
            residual * objective.slope(samples[-1]),
            min(self._batch or 1, len(samples)),
        )
        for index in np.random.default_rng(step).permutation(len(samples) - 1)[: count - 1]:
            self._poll()
            gradient += objective.residual(samples[index]) * objective.slope(samples[index])
        pace = objective.paces / (1 + step / _HALVING_STEPS) if self._batch else 1.0
        direction = self._direction(gradient / count + objective.penalty_slope(), step)
        objective.theta -= self._rate * pace * direction


class Adam(GradientDescent):
    def __init__(self, objective: Objective, *arguments: Any) -> None:
        super().__init__(objective, *arguments)
        self.memory = dict.fromkeys(["mean", "square"], np.zeros_like(objective.theta))

    def _direction(self, gradient: Field, step: int) -> Field:
        return adam_direction(self.memory, gradient, step)


class LevenbergMarquardt(Optimizer):
    """Every `fit_every` steps, damped Gauss–Newton iterations over the latest samples."""

    def __init__(
        self, objective: Objective, buffer: int, fit_every: int, poll: Callable[[], None]
    ) -> None:
        super().__init__(objective, buffer, poll)
        self._fit_every = fit_every

    def _each(self, function: Callable[[Sample], Any], samples: list[Sample]) -> Field:
        results = []
        for sample in samples:
            self._poll()
            results.append(function(sample))
        return np.array(results) / np.sqrt(len(samples))

    def _move(self, samples: list[Sample], residual: float, step: int, is_last: bool) -> None:
        if is_last or step % self._fit_every == 0:
            residuals, slopes = self.objective.residual, self.objective.slope
            minimize_squares(
                self.objective,
                partial(self._each, residuals, samples),
                partial(self._each, slopes, samples),
            )
