"""Training [predict] on stored fields."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ..actions.gauge import mean_trace
from ..assembly.meters import TargetMeter
from ..assembly.own_code import load_loss
from ..assembly.predictor import Predictor, column_name
from ..backend.groups.group import Field
from ..errors import DOMAINS, InputError, RunError
from ..execution.context import Context
from ..network.weights import slopes_for
from ..spec.learning_keys import MOST_CLASSES, PredictSpec, is_extensive
from ..spec.values import with_defaults
from ..storage.sheets import as_number
from ..training import prediction_losses
from ..training.lessons import Examples, Lesson
from ..training.loss import Trainable
from .dataset import Dataset
from .epochs import Epochs, Recipe
from .learning import diverge
from .predictor_report import write_report
from .run import Run

# The units of the features and of the target come from so many fields.
_CALIBRATING = 64


def _classes(labels: Sequence[str], spec: PredictSpec) -> tuple[str, ...]:
    found = sorted(set(labels), key=lambda label: (as_number(label) or 0.0, label))
    classes = spec.classes or tuple(found)
    if others := [label for label in found if label not in classes]:
        raise InputError(f"the label {others[0]!r} is not among predict.classes")
    if not 2 <= len(found) <= MOST_CLASSES:
        raise InputError(
            f'predict.loss = "classes" needs 2 to {MOST_CLASSES} different labels, and '
            f"{spec.target} has {len(found):,}"
        )
    if len(set(map(column_name, classes))) < len(classes):
        raise InputError(f"the classes of {spec.target} must differ in their letters or digits")
    return classes


class _Targets:
    """What each field is fitted to: its density, or else its one value or class."""

    def __init__(self, dataset: Dataset, spec: PredictSpec) -> None:
        self._dataset, first = dataset, dataset.entries[0]
        self._meter = cache(lambda size: TargetMeter(dataset.theory(size), spec.target))
        has_density = first.label is None and self._meter(first.size).has_density
        if spec.sitewise and not has_density:
            raise InputError(f"predict.sitewise needs a density, which {spec.target} does not have")
        if first.label is None and spec.extensive not in (None, is_extensive(spec.target)):
            raise InputError(f"predict.extensive applies only to labels, and not to {spec.target}")
        has_sum = is_extensive(spec.target) and spec.loss != "classes"
        self.spec = with_defaults(spec, sitewise=has_density, extensive=has_sum)
        if spec.loss == "classes":
            labels = [entry.label or "" for entry in dataset.entries]
            self.spec = replace(self.spec, classes=_classes(labels, spec))

    def _measure(self, index: int) -> Field:
        dataset = self._dataset
        meter, links = self._meter(dataset.entries[index].size), dataset.links(index)
        values = meter(links, dataset.generator(index), bool(self.spec.sitewise))
        if not np.isfinite(values).all():
            raise RunError(
                f"{self.spec.target} has no finite value on {dataset.path(index)}; {DOMAINS}"
            )
        return values

    def __call__(self, index: int) -> Field:
        if (label := self._dataset.entries[index].label) is None:
            return self._dataset.target(index, self._measure)
        return np.array([self.spec.classes.index(label) if self.spec.classes else float(label)])

    def value(self, index: int) -> float:
        return float(self(index).sum() if self.spec.extensive else self(index).mean())


class _Prediction(Lesson):
    """The loss of a number is in units of that of predicting the mean target.

    A feature's mean over the lattice varies far less between fields than with the weights. So the
    centre of such features follows their values on one field, the *anchor*.
    """

    def __init__(self, dataset: Dataset, targets: _Targets) -> None:
        self._dataset, self._targets, self._spec = dataset, targets, targets.spec
        self._predictors: dict[tuple[int, ...], Predictor] = {}
        self.first = self.predictor(0)
        self.trainable = Trainable(
            list(self.first.parameters.values()), self._spec.l1, self._spec.l2
        )
        self._loss: prediction_losses.Loss = prediction_losses.cross_entropy
        self._unit = 1.0
        self._anchor: tuple[Field, Field] | None = None

    def predictor(self, index: int) -> Predictor:
        """For this field's lattice, with the weights of the first."""
        if (size := self._dataset.entries[index].size) not in self._predictors:
            builder = self._dataset.theory(size).builder
            self._predictors[size] = Predictor(builder, self._spec, is_fixed=False)
        first, own = next(iter(self._predictors.values())), self._predictors[size]
        for name, parameter in own.parameters.items() if own is not first else ():
            np.copyto(parameter.values, first.parameters[name].values)
        return own

    def calibrate(self, places: Sequence[int]) -> None:
        dataset, spec, first = self._dataset, self._spec, self.first
        places = [k for k in places if dataset.entries[k].size == first.lattice.size] or [0]
        chosen = places[:: -(-len(places) // _CALIBRATING)]
        offset, spread = 0.0, 1.0
        if not spec.classes:
            targets = [self._targets(k) for k in (chosen if spec.sitewise else places)]
            offset, spread = float(np.mean(targets)), float(np.std(targets))
            spread = spread if spread > 1e-12 * abs(offset) else abs(offset) or 1.0
            self._loss = prediction_losses.squared
            if spec.has_own_loss:
                self._loss = load_loss(spec.loss, dataset.run.find_input, spread)
            constant = [self._loss(np.full_like(own, offset), own)[0] for own in targets]
            self._unit = float(np.abs(constant).mean()) or 1.0
        if not first.is_calibrated:
            first.calibrate(map(dataset.links, chosen), offset, spread)
        if not (spec.sitewise or first.has_fixed_features):
            links = dataset.links(chosen[0])
            self._anchor = links, first.center.values - first.feature_means(links)

    def follow_anchor(self) -> None:
        if self._anchor:
            self.first.center.values[...] = (
                self.first.feature_means(self._anchor[0]) + self._anchor[1]
            )

    def _mean(self, examples: Examples, use: Callable[[Predictor, Field], None]) -> float:
        self.follow_anchor()
        total = 0.0
        for index, weight in zip(examples.numbers, examples.weights.tolist(), strict=True):
            predictor, share = self.predictor(index), weight / len(examples) / self._unit
            loss, gradient = self._loss(
                predictor.fitted(self._dataset.links(index)), self._targets(index)
            )
            use(predictor, share * gradient)
            total += share * loss
        return total

    def loss(self, examples: Examples) -> float:
        return self._mean(examples, lambda predictor, gradient: None)

    def loss_and_gradient(self, examples: Examples) -> tuple[float, Field]:
        first, trained = self.first, slopes_for(self.first.parameters.values())
        slopes = {**trained, first.center: np.zeros_like(first.center.values)}

        def pull_back(predictor: Predictor, gradient: Field) -> None:
            pairs = zip(predictor.parameters.values(), self.first.parameters.values(), strict=True)
            predictor.pull_back(gradient, {own: slopes[p] for own, p in pairs if p in slopes})

        loss = self._mean(examples, pull_back)
        if self._anchor:
            first.feature_means(self._anchor[0])
            first.pull_back_features(slopes[first.center], trained)
        return loss, np.concatenate([slope.ravel() for slope in trained.values()])


def fit_predictor(context: Context, run: Run, table: str = "predict") -> PredictSpec:
    dataset, given = Dataset(run, context, table), run.spec.predict
    assert given
    with run.naming_originals():
        lesson = _Prediction(dataset, targets := _Targets(dataset, given))
        if given.has_own_loss:
            load_loss(given.loss, run.find_input, 1.0)(np.ones(3), np.ones(3))
    everything, spec = range(len(dataset.entries)), targets.spec
    values = np.array(dataset.each("targets", everything, targets.value))
    held = dataset.hold_out(None if spec.classes else values, bool(spec.classes))
    if held.warning:
        context.warn_once(held.warning)
    lesson.calibrate(held.training)
    parts = dataset.examples(held.training), dataset.examples(held.stopping)
    stop = partial(diverge, context, run, table, None)
    Epochs(dataset, lesson, parts, Recipe("adam", spec.rate, spec.batch), stop).train(table)
    lesson.follow_anchor()
    write_report(dataset, held, lesson.predictor, targets, values)
    plaquettes = [
        mean_trace(lesson.predictor(k).lattice, "plaquette", dataset.links(k))
        for k in held.training
    ]
    lesson.first.trained_on = np.union1d(lesson.first.trained_on, plaquettes)
    return lesson.first.current_spec()
