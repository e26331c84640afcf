"""From a gauge file to a lattice's links."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..assembly.capacity import require_division
from ..execution.context import Context
from ..spec.resolve import resolve
from ..spec.schema import LatticeSpec, ProduceSpec, RunSpec
from ..storage.fieldnotes import Histories
from ..storage.gaugefiles import field
from ..storage.gaugefiles.extents import UnknownSize
from ..storage.gaugefiles.formats import read_slab
from ..storage.gaugefiles.reading import Origin
from ..storage.gaugefiles.spread import Slab
from ..storage.parallel import joint_crc32
from .run import Run

if TYPE_CHECKING:
    from ..backend.groups.group import Field
    from ..backend.layout.lattice import Lattice


def packed(lattice: "Lattice", slab: Slab) -> "Field":
    from ..sampling.starts import onto_group
    from .transfer import links_of

    links, distance = links_of(lattice, slab), field.distance_from_group(slab.rows).max(initial=0)
    is_exact = slab.ranks.largest(distance) < 1e-10  # Then it is measured as stored.
    return links if is_exact else onto_group(lattice, links)


def read_file(
    context: Context,
    path: Path,
    size: Sequence[int] | None,
    colors: int | None,
    histories: Histories | None = None,
) -> tuple[Slab, Origin]:
    slab, origin = read_slab(path, size, colors, context.reporter.warning, context.ranks, histories)
    require_division(slab.size, context)
    return slab, origin


def read_for(
    run: Run,
    path: Path,
    size: Sequence[int] | None,
    context: Context,
    histories: Histories | None = None,
) -> tuple[Slab, Origin]:
    """The run says what the file does not."""
    shape = run.spec.lattice
    try:
        return read_file(context, path, size, shape.colors, histories)
    except UnknownSize:
        return read_file(context, path, shape.size, shape.colors, histories)


def checksum_of(slab: Slab) -> int:
    """64 bits that depend on the links alone, and not on the file's format or on the split."""
    halves = (np.ascontiguousarray(half) for half in (slab.rows[:, :2], slab.rows[:, 2:]))
    high, low = (joint_crc32(slab.ranks, [half]) for half in halves)
    return high << 32 | low


def for_measuring(spec: RunSpec, size: tuple[int, ...]) -> RunSpec:
    """The run on a lattice of this size, with only what measuring and predicting need."""
    if size == spec.lattice.size:
        return spec
    others: dict[str, Any] = dict.fromkeys(["effective", "train", "slmc", "bias", "data"])
    shape = LatticeSpec(size, spec.lattice.colors)
    return resolve(replace(spec, lattice=shape, produce=ProduceSpec(), **others))
