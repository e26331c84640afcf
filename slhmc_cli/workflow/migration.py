"""Checkpoints of format 1, in which a training's samples are stacked as they were in memory."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend.layout.lanes import Layout, coordinates_in


@dataclass(frozen=True)
class _InPointOrder:
    """A field [site, ..., lane] of an unsplit lattice, which is read a slice at a time."""

    field: Any
    size: tuple[int, ...]
    is_even_half: int

    def __getitem__(self, part: slice) -> Any:
        coordinates = coordinates_in(
            self.size, np.arange(part.start, part.stop) << self.is_even_half
        )
        if self.is_even_half:
            coordinates[:, 3] += coordinates.sum(axis=1) % 2
        layout = Layout(self.size, self.field.shape[-1])
        sites, lanes = np.divmod(layout.locate(coordinates)[1], layout.lanes)
        return self.field[sites >> self.is_even_half, ..., lanes]


def with_samples_apart(state: Mapping[str, Any], size: tuple[int, ...]) -> dict[str, Any]:
    """An optimizer's state, with the names and the order of format 2."""
    return dict(state) | {
        f"{kind}_{k}_{j}": _InPointOrder(field, size, kind == "pseudofermions")
        for kind in ("links", "pseudofermions")
        for k, fields in enumerate(state.get(kind, ()))
        for j, field in enumerate(fields)
    }
