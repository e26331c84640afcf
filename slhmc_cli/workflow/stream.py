"""The chain that produces and measures."""

from typing import Any

from ..assembly.meters import Meters
from ..assembly.samplers import build_update
from ..assembly.theory import Theory
from ..execution.context import Context
from ..sampling.update import Step
from ..storage.gaugefiles.formats import write_gauge
from .chain import Chain
from .run import Run
from .seeds import make_generator


class Stream(Chain):
    def __init__(self, run: Run, context: Context, algorithm: str, index: int) -> None:
        theory = Theory(run.spec, context, run.find_input)
        generator, noise = (
            make_generator(run.spec, "produce", algorithm, index, m) for m in (False, True)
        )
        super().__init__(theory, build_update(theory, algorithm, run.stored_weights), generator)
        self.generators.append(noise)
        self._meters = Meters(theory, noise)
        self.columns += self._meters.columns
        self.store = run.directory.stream(algorithm, index)
        self.start_from(run.directory.thermalize)

    def observe(self, number: int, step: Step) -> list[Any]:
        produce = self.theory.spec.produce
        kept = number - produce.discard
        if produce.save_every and kept > 0 and kept % produce.save_every == 0:
            path = self.store.folder / "configs" / f"{number:08d}.{produce.format}"
            write_gauge(path, self.theory.lattice.unpack(step.links), locked=True)
        return self._meters.row(step.links, number)
