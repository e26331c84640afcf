"""What SLMC's trained loops have to beat: the gauge action with the best shift of β."""

from dataclasses import replace

import numpy as np

from ..assembly.gluon_model import GluonModel
from ..assembly.samplers import self_learning
from ..assembly.theory import Theory
from ..backend.groups.group import Field
from ..spec.learning_keys import SlmcSpec
from ..spec.schema import ProduceSpec
from ..spec.slmc_rules import resolve_slmc
from ..workflow.seeds import make_generator

_ROUNDS = 4


def shifted_model(theory: Theory, links: Field, trials: int) -> GluonModel:
    """Each round fits the shift to the tests of a chain with the one before. `links` move on."""
    spec, generator = theory.spec, make_generator(theory.spec, "tools", "slmc")
    assert spec.slmc
    keys = SlmcSpec(loops=("plaquette",), most_seconds=spec.slmc.most_seconds)
    model = GluonModel(resolve_slmc(keys, replace(spec, produce=ProduceSpec())), theory.builder)
    update, loops = (
        self_learning(theory, spec.md_for("slmc"), model),
        model.loop_action(theory.lattice),
    )
    for length in [trials] * (_ROUNDS - 1) + [_ROUNDS * trials]:
        changes = []
        for _ in range(length):
            before, step = loops.totals(links)[0], update.step(links, generator)
            changes.append((loops.totals(update.proposed_links)[0] - before, step.delta_h))
            np.copyto(links, step.links)
        x, y = np.array(changes)[np.isfinite(changes).all(axis=1)].T
        model.couplings.values -= (x @ y) / (x @ x or 1.0)
    return model
