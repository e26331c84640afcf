"""The action of SLMC, which has no quarks: the gauge action, and trainable loops and terms."""

from dataclasses import replace

from ..actions.action import Action
from ..actions.functional import GluonicAction
from ..actions.loop_action import LoopAction
from ..backend.layout.lattice import Lattice
from ..network.paths import named_staples
from ..network.weights import Parameter
from ..sampling.heatbath import Sweeper
from ..spec.learning_keys import SlmcSpec
from .model import shown_numbers, term_parameters
from .networks import NetworkBuilder, assign_weights, with_weights_of


class GluonModel:
    def __init__(self, spec: SlmcSpec, builder: NetworkBuilder) -> None:
        self.spec, self._builder, run = spec, builder, builder.spec
        self._loops = {
            name: named_staples(name, run.lattice.size, run.custom_loops)
            for name in spec.loops or ()
        }
        self.couplings = Parameter(list(self._loops), spec.weights)
        self.couplings.is_penalized = True
        self.terms = builder.terms(spec.terms)
        self.parameters = {"loops": self.couplings} if self._loops else {}
        self.parameters |= term_parameters(self.terms)

    def loop_action(self, lattice: Lattice) -> LoopAction:
        return LoopAction(lattice, list(self._loops.values()), self.couplings)

    def term_actions(self, lattice: Lattice) -> list[Action]:
        return [GluonicAction(lattice, term) for term in self.terms]

    def sweeper(self) -> Sweeper:
        """It follows the couplings as they change."""
        lattice, gauge = self._builder.lattice, self._builder.spec.gauge
        return Sweeper(
            lattice, gauge.beta, gauge.rectangle, self._loops, self.couplings.values[:, 0]
        )

    def assign(self, spec: SlmcSpec) -> None:
        """Take the numbers of a spec with the same loops and terms."""
        self.couplings.values[:, 0] = spec.weights
        assign_weights(spec.terms, self.terms)

    def current_spec(self) -> SlmcSpec:
        weights = tuple(self.couplings.values[:, 0].tolist())
        return replace(
            self.spec, weights=weights, terms=with_weights_of(self.spec.terms, self.terms)
        )

    def numbers(self) -> dict[str, float]:
        return shown_numbers(self.parameters)
