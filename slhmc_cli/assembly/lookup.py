"""The code that a row of `spec.parts` names. It is imported only when a run needs it."""

import pkgutil
from typing import Any

from ..spec.parts import LayerKind, MeasurementKind, QuarkKind, UpdateKind


def named_code(name: str) -> Any:
    return pkgutil.resolve_name(f"{__name__.partition('.')[0]}.{name}")


def code_of(kind: LayerKind | QuarkKind | UpdateKind | MeasurementKind) -> Any:
    return named_code(kind.code)
