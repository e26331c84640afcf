"""The Wilson operator between the fields of a `Subspace`, and a rough solver for it.

The solver starts from a guess that is exact for the few modes Z which the subspace was cut from.
They hold the lowest eigenvalues, which would otherwise cost most of its steps.
"""

from functools import partial
from typing import cast

import numpy as np

from ..backend.groups.group import Field, Matrices
from ..backend.kernels.coarse import coarse_kernels
from ..backend.kernels.dense import pack_rows
from ..backend.layout.aggregates import Aggregates
from ..backend.layout.alignment import aligned_zeros
from ..backend.layout.lattice import Lattice
from .residuals import Residuals, Space
from .spinors import apply_gamma5

_DIRECTIONS, _FALL, _MOST_STEPS = 16, 0.1, 64
# Added to a Hermitian matrix as a multiple of i, it keeps that from being singular.
_TINY = 1e-9


def adjoint(matrices: Matrices) -> Matrices:
    return matrices.conj().swapaxes(-1, -2)


def as_matrices(columns: Field) -> Matrices:
    """[site, column, row × real and imaginary part, lane] to [site, lane, row, column]."""
    sites, count, size, lanes = columns.shape
    parts = columns.reshape(sites, count, size // 2, 2, lanes).transpose(0, 4, 2, 1, 3)
    return cast(Matrices, np.ascontiguousarray(parts).view(np.complex64)[..., 0])


def as_columns(matrices: Matrices) -> Field:
    sites, lanes, rows, count = matrices.shape
    parts = np.ascontiguousarray(matrices, np.complex64).view(np.float32)
    columns = parts.reshape(sites, lanes, rows, count, 2).transpose(0, 3, 2, 4, 1)
    return cast(Field, np.ascontiguousarray(columns).reshape(sites, count, 2 * rows, lanes))


def _side_by_side(blocks: Matrices) -> Matrices:
    """[..., chirality, row, column] as one matrix with two blocks."""
    count = blocks.shape[-1]
    whole = np.zeros((*blocks.shape[:-3], 2 * count, 2 * count), np.complex64)
    whole[..., :count, :count], whole[..., count:, count:] = np.moveaxis(blocks, -3, 0)
    return whole


class CoarseOperator:
    """Q = P† (γ5 D + i twist on the even sites) P = A + H, where H joins neighbours."""

    def __init__(self, lattice: Lattice, aggregates: Aggregates, vectors: int, width: int) -> None:
        self._lattice, self._aggregates = lattice, aggregates
        self._vectors, self._width = vectors, width
        shape = 2 * vectors, 2 * vectors, lattice.lanes
        # For each site and direction, the columns of the matrix that brings the neighbour ahead.
        self.links = aligned_zeros(aggregates.count, 4, *shape, dtype=np.int32)
        self._inverses = aligned_zeros(aggregates.count, *shape, dtype=np.int32)
        own = np.arange(len(aggregates.numbers[0]))
        self._space = Space(lattice, aggregates.numbers[0], own[:, None])
        self._solvers: dict[int, tuple[Residuals, Field]] = {}
        self.steps = 0

    def assign(
        self, local: Matrices, even_share: Matrices, diagonal: float, spinors: Matrices
    ) -> None:
        """After the `links`: A for this 4 + m, and for each chirality what multiplies i twist.

        The `spinors` give Z, for each chirality too.
        """
        self._local, self._even_share, self._diagonal = local, even_share, diagonal
        self._modes = _side_by_side(self._aggregates.halves(spinors)[0])
        self._inverted = np.nan, np.nan
        halves = self._aggregates.halves(self.links)
        self._links_behind = [
            rows.fetch(half.reshape(-1, *half.shape[2:]))
            for rows, half in zip(self._aggregates.links_behind, halves[::-1], strict=True)
        ]

    def _invert(self, diagonal: float, twist: float) -> None:
        count, size = self._vectors, (2 * self._vectors) ** 2
        added = np.diag(np.repeat([1, -1], count) * (diagonal - self._diagonal) + 1j * _TINY)
        columns = self._lattice.zeros(len(self._local), 2 * count, 4 * count)
        self._tests = np.empty_like(self._modes)
        for site, (local, share) in enumerate(zip(self._local, self._even_share, strict=True)):
            matrices = local + added + 1j * twist * _side_by_side(share)
            columns[site] = as_columns(np.linalg.inv(matrices)[None])[0]
            if site < len(self._tests):
                self._tests[site] = adjoint(self._modes[site]) @ matrices
        pack_rows(self._lattice, self._inverses, columns, len(columns), size, 0, size)
        self._inverted = diagonal, twist
        batches = np.split(self._modes, 2 * count // self._width, axis=-1)
        self._among_modes = np.linalg.inv(
            np.hstack([self._tested(self._image(z)) for z in batches])
        )

    def _image(self, modes: Matrices) -> Field:
        batch = self._lattice.zeros(len(self._local), self._width, 4 * self._vectors)
        image, work = self._aggregates.halves(batch)
        self._search(work, work, np.empty_like(image), image, as_columns(modes))
        return image

    def _tested(self, field: Field) -> Matrices:
        """Z† A field. With that A, the Schur complement is Hermitian."""
        return self._space.total((self._tests @ as_matrices(field)).sum(axis=1, dtype=complex))

    def _step(
        self, parity: int, out: Field, local: Field, other: Field, factors: tuple[float, ...]
    ) -> None:
        aggregates, sources = self._aggregates, out.shape[1]
        rows, behind = aggregates.neighbours[parity], aggregates.links_behind[parity]
        coarse_kernels(self._vectors, sources).step(
            self._lattice,
            *(out, local, rows.fetch(other) if factors[2] else other),
            *(aggregates.halves(own)[parity] for own in (self._inverses, self.links)),
            self._links_behind[parity],
            *(table.ravel() for table in (rows.table, aggregates.masks[parity], behind.table)),
            len(out),
            *factors,
        )

    def _search(self, work: Field, odd: Field, direction: Field, image: Field, rest: Field) -> None:
        """With the Schur complement 1 − A⁻¹ H A⁻¹ H."""
        np.copyto(direction, rest)
        self._step(1, work, odd, rest, (0.0, 0.0, 1.0))
        self._step(0, image, rest, work, (1.0, 0.0, -1.0))

    def solve(self, field: Field, diagonal: float, twist: float) -> None:
        """field ← Q⁻¹ γ5 field, roughly. It is [aggregate, source, component, lane]."""
        if (diagonal, twist) != self._inverted:
            self._invert(diagonal, twist)
        apply_gamma5(field.reshape(-1, *field.shape[2:]))
        even, odd = self._aggregates.halves(field)
        if (sources := field.shape[1]) not in self._solvers:
            own = Residuals(self._space, self._lattice.zeros(2 * _DIRECTIONS + 2, *even.shape[:-1]))
            self._solvers[sources] = own, self._lattice.zeros(*odd.shape[:-1])
        solver, work = self._solvers[sources]
        self._step(1, work, odd, even, (0.0, 1.0, 0.0))
        self._step(0, solver.residual, even, work, (0.0, 1.0, -1.0))
        weights = self._among_modes @ self._tested(solver.residual)
        guess = as_columns(self._modes @ weights.astype(np.complex64))
        self.steps += 1 + solver.solve(partial(self._search, work, odd), _FALL, _MOST_STEPS, guess)
        np.copyto(even, solver.solution)
        self._step(1, work, odd, even, (0.0, 1.0, -1.0))
        np.copyto(odd, work)
