"""Gauge fields in NumPy, and the averages that check a file. They do not depend on the split."""

from functools import reduce
from itertools import combinations, combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .spread import Slab

# [x, y, z, t, direction, row, column]
Links = NDArray[np.complex128]


def dagger(matrices: Any) -> Any:
    return matrices.conj().swapaxes(-1, -2)


def inner(left: Any, right: Any) -> Any:
    """Re tr A†B for each pair of matrices."""
    return (left.real * right.real + left.imag * right.imag).sum(axis=-1).sum(axis=-1)


def plaquette(slab: Slab) -> float:
    traces = np.zeros(len(slab.rows))
    for mu, nu in combinations(range(4), 2):
        traces += inner(
            slab.rows[:, mu] @ slab.ahead(mu, nu), slab.rows[:, nu] @ slab.ahead(nu, mu)
        )
    return slab.total(traces) / (6 * slab.volume * slab.colors)


def link_trace(slab: Slab) -> float:
    diagonals = np.diagonal(slab.rows, axis1=-2, axis2=-1).real
    return slab.total(diagonals) / (4 * slab.volume * slab.colors)


def polyakov(slab: Slab) -> complex:
    links = slab.rows[:, 3].reshape(-1, slab.size[3], slab.colors, slab.colors)
    diagonals = np.diagonal(reduce(np.matmul, links.swapaxes(0, 1)), axis1=-2, axis2=-1)
    return complex(slab.total(diagonals.real), slab.total(diagonals.imag)) / slab.count


def _expanded(rows: Any) -> Any:
    """The determinant of [row][column][...], by minors."""
    first, *rest = rows
    if not rest:
        return first[0]
    minors = ([[*row[:k], *row[k + 1 :]] for row in rest] for k in range(len(first)))
    return sum((-1) ** k * first[k] * _expanded(minor) for k, minor in enumerate(minors))


def distance_from_group(matrices: Any) -> Any:
    """For each matrix, the largest entry of U†U − 1 or det U − 1; infinite if not finite."""
    # With the entries first, NumPy works along all the matrices at once.
    u = np.ascontiguousarray(np.moveaxis(matrices, (-2, -1), (0, 1)))
    with np.errstate(all="ignore"):
        distance = np.abs((_expanded(u) if len(u) <= 3 else np.linalg.det(matrices)) - 1)
        for i, j in combinations_with_replacement(range(len(u)), 2):
            distance = np.maximum(distance, np.abs((u[:, i].conj() * u[:, j]).sum(0) - (i == j)))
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
