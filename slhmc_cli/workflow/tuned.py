"""The tuner with a run's random numbers, and its result as the run keeps it."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator

from ..assembly.theory import Theory
from ..backend.groups.group import Field
from ..spec.md_rules import tuning_task
from ..spec.schema import RunSpec
from ..storage.dynamics import Tuned, plain_dynamics
from ..tuning.tuner import OWN_TRAJECTORIES, Tuner, tune_from
from .seeds import make_generator


def tuning_generators(spec: RunSpec) -> Callable[[int], Generator]:
    return partial(make_generator, spec, "tuning", "hmc")


def tune_alone(theory: Theory, spec: RunSpec, links: Field) -> Tuner:
    theory.context.reporter.message(f"Tuning [md] on {OWN_TRAJECTORIES} trajectories of its own.")
    return tune_from(theory, spec, links, tuning_generators(spec))


def result_of(tuner: Tuner, spec: RunSpec) -> Tuned:
    trials = [
        {
            "first": trial.first,
            "last": trial.last,
            "acceptance": float(np.exp(-np.maximum(trial.delta_h, 0)).mean()),
            "md": plain_dynamics(trial.md),
        }
        for trial in tuner.trials
    ]
    task, length = tuning_task(spec), spec.thermalize.trajectories
    return Tuned(tuner.md, task, length, tuner.outlook().acceptance, trials)
