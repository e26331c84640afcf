"""Gauge fields as NumPy arrays [x, y, z, t, direction, row, column], and what checks a file."""

from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

Links = NDArray[np.complex128]


def dagger(matrices: Any) -> Any:
    return matrices.conj().swapaxes(-1, -2)


def plaquette(links: Links) -> float:
    total = 0.0
    for mu, nu in combinations(range(4), 2):
        first, second = links[..., mu, :, :], links[..., nu, :, :]
        one_way, other_way = first @ np.roll(second, -1, mu), second @ np.roll(first, -1, nu)
        total += np.vdot(other_way, one_way).real
    return float(total / (6 * links[..., 0, 0, :].size))


def link_trace(links: Links) -> float:
    return float(np.diagonal(links, axis1=-2, axis2=-1).real.mean())


def polyakov(links: Links) -> complex:
    lines = reduce(np.matmul, np.moveaxis(links[..., 3, :, :], 3, 0))
    return complex(np.trace(lines, axis1=-2, axis2=-1).mean())


def distance_from_group(matrices: Any) -> Any:
    """For each matrix, the largest entry of U†U − 1 or det U − 1; infinite if not finite."""
    with np.errstate(all="ignore"):
        unitarity = np.abs(dagger(matrices) @ matrices - np.eye(matrices.shape[-1])).max((-2, -1))
        distance = np.maximum(unitarity, np.abs(np.linalg.det(matrices) - 1))
    return np.nan_to_num(distance, nan=np.inf, posinf=np.inf)


def with_last_row(rows: Any) -> Any:
    """Complete N − 1 rows of an SU(N) matrix: the last row is the conjugate of its cofactors."""
    colors = rows.shape[-1]
    with np.errstate(all="ignore"):
        cofactors = [
            (-1) ** (colors - 1 + column) * np.linalg.det(np.delete(rows, column, axis=-1))
            for column in range(colors)
        ]
    return np.concatenate([rows, np.stack(cofactors, axis=-1).conj()[..., None, :]], axis=-2)
