"""Networks from lists of layers."""

import importlib.util
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from ..backend.layout.lattice import Lattice
from ..errors import InputError
from ..network.layer import Layer, Network
from ..network.loops import make_loop
from ..network.weights import Weights
from ..spec.schema import LayerSpec, LoopSpec
from .lookup import code_of


def _layer_from_file(path: Path) -> type[Layer]:
    source = importlib.util.spec_from_file_location(f"slhmc_layer_{path.stem}", path)
    assert source and source.loader
    module = importlib.util.module_from_spec(source)
    try:
        source.loader.exec_module(module)
    except Exception as error:
        raise InputError(f"cannot load the layer in {path}: {error!r}") from None
    classes = [item for item in vars(module).values() if isinstance(item, type)]
    found = [c for c in classes if issubclass(c, Layer) and c.__module__ == module.__name__]
    if len(found) != 1:
        raise InputError(f"{path} must define exactly one subclass of Layer, not {len(found)}")
    return found[0]


def build_network(
    lattice: Lattice,
    layers: Sequence[LayerSpec],
    custom_loops: Mapping[str, LoopSpec],
    find_input: Callable[[str], Path] = Path,
) -> Network:
    custom = {name: (loop.path, loop.symmetrize) for name, loop in custom_loops.items()}

    def build(spec: LayerSpec) -> Layer:
        weights = Weights(lattice, spec.weight_names, spec.weights or (), spec.sharing, spec.frozen)
        loops = [make_loop(lattice, name, custom) for name in spec.loops or ()]
        make = _layer_from_file(find_input(spec.type)) if spec.is_own else code_of(spec.kind)
        return make(weights, loops, **{name: getattr(spec, name) for name in spec.kind.options})

    return Network([build(spec) for spec in layers])
