"""Layers and functions in users' own files."""

import hashlib
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from ..errors import InputError, SlhmcError
from ..network.layer import Blueprint, Layer
from ..network.weights import slopes_for
from ..ranks import ALONE, Ranks
from ..sampling.starts import smooth_links
from ..spec.gauge_keys import LayerSpec
from ..spec.values import split_function
from ..training.prediction_losses import Loss, own_loss

_TRIAL_SIZE = 4, 4, 4, 8
_splittable: set[tuple[object, ...]] = set()


def _load(path: Path) -> ModuleType:
    """Runs the source itself. Python's importer could run a `.pyc` that lies beside it."""
    try:
        return _module_of(path.read_bytes(), path.absolute())
    except OSError as error:
        raise InputError(f"cannot read the code in {path}: {error.strerror}") from None


@cache
def _module_of(source: bytes, path: Path) -> ModuleType:
    module = ModuleType(f"slhmc_layer_{hashlib.sha256(source).hexdigest()[:16]}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot load the code in {path}: {error!r}") from None
    return module


def _defined_in(module: ModuleType) -> dict[str, Any]:
    own = vars(module).items()
    return {name: item for name, item in own if getattr(item, "__module__", "") == module.__name__}


def load_layer(path: Path) -> type[Layer]:
    own = _defined_in(_load(path))
    found = {item for item in own.values() if isinstance(item, type) and issubclass(item, Layer)}
    if len(found) != 1:
        hint = (
            f'. For a function of slhmc_cli.nn, end the type in ".py:{[*own][-1]}"'
            if own and not found
            else ""
        )
        raise InputError(
            f"{path} must define exactly one subclass of Layer, not {len(found)}{hint}"
        )
    return found.pop()


def load_function(path: Path, name: str) -> Callable[..., Any]:
    if not callable(function := getattr(module := _load(path), name, None)):
        raise InputError(
            f"{path} has no function {name}; it has {', '.join(_defined_in(module)) or 'none'}"
        )
    return function


def load_loss(name: str, find_input: Callable[[str], Path], spread: float) -> Loss:
    """From file.py:function. A plain file has one function, or one that is called `loss`."""
    file, function = split_function(name)
    path = find_input(file)
    own = [key for key, item in _defined_in(_load(path)).items() if callable(item)]
    function = function or (own[0] if len(own) == 1 else "loss")
    loss = own_loss(load_function(path, function), spread)

    def guarded(prediction: Field, target: Field) -> tuple[float, Field]:
        with naming_the_line(path, function):
            return loss(prediction, target)

    return guarded


@contextmanager
def naming_the_line(path: Path, function: str) -> Iterator[None]:
    """Whatever goes wrong while a user's function is traced is a mistake at a line of its file."""
    try:
        yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if frame.filename == str(path.absolute())]
        where = f"line {own[-1].lineno}, `{own[-1].line}`" if own else function
        cause = str(error) if isinstance(error, SlhmcError) else repr(error)
        raise InputError(f"{path}, {where}: {cause}") from None


def _passes(blueprint: Blueprint, lattice: Lattice) -> list[Field]:
    """Its output and both its gradients, for fields that are the same on any split."""
    generator, parameter = np.random.default_rng(0), blueprint.parameters[""]
    links, turned = (smooth_links(lattice, generator, 0.5) for _ in range(2))
    parameter.values += 0.01  # At zero a term drops out, and a fault in it would pass.
    output = lattice.from_lanes((layer := blueprint.make(lattice)).forward(links))
    layer.pull_back(links, turned, slopes := slopes_for([parameter]))
    return [output, lattice.from_lanes(turned), *slopes.values()]


def _fault_when_split(passes: Callable[[Ranks], list[Field]], pair: Ranks) -> str | None:
    try:
        whole, split = map(passes, (ALONE, pair))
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
    lattice: Lattice, spec: LayerSpec, build: Callable[[LayerSpec, int], Blueprint], path: Path
) -> None:
    """NumPy sees only a rank's own sites, so a layer that sums over them in NumPy would be wrong.

    Two ranks therefore try the layer on a small lattice, both whole and split.
    """
    if (key := (path, spec.loops, spec.sharing)) in _splittable:
        return

    def passes(ranks: Ranks) -> list[Field]:
        means, small = (
            tuple(float(np.mean(row)) for row in spec.rows),
            Lattice(_TRIAL_SIZE, lattice.colors, ranks=ranks),
        )
        return _passes(build(replace(spec, weights=means, frozen=False), small.volume), small)

    pair = lattice.ranks.first_two()
    for fault in filter(None, lattice.ranks.gather(pair and _fault_when_split(passes, pair))):
        raise InputError(f"the layer in {path} {fault}")
    _splittable.add(key)
