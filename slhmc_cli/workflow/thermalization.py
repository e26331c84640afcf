"""The chain that brings a start to equilibrium."""

import math
from typing import Any

from ..assembly.samplers import hybrid_monte_carlo
from ..assembly.theory import Theory
from ..execution.context import Context
from ..observables.gluonic import GaugeObservables
from ..sampling.hmc import HybridMonteCarlo
from ..sampling.starts import onto_group, random_links
from ..sampling.update import Step
from ..storage.gaugefiles.formats import read_gauge
from .chain import Chain
from .run import Run
from .seeds import make_generator

# Far from equilibrium ΔH grows with the volume, and an exact chain may never leave its start.
_UNTESTED_TRAJECTORIES = 10


class Thermalization(Chain):
    update: HybridMonteCarlo

    def __init__(self, run: Run, context: Context) -> None:
        spec, theory = run.spec, Theory(run.spec, context, run.find_input)
        lattice, start = theory.lattice, spec.thermalize.start
        super().__init__(
            theory, hybrid_monte_carlo(theory, spec.md), make_generator(spec, "thermalize")
        )
        self.columns.append("plaquette")
        self._gauge = GaugeObservables(lattice)
        self._untested = _UNTESTED_TRAJECTORIES if start in ("hot", "cold") else 0
        if start == "hot":
            self.links = random_links(lattice, make_generator(spec, "start"))
        elif start == "cold":
            self.links = lattice.unit_links()
        else:
            matrices = read_gauge(run.find_input(start), lattice.size, lattice.colors)
            self.links = onto_group(lattice, matrices)

    def step(self, number: int) -> Step:
        if number > self._untested:
            return super().step(number)
        proposal = self.update.propose(self.links, self.generators[0])
        return self.update.outcome(self.links, proposal, math.isfinite(proposal.delta_h))

    def observe(self, number: int, step: Step) -> list[Any]:
        return [self._gauge.plaquette(step.links)]
