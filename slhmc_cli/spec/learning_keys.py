"""The keys of the tables that say what is learned, and from what."""

import math
import re
from dataclasses import dataclass
from typing import Any

from .gauge_keys import LayerSpec, layer_list
from .values import (
    boolean,
    canonical_name,
    choice,
    integer,
    list_of,
    number,
    setting,
    split_function,
    text,
    wrong,
)

MOST_CLASSES = 64
# A predictor's column is its target's with this in front. Another marks its training fields.
PREDICTED, TRAINED_ON = "predicted_", "predictor_trained_on"
_USUAL_COUNT, _USUAL_SPACING = 400, 5

_rate, _penalty, _batch = number(1e-30, 1e6), number(0, 1e12), integer(1, 10**4)


@dataclass(frozen=True)
class FitSpec:
    """What [train] and [slmc] have in common."""

    optimizer: str | None = setting(
        choice("lm", "adam", "sgd", aliases={"levenberg_marquardt": "lm", "gauss_newton": "lm"}),
        None,
    )
    rate: float | None = setting(_rate, None)
    l1: float = setting(_penalty, 0.0)
    l2: float = setting(_penalty, 0.0)
    batch: int | None = setting(_batch, None)
    buffer: int | None = setting(integer(1, 10**6), None)
    fit_every: int | None = setting(integer(1), None)
    validation: int | None = setting(integer(0, 10**6), None)


@dataclass(frozen=True)
class TrainSpec(FitSpec):
    loss: str | None = setting(choice("difference", "action", "robust"), None)
    steps: int | None = setting(integer(0), None)
    algorithm: str = setting(choice("slhmc", "hmc"), "hmc")
    scale: bool | None = setting(boolean, None)
    beta: bool = setting(boolean, False)
    mass: bool | None = setting(boolean, None)
    fattening: bool | None = setting(boolean, None)
    sign: bool | None = setting(boolean, None)


@dataclass(frozen=True)
class SlmcSpec(FitSpec):
    loops: tuple[str, ...] | None = setting(list_of(canonical_name, 0, 64, distinct=True), None)
    weights: tuple[float, ...] | None = setting(list_of(number(-1e6, 1e6), 0, 64), None)
    terms: tuple[LayerSpec, ...] = setting(layer_list, ())
    dynamics: str | None = setting(choice("heatbath", "hmc"), None)
    steps: int | None = setting(integer(0), None)
    most_seconds: float = setting(number(0, 1e9), 10.0)

    def numbers(self) -> list[Any]:
        """The trainable ones."""
        return [self.weights, *(term.weights for term in self.terms)]


@dataclass(frozen=True)
class DataSpec:
    fields: tuple[str, ...] = setting(list_of(text, 0, 10**6), ())
    labels: str | None = setting(text, None)
    mixed: bool = setting(boolean, False)
    holdout: float = setting(number(0.02, 0.8), 0.3)
    epochs: int | None = setting(integer(1, 10**6), None)
    patience: int | None = setting(integer(1, 10**6), None)
    memory: float = setting(number(0, 1e6), 0.25)
    count: int | None = setting(integer(5, 10**7), None)
    spacing: int | None = setting(integer(1, 10**6), None)

    @property
    def interval(self) -> int:
        return self.spacing or _USUAL_SPACING

    @property
    def trajectories(self) -> int:
        """Of the chain that makes the fields, if none are given."""
        return 0 if self.fields else (self.count or _USUAL_COUNT) * self.interval


def is_extensive(column: str) -> bool:
    """Whether a measurement is a sum over the lattice, and not a mean."""
    return column == "index" or bool(re.match(r"charge_t\d", column))


def _target(value: Any, key: str) -> str:
    """As a sheet's header is read."""
    name = re.sub(r"\s+", "_", text(value, key).strip().lower())
    if not re.fullmatch(r"[\w.+-]{1,64}", name):
        raise wrong(key, value, "the name of a column, in letters, digits and _ . + -")
    return name


def _loss(value: Any, key: str) -> str:
    if isinstance(value, str) and split_function(value)[0].endswith(".py"):
        return text(value, key)
    return choice("squared", "classes")(value, key)


def _class(value: Any, key: str) -> str:
    return text(value, key).lower() if isinstance(value, str) else f"{number()(value, key):.12g}"


@dataclass(frozen=True)
class PredictSpec:
    """Training fills in the last three."""

    target: str = setting(_target)
    loss: str = setting(_loss, "squared")
    layers: tuple[LayerSpec, ...] = setting(layer_list, ())
    hidden: int = setting(integer(0, 256), 16)
    rate: float = setting(_rate, 3e-3)
    batch: int = setting(_batch, 4)
    l1: float = setting(_penalty, 0.0)
    l2: float = setting(_penalty, 0.0)
    start_from: str | None = setting(text, None)
    frozen: bool | None = setting(boolean, None)
    real_sector: bool | None = setting(boolean, None)
    sitewise: bool | None = setting(boolean, None)
    extensive: bool | None = setting(boolean, None)
    classes: tuple[str, ...] = setting(list_of(_class, 0, MOST_CLASSES, distinct=True), ())

    @property
    def has_own_loss(self) -> bool:
        return self.loss not in ("squared", "classes")

    @property
    def class_values(self) -> list[float]:
        """What stands for each class in a column: the label if all are numbers, or its place."""
        try:
            values = list(map(float, self.classes))
        except ValueError:
            values = [math.nan]
        return values if all(map(math.isfinite, values)) else list(range(len(self.classes)))

    def numbers(self) -> list[Any]:
        """Those that decide a prediction."""
        return [
            self.real_sector,
            self.sitewise,
            self.extensive,
            self.classes,
            *(x.weights for x in self.layers),
        ]
