"""The chain that produces and measures."""

from collections.abc import Iterable
from typing import Any

from ..assembly.meters import Meters
from ..assembly.samplers import build_update
from ..assembly.theory import Theory
from ..execution.context import Context
from ..sampling.update import Step
from ..spec.gauge_keys import LayerSpec
from ..spec.parts import UPDATES
from ..spec.values import to_plain
from ..storage.fieldnotes import notes_for
from ..storage.gaugefiles.formats import write_slab
from ..storage.gaugefiles.reading import Origin
from .chain import Chain
from .run import Run
from .seeds import make_generator
from .transfer import slab_of


def _listed(values: Iterable[Any]) -> str:
    return ", ".join(map(str, values))


def _layer_text(layer: LayerSpec) -> str:
    options = [f"{name} {to_plain(value)}" for name, value in layer.options().items()]
    # The weights of every link would not fit in a header.
    weights = "for each link" if layer.sharing == "link" else str(to_plain(layer.weights))
    return " ".join([layer.type, *(layer.loops or ()), weights, *options])


def _origin(run: Run, algorithm: str, stream: int) -> Origin:
    """What a saved field says of itself: its chain, and the couplings of the target action."""
    spec = run.spec
    origin = {"run": run.directory.path.resolve().name, "algorithm": algorithm, "stream": stream}
    origin |= {"seed": spec.seed, "beta": spec.gauge.beta, "rectangle": spec.gauge.rectangle}
    if fermion := spec.fermion:
        origin |= {"quarks": fermion.action, "mass": _listed(fermion.mass)}
        origin |= {"flavors": _listed(fermion.flavors), "boundary": _listed(fermion.boundary)}
        for name, value in fermion.options().items():
            origin[name] = _listed(value) if isinstance(value, tuple) else value
        origin |= {"layers": "; ".join(map(_layer_text, fermion.layers)) or "none"}
    return {key: str(value) for key, value in origin.items()}


class Stream(Chain):
    def __init__(self, run: Run, context: Context, algorithm: str, index: int) -> None:
        theory = Theory(run.spec, context, run.find_input)
        generator, noise = (
            make_generator(run.spec, "produce", algorithm, index, m) for m in (False, True)
        )
        from_root = context.ranks.from_root
        self._bias = from_root(run.stored_bias) if UPDATES[algorithm].biased else None
        update = build_update(theory, algorithm, lambda: from_root(run.stored_weights), self._bias)
        super().__init__(theory, update, generator)
        self.generators.append(noise)
        self._meters = Meters(theory, noise)
        self.columns += [*self._meters.columns, *update.columns]
        self.store = run.directory.stream(algorithm, index)
        self._origin = _origin(run, algorithm, index)
        # The thermalized field may be frozen in a sector beyond the wall.
        self.start_from(run.directory.bias if self._bias else run.directory.thermalize)

    def observe(self, number: int, step: Step) -> list[Any]:
        produce = self.theory.spec.produce
        kept = number - produce.discard
        if produce.save_every and kept > 0 and kept % produce.save_every == 0:
            path = self.store.folder / "configs" / f"{number:08d}.{produce.format}"
            origin = self._origin | {"trajectory": str(number)}
            origin |= notes_for(dict(zip(self.update.columns, step.notes, strict=True)), self._bias)
            write_slab(path, slab_of(self.theory.lattice, step.links), origin, locked=True)
        return [*self._meters.row(step.links, number), *step.notes]


def extend_stream(context: Context, run: Run, algorithm: str, index: int) -> None:
    stream = Stream(run, context, algorithm, index)
    stream.run(stream.store, run.spec.produce.length_of(index), algorithm)
