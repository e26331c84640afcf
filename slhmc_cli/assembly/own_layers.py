"""Layers in users' own files."""

import hashlib
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from types import ModuleType

import numpy as np

from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from ..errors import InputError
from ..network.layer import Layer
from ..ranks import ALONE, Ranks
from ..sampling.starts import smooth_links
from ..spec.gauge_keys import LayerSpec

_TRIAL_SIZE = 4, 4, 4, 8
_splittable: set[tuple[object, ...]] = set()


def load_layer(path: Path) -> type[Layer]:
    """Runs the source itself. Python's importer could run a `.pyc` that lies beside it."""
    try:
        return _layer_in(path.read_bytes(), path.absolute())
    except OSError as error:
        raise InputError(f"cannot read the layer in {path}: {error.strerror}") from None


@cache
def _layer_in(source: bytes, path: Path) -> type[Layer]:
    module = ModuleType(f"slhmc_layer_{hashlib.sha256(source).hexdigest()[:16]}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot load the layer in {path}: {error!r}") from None
    classes = [item for item in vars(module).values() if isinstance(item, type)]
    found = [c for c in classes if issubclass(c, Layer) and c.__module__ == module.__name__]
    if len(found) != 1:
        raise InputError(f"{path} must define exactly one subclass of Layer, not {len(found)}")
    return found[0]


def _passes(layer: Layer) -> list[Field]:
    """Its output and both its gradients, for fields that are the same on any split."""
    lattice, generator = layer.lattice, np.random.default_rng(0)
    links, turned = (smooth_links(lattice, generator, 0.5) for _ in range(2))
    layer.weights.values += 0.01  # At zero a term drops out, and a fault in it would pass.
    output = lattice.from_lanes(layer.forward(links))
    layer.backward(links, turned, True)
    return [output, lattice.from_lanes(turned), layer.weights.gradient]


def _fault_when_split(make: Callable[[Ranks], Layer], pair: Ranks) -> str | None:
    try:
        whole, split = (_passes(make(ranks)) for ranks in (ALONE, pair))
    except Exception as error:
        if not pair.all_have_failed():
            raise
        return f"fails the trial that --split needs, on a small lattice: {error!r}"
    if all(map(partial(np.allclose, rtol=1e-9, atol=1e-11, equal_nan=True), whole, split)):
        return None
    return (
        "gives other numbers with --split. It may use NumPy within a site, but must leave sums "
        "over sites to `pointwise` and `weights.add_gradient`"
    )


def require_splittable(
    lattice: Lattice, spec: LayerSpec, build: Callable[[LayerSpec, Lattice], Layer], path: Path
) -> None:
    """NumPy sees only a rank's own sites, so a layer that sums over them in NumPy would be wrong.

    Two ranks therefore try the layer on a small lattice, both whole and split.
    """
    if (key := (path, spec.loops, spec.sharing)) in _splittable:
        return

    def make(ranks: Ranks) -> Layer:
        small = replace(spec, weights=tuple(float(np.mean(row)) for row in spec.weights or ()))
        return build(small, Lattice(_TRIAL_SIZE, lattice.colors, ranks=ranks))

    pair = lattice.ranks.first_two()
    for fault in filter(None, lattice.ranks.gather(pair and _fault_when_split(make, pair))):
        raise InputError(f"the layer in {path} {fault}")
    _splittable.add(key)
