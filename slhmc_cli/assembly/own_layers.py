"""Layers in users' own files."""

import hashlib
import sys
from functools import cache
from pathlib import Path
from types import ModuleType

from ..errors import InputError
from ..network.layer import Layer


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
