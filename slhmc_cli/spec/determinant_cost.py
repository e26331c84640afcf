"""What the exact determinant of SLMC costs, as `quarks.elimination` computes it."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from .schema import RunSpec

# What a core does in that kernel. No clock may decide whether a run file is valid.
_FLOPS_A_SECOND = 4e10


@dataclass(frozen=True)
class DeterminantCost:
    seconds: float
    bytes: int


def determinant_cost(spec: RunSpec) -> DeterminantCost:
    """For all species."""
    assert spec.fermion
    kind, colors = spec.fermion.kind, spec.lattice.colors
    parts = 4 if colors == 2 and not kind.family.has_spin else 2
    along = ([1.0, *[2.0] * (extent // 2 - 1), 1.0] for extent in spec.lattice.size)
    rows = (
        reduce(np.convolve, along, np.ones(1))[::2] * 2 * colors * kind.family.vector_size / parts
    )
    # A row reaches back over so many shells of even sites.
    reach = max(kind.hops) * (1 + kind.family.has_spin)
    means = np.convolve(rows, [0.5, *[1.0] * (reach - 1), 0.5])[: len(rows)]
    flops = parts**2 * (rows @ means**2) * len(spec.fermion.mass)
    return DeterminantCost(float(flops) / _FLOPS_A_SECOND, int(8 * parts * (rows @ means)))
