"""The chains that train the effective action, and that test it on fresh trajectories."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from ..assembly.learners import build_optimizer
from ..assembly.meters import Meters
from ..assembly.samplers import hybrid_monte_carlo
from ..assembly.theory import Theory
from ..errors import DOMAINS, RunError, SlhmcError, SolveError
from ..execution.context import Context
from ..network.projection import SingularProjection
from ..observables.gluonic import GaugeObservables
from ..sampling.hmc import HybridMonteCarlo, Trajectory
from ..sampling.update import Step
from ..spec.quark_keys import EffectiveSpec
from ..storage.atomic import write_text
from ..storage.chainstore import WEIGHT_PREFIX
from ..storage.weightsfile import write_weights
from ..training.divergence import BASELINE_SAMPLES, DivergenceWatch
from ..training.loss import Sample
from .chain import Chain
from .migration import with_samples_apart
from .run import Run
from .seeds import make_generator


class Training(Chain):
    update: HybridMonteCarlo

    def __init__(self, run: Run, context: Context) -> None:
        spec, theory = run.spec, Theory(run.spec, context, run.find_input)
        assert spec.effective and spec.train
        self._run, self._train, self.model = run, spec.train, theory.model()
        on_policy = spec.train.algorithm == "slhmc"
        # The effective action needs the φ of the whole determinant, so the mass is not split.
        md = replace(spec.md, hasenbusch=())
        generator, noise = (make_generator(spec, "train", measuring=m) for m in (False, True))
        super().__init__(
            theory, hybrid_monte_carlo(theory, md, self.model if on_policy else None), generator
        )
        self.generators.append(noise)
        self._optimizer = build_optimizer(theory, spec.train, md, self.model)
        self._objective = self._optimizer.objective
        self._initial = self._objective.theta
        self._watch = DivergenceWatch(self._initial)
        self._gauge = GaugeObservables(theory.lattice)
        self._meters = Meters(theory, noise) if on_policy else None
        self.columns += ["loss", *(WEIGHT_PREFIX + name for name in self.model.numbers())]
        self.columns += self._meters.columns if self._meters else ["plaquette"]
        self.start_from(run.directory.thermalize)

    def observe(self, number: int, step: Step) -> list[Any]:
        assert isinstance(step, Trajectory)
        links, proposal, accepted = step.links, step.proposal, step.accepted
        measured = (
            self._meters.row(links, number) if self._meters else [self._gauge.plaquette(links)]
        )
        if not np.isfinite(proposal.delta_h):
            proposal, end = replace(proposal, action_after=proposal.action_before), self.links
        else:
            end = self.update.proposed_links
        theta = self._objective.theta
        try:
            loss = self._learn(number, self._objective.sample(self.links, end, proposal, accepted))
        except SlhmcError:
            self._objective.theta = theta
            raise
        return [loss, *self.model.numbers().values(), *measured]

    def _learn(self, number: int, sample: Sample) -> float:
        objective, watch, theta = self._objective, self._watch, self._objective.theta
        if number <= BASELINE_SAMPLES:
            objective.theta = self._initial
            watch.add_baseline(0.5 * objective.residual(sample) ** 2)
            objective.theta = theta
        before = self._optimizer.memory.copy()
        try:
            residual = objective.residual(sample)
            self._optimizer.update(sample, residual, number, number == self._train.steps)
        except SingularProjection:
            self._diverge(number, "the weights make a projection singular")
        except SolveError as error:
            self._diverge(number, f"with these weights, {error}")
        loss = 0.5 * residual * residual
        if reason := watch.verdict(loss, theta, objective.theta, self._train.optimizer == "lm"):
            self._optimizer.memory = before
            self._diverge(number, reason)
        return loss

    def _diverge(self, number: int, reason: str) -> NoReturn:
        directory, self._objective.theta = self._run.directory, self._watch.last_good
        networks = self._run.spec.networks().values()
        has_own = any(layer.is_own and layer.is_function for own in networks for layer in own)
        advice = 'lower train.rate, or use train.optimizer = "lm", which needs no rate'
        if self._train.optimizer == "lm":
            advice = "raise train.buffer and train.fit_every, add train.l2, or train fewer weights"
        if has_own and "finite" in reason:
            advice = f"{DOMAINS}, or {advice}"
        message = (
            f"training diverged at step {number}: {reason}. The last good weights are in "
            f"{directory.weights_file}. To try again, {advice}"
        )

        def write() -> None:
            write_weights(directory.weights_file, self._run.spec, self.model.current_spec())
            write_text(directory.divergence_note, message + "\n", locked=True)

        self.context.ranks.from_root(write)
        raise RunError(message)

    def state(self) -> dict[str, Any]:
        own = {"theta": self._objective.theta, **self._watch.state()}
        return (
            super().state()
            | own
            | {f"optimizer_{k}": v for k, v in self._optimizer.state().items()}
        )

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        self._objective.theta = state["theta"]
        self._watch.restore(state)
        memory = {k.removeprefix("optimizer_"): v for k, v in state.items() if "_" in k}
        self._optimizer.restore(with_samples_apart(memory, self.theory.lattice.size))


class Validation(Chain):
    """Along an HMC chain, the probability that SLHMC would accept before and after training."""

    def __init__(self, run: Run, context: Context) -> None:
        spec, theory = run.spec, Theory(run.spec, context, run.find_input)
        assert spec.effective
        super().__init__(
            theory, hybrid_monte_carlo(theory, spec.md), make_generator(spec, "validate")
        )
        self.columns += ["before", "after"]
        # One model takes each set of weights in turn, since layers are most of a run's memory.
        self._model = theory.model()
        self._effectives = self._model.current_spec(), context.ranks.from_root(run.stored_weights)
        self._learned = hybrid_monte_carlo(theory, spec.md_for("slhmc"), self._model)
        self.start_from(run.directory.train)

    def observe(self, number: int, step: Step) -> list[Any]:
        generator = make_generator(self.theory.spec, "validate", "slhmc", number)
        row = []
        for effective in self._effectives:
            self._model.assign(effective)
            row.append(self._learned.propose(step.links, copy.deepcopy(generator)).probability)
        return row


def train(context: Context, run: Run, steps: int) -> EffectiveSpec:
    training = Training(run, context)
    training.run(run.directory.train, steps, "train")
    return training.model.current_spec()


def validate(context: Context, run: Run, trials: int) -> None:
    Validation(run, context).run(run.directory.validation, trials, "validate")
