"""The trainable parts of the effective action."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..network.layer import Network
from ..network.weights import Parameter
from ..spec.schema import EffectiveSpec, LayerSpec, TrainSpec
from .networks import with_weights_of


class Model:
    def __init__(
        self,
        spec: EffectiveSpec,
        train: TrainSpec | None,
        build: Callable[[Sequence[LayerSpec]], Network],
    ) -> None:
        self.spec = spec
        self.network = build(spec.layers)
        self.gauge_network = build(spec.gauge_layers)
        names = ["scale", *(f"mass_{mass!r}" for mass in spec.extra_masses)]
        self.scale = Parameter(names, [spec.scale, *spec.extra_scales], not (train and train.scale))
        self.beta = Parameter(["beta"], [spec.beta], frozen=not (train and train.beta))
        self.parameters: dict[str, Parameter] = {}
        for name, network in [("layer", self.network), ("gauge_layer", self.gauge_network)]:
            for index, layer in enumerate(network.layers, 1):
                self.parameters[f"{name}{index}"] = layer.weights
        self.parameters |= {"scale": self.scale, "beta": self.beta}

    def assign(self, spec: EffectiveSpec) -> None:
        """Take the numbers of a spec with the same layers."""
        for parameter, rows in zip(self.parameters.values(), spec.numbers(), strict=True):
            parameter.values[:] = [np.resize(row, parameter.values.shape[1]) for row in rows]

    def current_spec(self) -> EffectiveSpec:
        return replace(
            self.spec,
            scale=self.scale.values.item(0),
            extra_scales=tuple(self.scale.values[1:, 0].tolist()),
            beta=self.beta.values.item(),
            layers=with_weights_of(self.spec.layers, self.network),
            gauge_layers=with_weights_of(self.spec.gauge_layers, self.gauge_network),
        )

    def numbers(self) -> dict[str, float]:
        """What a training history shows: each trained number, but only the mean over links."""
        shown: dict[str, float] = {}
        for owner, parameter in self.parameters.items():
            for name, row in zip(parameter.names, parameter.values, strict=True):
                label = owner if name == owner else f"{owner}:{name}"
                if len(row) == 4 and not parameter.frozen:
                    shown |= {f"{label}:{a}": v for a, v in zip("xyzt", row.tolist(), strict=True)}
                elif not parameter.frozen:
                    shown[label] = float(np.mean(row))
        return shown
