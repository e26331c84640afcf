"""The exact log det(M†M + shift) of a quark operator, on a lattice that is not split.

M's entries are read off from a few of its products: each *probe* has a one on many sites, of which
no two reach the same site. So the matrix is that of the stencil which HMC uses, for any quark.

Sites are eliminated shell by shell, in the order of their distance from one corner. A shell is
coupled only to the next few, so the work is T L⁹ where a dense factor takes T³ L⁹. Staggered SU(2)
quarks have a matrix of quaternions, which halves it again.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..backend.kernels.cholesky import cholesky_kernels
from ..backend.layout.coloring import colors_apart
from ..backend.layout.lanes import STEPS, coordinates_in, number_in
from ..backend.layout.tiling import Indices
from .dirac import DiracOperator, sites_of

# A stop is noticed after at most so many rows.
_ROWS_A_POLL = 256


def _sums(offsets: Indices, size: tuple[int, ...]) -> Indices:
    """Where two of them lead."""
    return np.unique((offsets[:, None] + offsets).reshape(-1, 4) % size, axis=0)


def _firsts(columns: Indices) -> Indices:
    """For each row of M†M, its first entry. `columns` are those of each row of M."""
    firsts = np.full(columns.max() + 1, columns.max())
    np.minimum.at(firsts, columns, columns.min(axis=1, keepdims=True))
    return firsts


def _positions(size: tuple[int, ...], neighbours: Indices) -> Indices:
    """For each even point, its turn. Of a few orders within a shell, this has the least work."""
    points = np.unique(neighbours)
    x = coordinates_in(size, points)
    distances, candidates = np.minimum(x, size - x), []
    folded = (2 * distances - (x > distances)).T[np.argsort(size, kind="stable")]
    for within in (folded, -folded, -folded[::-1]):
        candidates.append(turns := np.zeros(2 * len(points), int))
        turns[points[np.lexsort([*within, distances.sum(axis=1)])]] = np.arange(len(points))
    widths = (np.arange(len(points)) - _firsts(turns[neighbours]) for turns in candidates)
    return candidates[int(np.argmin([width @ width for width in widths]))]


class Elimination:
    def __init__(self, operator: DiracOperator, hops: Sequence[int]) -> None:
        """`hops` are the lengths of those of D."""
        self._operator, lattice = operator, operator.lattice
        size, lanes = lattice.size, lattice.lanes
        offsets = np.unique(np.vstack([length * STEPS for length in hops]) % size, axis=0)
        if operator.image_parity == 0:  # It hops there and back.
            offsets = _sums(offsets, size)
        rows = lattice.points[sites_of(operator.image_parity)].ravel()
        neighbours = number_in(size, coordinates_in(size, rows)[:, None] + offsets)
        turns = _positions(size, neighbours)
        neighbours = np.take_along_axis(neighbours, np.argsort(turns[neighbours]), 1)
        parts = 4 if operator.site_shape == (2,) else 2
        self._square, self._factor = cholesky_kernels(parts)
        width = operator.new_vectors().shape[1] // parts
        colors = colors_apart(size, _sums(offsets, size), parity=0).ravel()
        self._make_probes(colors[lattice.points[sites_of(0)]], width, parts)

        def by_component(numbers: Indices) -> Indices:
            return (numbers[..., None] * width + np.arange(width)).reshape(len(rows), -1)

        columns = by_component(turns[neighbours])
        firsts = _firsts(columns).reshape(-1, lanes).min(axis=1) // lanes * lanes
        ends = np.cumsum(np.arange(1, len(firsts) + 1) * lanes - firsts)
        origins = (ends - np.arange(1, len(firsts) + 1) * lanes) * parts
        self._matrix = lattice.zeros(ends[-1] * parts)
        self._panels = np.column_stack([firsts, origins]).ravel()
        starts = (origins[:, None] * lanes + np.arange(lanes)).ravel()
        self._diagonal = starts + np.arange(len(starts)) * parts * lanes
        site, lane = np.divmod(np.arange(len(rows))[:, None], lanes)
        places = (
            by_component(colors[neighbours]) * len(rows) + site * lanes
        ) * width * parts + lane
        table = np.stack([columns, starts[columns], places], axis=-1).ravel()
        self._layout = table, np.zeros(columns.shape[1] * width * parts), *columns.shape, width
        self._inverses = np.zeros(len(starts))

    def _make_probes(self, colors: Indices, width: int, parts: int) -> None:
        count = (colors.max() + 1) * width
        self._images, sources = (self._operator.new_vectors(count) for _ in range(2))
        self._probes = list(
            zip(np.split(self._images, count), np.split(sources, count), strict=True)
        )
        for number, (_, source) in enumerate(self._probes):
            source[:, number % width * parts] = colors == number // width
        # A quaternion stands for two rows.
        self._multiplicity = parts // 2

    def log_determinant(self, shift: float, poll: Callable[[], None]) -> float:
        """Of the operator as it is loaded. It is −∞ if that is singular to rounding."""
        lattice, matrix, panels = self._operator.lattice, self._matrix, len(self._panels) // 2
        for image, source in self._probes:
            self._operator.apply(image, source)
        matrix.fill(0.0)
        matrix.put(self._diagonal, shift)
        self._square(lattice, matrix, self._images, *self._layout)
        for start in range(0, panels, step := _ROWS_A_POLL // lattice.lanes):
            self._factor(
                lattice, matrix, self._panels, self._inverses, start, min(start + step, panels)
            )
            poll()
        if not np.isfinite(self._inverses).all():
            return -math.inf
        return -2 * self._multiplicity * float(np.log(self._inverses).sum())
