"""The steps of reading a gauge file that all formats share."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...execution.limits import require_memory
from .boundaries import refuse_open, undo_hidden_signs, undo_signs
from .extents import arrange
from .field import Links, distance_from_group
from .payload import GROUP_TOLERANCE, Encoding, Shape, find_encoding

# Where a field comes from, such as its run and its trajectory.
Origin = dict[str, str]


@dataclass
class Reading:
    """`hint` is what the user says of the file; the rest is what reading finds beside the links."""

    hint: Shape
    origin: Origin = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    has_undone_signs: bool = False

    def encoding(self, data: Any, stated: Shape) -> Encoding:
        """Codes that are built for any N often label every file SU(3). The data then decides."""
        try:
            encoding = find_encoding(data, stated.merged_with(self.hint))
        except InputError:
            if not (other := self._other_group(data, stated)):
                raise
            return other
        return encoding if encoding.suits(data) else self._other_group(data, stated) or encoding

    def _other_group(self, data: Any, stated: Shape) -> Encoding | None:
        try:
            found = find_encoding(data, replace(stated, colors=None, rows=None))
        except InputError:
            return None
        if stated.colors in (None, found.colors) or not found.suits(data):
            return None
        replace(stated, colors=found.colors).merged_with(self.hint)
        self.remarks.append(
            f"it is labelled SU({stated.colors}), but its links are in SU({found.colors}) and are "
            "read as that"
        )
        return found

    def links(self, data: Any, encoding: Encoding, place: Callable[[Any], Links]) -> Links:
        """Periodic links of the group. `place` takes them from [site, direction] to the lattice."""
        sites = len(data) // encoding.site_bytes
        require_memory(3 * sites * 4 * encoding.colors**2 * 16, "reading it")
        matrices = encoding.matrices(data)
        distances = distance_from_group(matrices)
        is_off = distances > GROUP_TOLERANCE
        is_negated = distance_from_group(-matrices[is_off]) <= GROUP_TOLERANCE
        if not is_negated.all():
            if not np.count_nonzero(matrices[is_off][~is_negated]):
                refuse_open(place(matrices))
            distances[is_off] *= ~is_negated
            raise InputError(
                f"{(~is_negated).sum():,} of its links are far from SU({encoding.colors}): "
                f"off by {distances.max():.1e} at site {np.argmax(distances) // 4:,} of the file"
            )
        links, undone = place(matrices), []
        if is_off.any():
            undone = list(undo_signs(links))
        elif encoding.colors % 2 and encoding.rows < encoding.colors:
            undone = list(undo_hidden_signs(links))
        self.remarks += undone
        self.has_undone_signs = bool(undone)
        return links

    def links_in_file_order(
        self, data: Any, encoding: Encoding, size: tuple[int, ...] | None
    ) -> Links:
        """`size` is what the file states."""
        known = size or self.hint.size
        return self.links(data, encoding, lambda matrices: arrange(matrices, known, bool(size)))
