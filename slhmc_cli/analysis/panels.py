"""What all figures share."""

from typing import Any

from matplotlib.figure import Figure

from ..spec.parts import UPDATES
from .ensemble import FIELDS

_COLORS, _MARKERS = ("C0", "C3", "C2", "C1", "C4", "C5"), "os^vDP"


def style_of(algorithm: str) -> tuple[str, str]:
    """An algorithm has the same colour and marker in every figure."""
    index = 0 if algorithm == FIELDS else UPDATES[algorithm].number % len(_COLORS)
    return _COLORS[index], _MARKERS[index]


def plain(name: str) -> str:
    """Between two $, Matplotlib would read a column's name as a formula."""
    return name.replace("$", r"\$")


def new_panels(count: int) -> tuple[Figure, list[Any]]:
    columns = min(count, 3)
    rows = -(-count // columns)
    figure = Figure(figsize=(4.4 * columns, 3.4 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
