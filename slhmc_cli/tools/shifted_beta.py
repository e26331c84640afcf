"""What SLMC's trained loops have to beat: the gauge action with the best shift of β."""

from dataclasses import replace

import numpy as np

from ..actions.action import Point
from ..assembly.gluon_model import GluonModel
from ..assembly.samplers import self_learning
from ..assembly.theory import Theory
from ..backend.groups.group import Field
from ..spec.learning_keys import SlmcSpec
from ..spec.schema import ProduceSpec
from ..spec.slmc_rules import resolve_slmc
from ..workflow.seeds import make_generator


def shifted_model(theory: Theory, trained: GluonModel, links: Field, count: int) -> GluonModel:
    """By least squares, on so many fields of the trained chain. `links` move along that."""
    spec, generator = theory.spec, make_generator(theory.spec, "tools", "slmc")
    keys = SlmcSpec(loops=("plaquette",), most_seconds=trained.spec.most_seconds)
    model = GluonModel(resolve_slmc(keys, replace(spec, produce=ProduceSpec())), theory.builder)
    update, loops = (
        self_learning(theory, spec.md_for("slmc"), trained),
        model.loop_action(theory.lattice),
    )
    rows = []
    for _ in range(count):
        update.advance(links, generator)
        quarks = theory.exact_target.value(point := Point(links)) - theory.gauge.value(point)
        rows.append((loops.totals(links)[0], quarks))
    x, y = (rows - np.mean(rows, axis=0)).T
    model.couplings.values[:] = -(x @ y) / (x @ x or 1.0)
    return model
