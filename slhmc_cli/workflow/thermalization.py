"""The chain that brings a start to equilibrium; `sampling.warmup` says how."""

import math
from collections.abc import Mapping
from dataclasses import astuple
from functools import partial
from typing import Any

import numpy as np

from ..assembly.samplers import build_integrator, hybrid_monte_carlo
from ..assembly.theory import Theory
from ..execution.context import Context
from ..observables.gluonic import GaugeObservables
from ..sampling.hmc import HybridMonteCarlo
from ..sampling.starts import onto_group, random_links
from ..sampling.update import Step
from ..sampling.warmup import MOST_HALVINGS, Refinement
from ..spec.schema import MOST_DRIFTS
from ..storage.gaugefiles.formats import read_slab
from .chain import Chain
from .run import Run
from .seeds import make_generator
from .transfer import links_of


class Thermalization(Chain):
    update: HybridMonteCarlo

    def __init__(self, run: Run, context: Context) -> None:
        spec, theory = run.spec, Theory(run.spec, context, run.find_input)
        lattice, start = theory.lattice, spec.thermalize.start
        with run.naming_originals():
            theory.try_functions()
        super().__init__(
            theory, hybrid_monte_carlo(theory, spec.md), make_generator(spec, "thermalize")
        )
        self.columns.append("plaquette")
        self._gauge = GaugeObservables(lattice)
        self._run, self._refinement = run, Refinement()
        self._halvings = self._most_halvings = 0
        if start == "hot":
            self.links = random_links(lattice, make_generator(spec, "start"))
        elif start == "cold":
            self.links = lattice.unit_links()
        else:
            path, remark = (
                context.ranks.from_root(partial(run.find_input, start)),
                context.reporter.warning,
            )
            slab, _ = read_slab(path, lattice.size, lattice.colors, remark, context.ranks)
            self.links = onto_group(lattice, links_of(lattice, slab))

    def _use_step(self, halvings: int, number: int) -> None:
        md = self.theory.spec.md.refined(halvings)
        if halvings > MOST_HALVINGS or md.drifts > MOST_DRIFTS:
            cause = (
                f"by trajectory {number - 1:,} even the shortest step allowed is rejected. "
                "Run `slhmc check`; if that passes, use more md.steps or a smaller md.length"
            )
            raise self.context.ranks.from_root(partial(self._run.note_stuck_start, cause))
        if halvings > self._most_halvings:
            self._most_halvings = halvings
            self.context.reporter.message(
                f"Thermalization is not moving at trajectory {number:,}, so it takes {md.steps:,} "
                f"steps for a while. It will end at md.steps = {self.theory.spec.md.steps:,}."
            )
        self.update.integrator, self._halvings = build_integrator(self.theory, md), halvings

    def _adapts(self, number: int) -> bool:
        settings = self.theory.spec.thermalize
        return settings.untested < number <= settings.trajectories - settings.closing

    def step(self, number: int) -> Step:
        halvings = self._refinement.halvings if self._adapts(number) else 0
        if halvings != self._halvings:
            self._use_step(halvings, number)
        if number > self.theory.spec.thermalize.untested:
            return super().step(number)
        proposal = self.update.propose(self.links, self.generators[0])
        return self.update.outcome(self.links, proposal, math.isfinite(proposal.delta_h))

    def observe(self, number: int, step: Step) -> list[Any]:
        row = [self._gauge.plaquette(step.links)]
        if self._adapts(number):
            self._refinement = self._refinement.after(step.accepted, step.delta_h)
        return row

    def state(self) -> dict[str, Any]:
        return super().state() | {"refinement": np.array(astuple(self._refinement), float)}

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        if "refinement" in state:  # Version 0.1.0 never changed the step.
            *counts, closest = state["refinement"].tolist()
            halvings, hits, misses = map(int, counts)
            self._refinement = Refinement(halvings, hits, misses, closest)


def thermalize(context: Context, run: Run, length: int) -> None:
    Thermalization(run, context).run(run.directory.thermalize, length, "thermalize")
