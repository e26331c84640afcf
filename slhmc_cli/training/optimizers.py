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


class Optimizer(ABC):
    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.memory: dict[str, Any] = {}

    @abstractmethod
    def update(self, sample: Sample, residual: float, step: int, is_last: bool) -> None:
        """Move `objective.theta`. If this raises, the optimizer's own state is unchanged."""

    def state(self) -> dict[str, Any]:
        return dict(self.memory)

    def restore(self, state: Mapping[str, Any]) -> None:
        self.memory = {name: state[name] for name in self.memory}


class GradientDescent(Optimizer):
    def __init__(self, objective: Objective, rate: float) -> None:
        super().__init__(objective)
        self._rate = rate

    def _direction(self, gradient: Field, step: int) -> Field:
        return gradient

    def update(self, sample: Sample, residual: float, step: int, is_last: bool) -> None:
        gradient = residual * self.objective.slope(sample) + self.objective.penalty_slope()
        self.objective.theta -= self._rate * self._direction(gradient, step)


class Adam(GradientDescent):
    def __init__(self, objective: Objective, rate: float) -> None:
        super().__init__(objective, rate)
        self.memory = dict.fromkeys(["mean", "square"], np.zeros_like(objective.theta))

    def _direction(self, gradient: Field, step: int) -> Field:
        mean = self.memory["mean"] = 0.9 * self.memory["mean"] + 0.1 * gradient
        square = self.memory["square"] = 0.999 * self.memory["square"] + 0.001 * gradient**2
        return mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.999**step)) + 1e-8)


class LevenbergMarquardt(Optimizer):
    """Every `fit_every` steps, damped Gauss–Newton iterations over the latest samples."""

    def __init__(
        self, objective: Objective, buffer: int, fit_every: int, poll: Callable[[], None]
    ) -> None:
        super().__init__(objective)
        self._samples: deque[Sample] = deque(maxlen=buffer)
        self._fit_every, self._poll = fit_every, poll

    def update(self, sample: Sample, residual: float, step: int, is_last: bool) -> None:
        if is_last or step % self._fit_every == 0:
            self._fit([*self._samples, sample][-(self._samples.maxlen or 0) :])
        self._samples.append(sample)
        if is_last:
            self._samples.clear()  # They would be most of a finished run's size on disk.

    def _each(self, function: Callable[[Sample], Any], samples: list[Sample]) -> Field:
        results = []
        for sample in samples:
            self._poll()
            results.append(function(sample))
        return np.array(results) / np.sqrt(len(samples))

    def _fit(self, samples: list[Sample]) -> None:
        objective = self.objective
        parts = (
            partial(self._each, part, samples) for part in (objective.residual, objective.slope)
        )
        minimize_squares(objective, *parts)

    def _fields(self) -> Iterator[tuple[str, Field, int | None]]:
        """Of all samples, each with its name in a checkpoint and its parity."""
        for k, sample in enumerate(self._samples):
            for kind, parity in [("links", None), ("pseudofermions", self.objective.parity)]:
                for j, field in enumerate(getattr(sample, kind)):
                    yield f"{kind}_{k}_{j}", field, parity

    def state(self) -> dict[str, Any]:
        shard = self.objective.lattice.shard
        targets = {"target": np.array([sample.target for sample in self._samples])}
        return targets | {name: shard(field, parity) for name, field, parity in self._fields()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._samples.extend(map(self.objective.blank_sample, state["target"]))
        for name, field, parity in self._fields():
            self.objective.lattice.fill(field, state[name], parity)
