"""Training [effective] and [slmc] on stored fields."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..actions.action import Point
from ..assembly.learners import build_objective
from ..assembly.samplers import hybrid_monte_carlo
from ..assembly.theory import AnyModel, Theory
from ..backend.groups.group import Field
from ..execution.context import Context
from ..spec.memory import BUFFER_BYTES, sample_bytes
from ..training.lessons import Lesson, Mismatches
from ..training.loss import Sample
from .dataset import Dataset
from .epochs import Epochs, Recipe
from .learning import diverge
from .run import Run


def _trajectories(dataset: Dataset, theory: Theory, model: AnyModel, draws: int) -> Lesson:
    """An example is an HMC trajectory from a stored field, and is the same whenever it is made."""
    md, size = replace(theory.spec.md, hasenbusch=()), sample_bytes(theory.spec)
    sampler, objective = (
        hybrid_monte_carlo(theory, md),
        build_objective(theory, "effective", md, model),
    )

    def make(number: int) -> Sample:
        index, draw = divmod(number, draws)
        links = dataset.read(index)
        step = sampler.step(links, dataset.generator(index, draw))
        return objective.sample(links, sampler.proposed_links, step.proposal, step.accepted)

    def sample(number: int) -> Sample:
        return dataset.kept("sample", number, size, partial(make, number))

    return Mismatches(
        objective, lambda k: objective.residual(sample(k)), lambda k: objective.slope(sample(k))
    )


def _determinants(dataset: Dataset, theory: Theory, model: AnyModel) -> Lesson:
    """An example is a field with its exact action."""
    objective = build_objective(theory, "slmc", theory.spec.md, model)

    def exact(index: int) -> Field:
        return np.array(theory.exact_target.value(Point(dataset.links(index))))

    def sample(index: int) -> Sample:
        target = dataset.target(index, exact).item()
        return Sample(dataset.links(index)[None], np.zeros(0), target)

    dataset.each("determinants", range(len(dataset.entries)), sample)
    return Mismatches(
        objective,
        lambda k: objective.residual(sample(k)),
        lambda k: objective.slope(sample(k)),
        True,
    )


def fit_action(context: Context, run: Run, table: str) -> Any:
    """Returns the table with its trained numbers."""
    dataset, keys = Dataset(run, context, table), run.spec.fit_of(table)
    theory, held = dataset.theory(run.spec.lattice.size), dataset.hold_out()
    with run.naming_originals():
        theory.try_functions()
    model, draws = theory.model_of(table), 1
    if held.warning:
        context.warn_once(held.warning)
    if table == "slmc":
        lesson = _determinants(dataset, theory, model)
    else:
        room = BUFFER_BYTES // sample_bytes(run.spec) // (len(held.training) + len(held.stopping))
        draws = max(1, min(math.ceil((keys.steps or 0) / len(held.training)), room))
        lesson = _trajectories(dataset, theory, model, draws)
    parts = dataset.examples(held.training, draws), dataset.examples(held.stopping, draws)
    recipe = Recipe(keys.optimizer or "", keys.rate or 0.0, keys.batch or 1)
    stop = partial(diverge, context, run, table, model)
    Epochs(dataset, lesson, parts, recipe, stop).train(dataset.folder.stage)
    return model.current_spec()
