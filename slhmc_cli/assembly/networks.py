"""Networks from lists of layers."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..backend.layout.lattice import Lattice
from ..network.layer import Layer, Network
from ..network.loops import make_loop
from ..network.weights import Weights
from ..spec.gauge_keys import LayerSpec
from ..spec.schema import LoopSpec
from .lookup import code_of
from .own_layers import load_layer, require_splittable


def build_network(
    lattice: Lattice,
    layers: Sequence[LayerSpec],
    custom_loops: Mapping[str, LoopSpec],
    find_input: Callable[[str], Path] = Path,
) -> Network:
    custom = {name: (loop.path, loop.symmetrize) for name, loop in custom_loops.items()}

    def around(spec: LayerSpec, weights: Weights) -> Layer:
        loops = [make_loop(weights.lattice, name, custom) for name in spec.loops or ()]
        make = load_layer(find_input(spec.type)) if spec.is_own else code_of(spec.kind)
        return make(weights, loops, **{name: getattr(spec, name) for name in spec.kind.options})

    def build(spec: LayerSpec, lattice: Lattice) -> Layer:
        weights = Weights(lattice, spec.weight_names, spec.weights or (), spec.sharing, spec.frozen)
        return around(spec, weights)

    for spec in layers:
        if spec.is_own and lattice.ranks.size > 1:
            require_splittable(lattice, spec, build, find_input(spec.type))
    makers = [] if any(spec.is_own for spec in layers) else [partial(around, s) for s in layers]
    return Network([build(spec, lattice) for spec in layers], makers)


def with_weights_of(specs: Sequence[LayerSpec], network: Network) -> tuple[LayerSpec, ...]:
    """The layers that a network was built from, with the weights that it has now."""
    tables = (layer.weights.values.tolist() for layer in network.layers)
    return tuple(
        replace(spec, weights=tuple(tuple(row) if row[1:] else row[0] for row in rows))
        for spec, rows in zip(specs, tables, strict=True)
    )


def plain_stouts(weights: Iterable[float]) -> tuple[LayerSpec, ...]:
    return tuple(LayerSpec(loops=("plaquette",), weights=(float(weight),)) for weight in weights)
