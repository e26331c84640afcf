"""The trainable parts of the effective action."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..network.weights import Parameter, Tensor
from ..nn.bound import Bound
from ..spec.learning_keys import TrainSpec
from ..spec.quark_keys import EffectiveSpec
from .networks import NetworkBuilder, assign_rows, assign_weights, with_weights_of
from .quarks import Quarks


def shown_numbers(parameters: Mapping[str, Parameter]) -> dict[str, float]:
    """What a history shows of each trained number. Of many, that is their mean or size."""
    shown: dict[str, float] = {}
    for owner, parameter in parameters.items():
        if isinstance(parameter, Tensor):
            if (values := parameter.values).size == 1 and not parameter.frozen:
                shown[owner] = values.item()
            elif not parameter.frozen:
                shown[f"{owner}:rms"] = float(np.sqrt(np.mean(values**2)))
            continue
        for name, row in zip(parameter.names, parameter.values, strict=True):
            label = owner if name == owner else f"{owner}:{name}"
            if len(row) == 4 and not parameter.frozen:
                shown |= {f"{label}:{a}": v for a, v in zip("xyzt", row.tolist(), strict=True)}
            elif not parameter.frozen:
                shown[label] = float(np.mean(row))
    return shown


def term_parameters(terms: Sequence[Bound]) -> dict[str, Parameter]:
    numbered = enumerate(terms, 1)
    return {f"term{k}{key}": own for k, term in numbered for key, own in term.parameters.items()}


class Model:
    def __init__(
        self,
        spec: EffectiveSpec,
        train: TrainSpec | None,
        builder: NetworkBuilder,
        quarks: Quarks | None = None,
    ) -> None:
        """`quarks` are given if they have another operator than the target's."""
        self.spec, self.quarks = spec, quarks
        self.network = builder.network(spec.layers)
        self.gauge_network = builder.network(spec.gauge_layers, "gauge_layer")
        self.terms = builder.terms(spec.terms)
        names = ["scale", *(f"mass_{mass!r}" for mass in spec.extra_masses)]
        self.scale = Parameter(names, [spec.scale, *spec.extra_scales], not (train and train.scale))
        self.beta = Parameter(["beta"], [spec.beta], frozen=not (train and train.beta))
        self.parameters = self.network.parameters() | self.gauge_network.parameters("gauge_layer")
        self.parameters |= term_parameters(self.terms) | {"scale": self.scale, "beta": self.beta}
        self.mass_factors: Parameter | None = None
        if factors := spec.mass_factors:
            names = [f"species{k}" for k in range(1, len(factors) + 1)]
            self.mass_factors = Parameter(names, factors, not (train and train.mass))
            self.parameters["mass_factors"] = self.mass_factors
        own_numbers = quarks.solver(quarks.lattice).operator.parameters if quarks else {}
        for name, values in spec.quark_numbers().items():
            if weights := own_numbers.get(name):
                is_trained = train and (
                    train.mass if name == "mass_factors" else train.fattening or train.sign
                )
                weights.values[:, 0], weights.frozen = values, not is_trained
                self.parameters[name] = weights

    def assign(self, spec: EffectiveSpec) -> None:
        """Take the numbers of a spec with the same layers."""
        assign_weights(spec.layers, self.network.blueprints)
        assign_weights(spec.gauge_layers, self.gauge_network.blueprints)
        assign_weights(spec.terms, self.terms)
        numbers = {"scale": (spec.scale, *spec.extra_scales), "beta": (spec.beta,)}
        for name, rows in (numbers | spec.quark_numbers()).items():
            if name in self.parameters:  # The target's own path weights are not, and never change.
                assign_rows(self.parameters[name], rows)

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
            layers=with_weights_of(self.spec.layers, self.network.blueprints),
            gauge_layers=with_weights_of(self.spec.gauge_layers, self.gauge_network.blueprints),
            terms=with_weights_of(self.spec.terms, self.terms),
        )

    def numbers(self) -> dict[str, float]:
        return shown_numbers(self.parameters)
