"""Training on stored fields: in epochs of shuffled batches, until held-out fields gain no more.

An epoch is judged by the mean of its weights, which is far quieter than their last value.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from ..backend.compiler.native import work_clock
from ..backend.groups.group import Field
from ..errors import SolveError
from ..network.projection import SingularProjection
from ..training.lessons import Examples, Lesson, Mismatches
from ..training.optimizers import adam_direction
from .dataset import Dataset
from .process import Process
from .seeds import make_generator

# Unless [data] says otherwise, a small ensemble gets more epochs: these count examples.
_LONGEST, _FEWEST_EPOCHS, _PATIENCE, _LEAST_PATIENCE = 60_000, 30, 6000, 6
# An epoch must lower the loss by this share to count as progress.
_GAIN = 1e-3
_HALVINGS = 3


@dataclass(frozen=True)
class Recipe:
    optimizer: str
    rate: float
    batch: int


@dataclass(frozen=True)
class _Course:
    """All that changes. A step makes a new one, so it can be abandoned."""

    theta: Field
    best: Field
    # Adam's moments, and this epoch's sum of the weights.
    mean: Field
    square: Field
    total: Field
    loss_total: float = 0.0
    last_loss: float = math.inf
    best_loss: float = math.inf
    # The loss at the last progress, and the epochs since.
    mark: float = math.inf
    stale: int = 0
    pace: float = 1.0


class Epochs(Process):
    """The first step only judges the starting weights."""

    def __init__(
        self,
        dataset: Dataset,
        lesson: Lesson,
        parts: tuple[Examples, Examples],
        recipe: Recipe,
        diverge: Callable[[str], NoReturn],
    ) -> None:
        """`parts` are the examples to train on, and those that decide when to stop."""
        super().__init__(dataset.context, ["epoch", "training_loss", "held_out_loss", "rate"], [])
        self._dataset, self._lesson, self._recipe, self._diverge = dataset, lesson, recipe, diverge
        (self._training, self._stopping), count = parts, len(parts[0])
        self._batches = 1 if recipe.optimizer == "lm" else max(1, count // recipe.batch)
        self._epochs = dataset.spec.epochs or max(_FEWEST_EPOCHS, math.ceil(_LONGEST / count))
        self._patience = dataset.spec.patience or max(_LEAST_PATIENCE, math.ceil(_PATIENCE / count))
        theta = lesson.trainable.theta
        self._course = _Course(theta, theta, 0 * theta, 0 * theta, 0 * theta)
        self._order: tuple[int, list[Any]] = 0, []

    @property
    def is_over(self) -> bool:
        return self._course.stale >= self._patience

    def _batch(self, epoch: int, place: int) -> Examples:
        if self._order[0] != epoch:
            generator = make_generator(self._dataset.run.spec, "epochs", stream=epoch)
            order = generator.permutation(len(self._training))
            self._order = epoch, np.array_split(order, self._batches)
        return self._training.taken(self._order[1][place])

    def _moved(self, course: _Course, step: int, batch: Examples) -> _Course:
        lesson, trainable = self._lesson, self._lesson.trainable
        memory: dict[str, Any] = {"mean": course.mean, "square": course.square}
        if self._recipe.optimizer == "lm":
            assert isinstance(lesson, Mismatches)
            loss, theta = lesson.fit(batch), trainable.theta
        else:
            loss, direction = lesson.loss_and_gradient(batch)
            direction = direction + trainable.penalty_slope()
            if self._recipe.optimizer == "adam":
                direction = adam_direction(memory, direction, step)
            theta = course.theta - self._recipe.rate * course.pace * trainable.paces * direction
        if not (math.isfinite(loss) and np.isfinite(theta).all()):
            self._stop("the loss or a weight is no longer finite")
        total, loss_total = course.total + theta, course.loss_total + loss
        return replace(course, theta=theta, total=total, loss_total=loss_total, **memory)

    def _judged(self, course: _Course, epoch: int) -> tuple[_Course, list[Any]]:
        theta = self._lesson.trainable.theta = (
            course.total / self._batches if epoch else course.theta
        )
        loss, trained = self._lesson.loss(self._stopping), course.loss_total / self._batches
        if not math.isfinite(loss):
            self._stop("the loss is not finite on the held-out fields")
        is_fit = self._recipe.optimizer == "lm"
        row = [
            epoch,
            trained if epoch else None,
            loss,
            None if is_fit else self._recipe.rate * course.pace,
        ]
        if loss < course.best_loss:
            course = replace(course, best=theta, best_loss=loss)
        if loss + _GAIN * abs(loss) < course.mark:
            course = replace(course, mark=loss, stale=0)
        elif is_fit and trained > (1 - _GAIN) * course.last_loss:
            course = replace(course, stale=self._patience)  # Further steps would be the same.
        else:
            is_due = (course.stale + 1) % math.ceil(self._patience / (_HALVINGS + 1)) == 0
            course = replace(course, stale=course.stale + 1, pace=course.pace / (1 + is_due))
        last = trained if epoch else math.inf
        return replace(course, total=0 * theta, loss_total=0.0, last_loss=last), row

    def _stop(self, reason: str) -> NoReturn:
        self._lesson.trainable.theta = self._course.best
        self._diverge(f"on the stored fields: {reason}")

    def advance(self, number: int) -> tuple[list[Any], float, float]:
        started, course, row = work_clock(), self._course, list[Any]()
        epoch, place = divmod(number - 2 + self._batches, self._batches)
        self._lesson.trainable.theta = course.theta
        try:
            if epoch:
                course = self._moved(course, number - 1, self._batch(epoch, place))
            if place == self._batches - 1:
                course, row = self._judged(course, epoch)
        except (SingularProjection, SolveError) as error:
            self._stop(f"with these weights, {error}")
        self._course = course
        return row, 0.0, work_clock() - started

    def state(self) -> dict[str, Any]:
        return {name: np.asarray(value) for name, value in vars(self._course).items()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._course = _Course(**{k: v if v.ndim else v.item() for k, v in state.items()})

    def train(self, label: str) -> None:
        """It leaves the best weights in the lesson."""
        store, length = self._dataset.folder.history, 1 + self._epochs * self._batches
        done = self.context.ranks.from_root(store.progress).done
        self.context.reporter.begin(label, max(length, done), done, None)
        try:
            self.run(store, length, label)
        finally:
            self.context.reporter.end()
        self._lesson.trainable.theta = self._course.best
