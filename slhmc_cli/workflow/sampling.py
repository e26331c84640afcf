"""The chains that thermalize and produce."""

import math
from typing import Any

from ..backend import pointwise
from ..backend.group import Field, Matrices
from ..backend.lattice import Lattice
from ..observables.gauge import GaugeObservables
from ..sampling.hmc import Proposal, random_links
from ..spec.schema import EffectiveSpec
from ..storage.gauge.files import read_gauge, write_gauge
from ..storage.weights import read_weights
from .chain import Chain, make_generator
from .context import Context
from .meters import Meters
from .run import Run
from .theory import Model, Theory

# Far from equilibrium ΔH grows with the volume, and an exact chain may never leave its start.
_UNTESTED_TRAJECTORIES = 10


def make_theory(run: Run, context: Context, processes: int = 1) -> Theory:
    context.watch_compiler()
    return Theory(run.spec, context.threads_for(run.spec.lattice, processes), run.find_input)


def onto_group(lattice: Lattice, matrices: Matrices) -> Field:
    """Links from a file, which may have been rounded to single precision or a few digits."""
    links = lattice.pack(matrices)
    for _ in range(3):
        pointwise.reunitarize(lattice, links)
    return links


def trained_effective(run: Run) -> EffectiveSpec:
    return read_weights(run.directory.weights_file).effective


def trained_model(run: Run, theory: Theory) -> Model:
    """Only the numbers come from weights.toml; the layers are those of the run file."""
    assert run.spec.effective
    model = Model(theory, run.spec.effective)
    model.assign(trained_effective(run))
    return model


class Thermalization(Chain):
    def __init__(self, run: Run, context: Context) -> None:
        spec, theory = run.spec, make_theory(run, context)
        lattice, start = theory.lattice, spec.thermalize.start
        super().__init__(
            theory, theory.sampler(spec.md), make_generator(spec.seed, "thermalize"), context
        )
        self.columns.append("plaquette")
        self._gauge = GaugeObservables(lattice)
        self._untested = _UNTESTED_TRAJECTORIES if start in ("hot", "cold") else 0
        if start == "hot":
            self.links = random_links(lattice, make_generator(spec.seed, "start"))
        elif start == "cold":
            self.links = lattice.unit_links()
        else:
            matrices = read_gauge(run.find_input(start), lattice.size, lattice.colors)
            self.links = onto_group(lattice, matrices)

    def accepts(self, number: int, proposal: Proposal) -> bool:
        if number <= self._untested:
            return math.isfinite(proposal.delta_h)
        return super().accepts(number, proposal)

    def observe(self, number: int, links: Field, proposal: Proposal, accepted: bool) -> list[Any]:
        return [self._gauge.plaquette(links)]


class Stream(Chain):
    def __init__(
        self, run: Run, context: Context, algorithm: str, index: int, processes: int = 1
    ) -> None:
        spec, theory = run.spec, make_theory(run, context, processes)
        model = trained_model(run, theory) if algorithm == "slhmc" else None
        generator, noise = (
            make_generator(spec.seed, "produce", algorithm, index, m) for m in (False, True)
        )
        super().__init__(theory, theory.sampler(spec.md_for(algorithm), model), generator, context)
        self.generators.append(noise)
        self._meters = Meters(theory, noise, context.poll)
        self.columns += self._meters.columns
        self.store = run.directory.stream(algorithm, index)
        self.start_from(run.directory.thermalize)

    def observe(self, number: int, links: Field, proposal: Proposal, accepted: bool) -> list[Any]:
        produce = self.theory.spec.produce
        kept = number - produce.discard
        if produce.save_every and kept > 0 and kept % produce.save_every == 0:
            path = self.store.folder / "configs" / f"{number:08d}.{produce.format}"
            write_gauge(path, self.theory.lattice.unpack(links), locked=True)
        return self._meters.row(links, number)
