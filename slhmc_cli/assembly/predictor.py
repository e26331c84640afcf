"""A network that predicts a number, or a class, from a gauge field.

Its last layer gives invariant features on every site. The *head* standardises them, and adds a
dense layer and a readout. Unless it is fitted site by site, it sees their means over the lattice.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .. import nn
from ..backend.groups.group import Field
from ..network.weights import Slopes
from ..nn.densities import SiteValues
from ..nn.plan import Plan, write_numbers
from ..observables.gluonic import GaugeObservables
from ..observables.meter import Meter
from ..spec.learning_keys import PREDICTED, TRAINED_ON, PredictSpec
from ..spec.weight_arrays import Arrays
from ..training.prediction_losses import probabilities
from .networks import NetworkBuilder, with_weights_of

# Two fields' plaquettes hardly ever come this close.
_SAME_FIELD = 1e-13
# A feature that varies less than this share of the others is rounding.
_CONSTANT = 1e-9


def _with_head(
    features: Callable[..., Any], spec: PredictSpec, links: nn.Matrices, weights: nn.Weights
) -> nn.Numbers:
    numbers = features(links, weights).reshape(-1)
    count, outputs = len(numbers), len(spec.classes) or 1
    numbers = numbers if spec.sitewise else nn.mean(numbers)
    numbers = (numbers - weights("head_center", count)) * weights("head_gain", count, start=1.0)
    if spec.hidden:
        hidden = nn.silu(nn.dense(numbers, weights, "head_hidden", spec.hidden))
        numbers = nn.concatenate([numbers, hidden])
    offset, scale = (weights(f"head_{k}", start=v) for k, v in [("offset", 0), ("scale", 1)])
    return nn.dense(numbers, weights, "head_readout", outputs, spread=0.0) * scale + offset


class Predictor(Meter):
    """On the builder's lattice. Its weights are the same on any."""

    def __init__(self, builder: NetworkBuilder, spec: PredictSpec, is_fixed: bool = True) -> None:
        self.spec, self.lattice, (*front, last) = spec, builder.lattice, spec.layers
        self.network, name = builder.network(front), f"layer{len(spec.layers)}"
        self._features, given = builder.function(last, "features"), builder.given_arrays(last, name)
        # The plaquettes of the fields that it has been fitted to, in ascending order.
        self.trained_on = given.get("trained_on", np.zeros(0))
        self.is_calibrated = "head_gain" in given
        last = replace(last, weights=Arrays({k: v for k, v in given.items() if k != "trained_on"}))
        traced = builder.traced(partial(_with_head, self._features.function, spec))
        self.bound = builder.bound(last, name, traced, is_fixed)
        for key, parameter in self.bound.parameters.items():
            if key.startswith(".head_"):
                parameter.frozen = not key.startswith((".head_hidden", ".head_readout"))
        own = {name + key: parameter for key, parameter in self.bound.parameters.items()}
        self.parameters = self.network.parameters() | own
        self.center = self.bound.parameters[".head_center"]
        self._front, self._gauge = self.network.plan(self.lattice), GaugeObservables(self.lattice)
        self.has_fixed_features = all(
            p.frozen for k, p in self.parameters.items() if ".head_" not in k
        )
        column = PREDICTED + spec.target
        classes = (f"{column}_is_{column_name(name)}" for name in spec.classes)
        self.columns = [column, *classes, TRAINED_ON]

    @cached_property
    def _summed(self) -> Plan:
        return Plan(self.lattice, self.bound.traced.schedule(summed=True))

    @cached_property
    def _sites(self) -> SiteValues:
        return SiteValues(self.lattice, self.bound.traced)

    @property
    def _divisor(self) -> int:
        return 1 if self.spec.extensive else self.lattice.volume

    def _input(self, links: Field) -> Field:
        """Of the last layer."""
        return self._front.forward(
            self._gauge.in_real_sector(links) if self.spec.real_sector else links
        )

    @cached_property
    def _feature_sums(self) -> Plan:
        return Plan(self.lattice, self._features.schedule(summed=True))

    def feature_means(self, links: Field) -> Field:
        own = self.bound.vector[: self._features.weights.count]
        return self._feature_sums.forward([self._input(links)], own) / self.lattice.volume

    def pull_back_features(self, gradient: Field, slopes: Slopes) -> None:
        """As `pull_back`, after `feature_means`."""
        with self.lattice.borrow(1) as (out,):
            self.bound.pull_back(
                self._feature_sums, [], out, slopes, gradient / self.lattice.volume
            )
            self._front.backward(out, slopes)

    def outputs(self, links: Field) -> Field:
        """The prediction, or a score for each class."""
        return self._summed.forward([self._input(links)], self.bound.vector) / self._divisor

    def density(self, column: str = "") -> Callable[[Field], Field]:
        return lambda links: self._sites(self._input(links), self.bound.vector)[:, 0]

    def fitted(self, links: Field) -> Field:
        """What a loss compares with the target."""
        return self.density()(links) if self.spec.sitewise else self.outputs(links)

    def pull_back(self, gradient: Field, slopes: Slopes) -> None:
        """After `fitted`: add the gradients for the weights, given that for its result."""
        lattice = self.lattice
        with lattice.borrow(1, 1) as (seed, out):
            if self.spec.sitewise:
                write_numbers(seed, lattice.to_lanes(gradient[:, None]))
                self.bound.pull_back(self._sites.plan, [seed], out, slopes)
            else:
                self.bound.pull_back(self._summed, [], out, slopes, gradient / self._divisor)
            self._front.backward(out, slopes)

    def calibrate(self, fields: Iterable[Field], offset: float, scale: float) -> None:
        """Give the features a mean of 0 and a spread of 1 on these, and the output its unit."""
        sites, means, variances = SiteValues(self.lattice, self._features), [], []
        for links in fields:
            own = self.bound.vector[: self._features.weights.count]
            values = sites(self._input(links), own)
            means.append(values.mean(axis=0))
            variances.append(values.var(axis=0) * bool(self.spec.sitewise))
        center, spreads = np.mean(means, 0), np.sqrt(np.var(means, 0) + np.mean(variances, 0))
        varies = spreads > _CONSTANT * max(spreads.max(), np.abs(center).max())
        gain, readout = 1 / np.where(varies, spreads, 1.0), self.bound.parameters[".head_readout"]
        if not self.has_fixed_features:
            # A feature that starts as a constant would get no gradient through a readout of zero.
            rows = np.linspace(1, 0, len(readout.values))[:, None]
            readout.values[:, : len(varies)] += rows * ~varies / len(varies)
        unit = self._divisor / self.lattice.volume if not self.spec.sitewise else 1.0
        numbers = {"center": center, "gain": gain, "offset": offset * unit, "scale": scale * unit}
        for name, values in numbers.items():
            self.bound.parameters[f".head_{name}"].values[...] = values

    def current_spec(self) -> PredictSpec:
        *front, last = with_weights_of(self.spec.layers, [*self.network.blueprints, self.bound])
        assert isinstance(last.weights, Arrays)
        last = replace(last, weights=Arrays({**last.weights, "trained_on": self.trained_on}))
        return replace(self.spec, layers=(*front, last))

    def __call__(self, links: Field) -> list[float]:
        outputs, plaquette = self.outputs(links), self._gauge.plaquette(links)
        ends = np.searchsorted(self.trained_on, [plaquette - _SAME_FIELD, plaquette + _SAME_FIELD])
        row = outputs.tolist()
        if self.spec.classes:
            row = [self.spec.class_values[outputs.argmax()], *probabilities(outputs).tolist()]
        return [*row, int(ends[0] < ends[1])]


def column_name(text: str) -> str:
    return re.sub(r"[^\w.+-]", "_", text)
