"""The trainable parts of the effective action."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..network.layer import Network
from ..network.weights import Parameter
from ..quarks.chiral import AnySolver
from ..spec.gauge_keys import LayerSpec
from ..spec.quark_keys import EffectiveSpec
from ..spec.schema import TrainSpec
from .networks import with_weights_of


class Model:
    def __init__(
        self,
        spec: EffectiveSpec,
        train: TrainSpec | None,
        build: Callable[[Sequence[LayerSpec]], Network],
        solver: AnySolver | None = None,
    ) -> None:
        """`solver` is for quarks that have another operator than the target's."""
        self.spec, self.solver = spec, solver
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
        self.mass_factors: Parameter | None = None
        if factors := spec.mass_factors:
            names = [f"species{k}" for k in range(1, len(factors) + 1)]
            self.mass_factors = Parameter(names, factors, not (train and train.mass))
            self.parameters["mass_factors"] = self.mass_factors
        for name, values in spec.quark_numbers().items():
            if solver and (weights := solver.operator.parameters.get(name)):
                is_trained = train and (
                    train.mass if name == "mass_factors" else train.fattening or train.sign
                )
                weights.values[:, 0], weights.frozen = values, not is_trained
                self.parameters[name] = weights

    def assign(self, spec: EffectiveSpec) -> None:
        """Take the numbers of a spec with the same layers."""
        quarks = spec.quark_numbers()
        names = [*(name for name in self.parameters if name not in quarks), *quarks]
        for name, rows in zip(names, spec.numbers(), strict=True):
            if not (parameter := self.parameters.get(name)):
                continue  # The target's own path weights, which never change.
            parameter.values[:] = [np.resize(row, parameter.values.shape[1]) for row in rows]

    def current_spec(self) -> EffectiveSpec:
        quarks = {
            name: tuple(self.parameters[name].values[:, 0].tolist())
            for name in self.spec.quark_numbers().keys() & self.parameters
        }
        return replace(
            self.spec.with_quark_numbers(quarks),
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
