"""The chain along which [operators] learn. Each step has a new field, so none is memorized."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..assembly.meters import apparatus_of
from ..assembly.networks import with_weights_of
from ..assembly.samplers import plain_update
from ..assembly.theory import Theory
from ..execution.context import Context
from ..observables.meter import Levels
from ..sampling.update import Step
from ..spec.spectrum_keys import OperatorsSpec
from ..training.overlaps import OverlapLearner
from .chain import Chain
from .learning import diverge
from .run import Run
from .seeds import make_generator


class OperatorTraining(Chain):
    def __init__(self, run: Run, context: Context) -> None:
        spec, theory = run.spec, Theory(run.spec, context, run.find_input)
        super().__init__(theory, plain_update(theory)[1], make_generator(spec, "operators"))
        assert spec.operators
        self._run, self._settings, glueball = run, spec.operators, spec.measure["glueball"]
        apparatus = apparatus_of(theory, self.generators[0], spec.operators)
        self._levels = Levels(apparatus, glueball.layers, glueball.levels[:1])
        self._terms = apparatus.operators
        self._learners = [
            OverlapLearner(theory.lattice, b, spec.operators.rate) for b in self._terms
        ]
        numbers = range(1, len(self._terms) + 1)
        self.columns += [f"term{k}_{name}" for k in numbers for name in ("rises", "deviations")]
        self.start_from(run.directory.thermalize)

    def observe(self, number: int, step: Step) -> list[Any]:
        steps = [
            own.step(links, number) for links in self._levels(step.links) for own in self._learners
        ]
        if not all(np.isfinite(array).all() for _, memory in steps for array in memory.values()):
            diverge(
                self.context,
                self._run,
                "operators",
                None,
                f"at step {number}: an operator is not finite",
            )
        for learner, (_, memory) in zip(self._learners, steps, strict=True):
            learner.memory = memory
        return [value for sums, _ in steps for value in sums.tolist()]

    def state(self) -> dict[str, Any]:
        memories = enumerate(learner.memory for learner in self._learners)
        return super().state() | {
            f"{name}_{k}": v for k, own in memories for name, v in own.items()
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        for k, learner in enumerate(self._learners):
            learner.memory = {name: np.array(state[f"{name}_{k}"]) for name in learner.memory}

    def result(self) -> OperatorsSpec:
        for bound, learner in zip(self._terms, self._learners, strict=True):
            bound.vector[:] = learner.memory["weights"]
        return replace(self._settings, terms=with_weights_of(self._settings.terms, self._terms))


def train_operators(context: Context, run: Run, steps: int, table: str) -> OperatorsSpec:
    training, folder = OperatorTraining(run, context), run.directory.trainings[table]
    training.run(folder.history, steps, folder.stage)
    return training.result()
