"""The fields that multigrid solves for exactly: a few spinors, cut up by aggregate and chirality.

Low modes look alike within a small box, so pieces of a few of them span nearly all the others
(Lüscher, arXiv:0706.2298; Babich and others, arXiv:1005.3043).
"""

from typing import cast

import numpy as np

from ..backend.groups.group import Field, Matrices
from ..backend.kernels.coarse import coarse_kernels, piece_of_operator
from ..backend.kernels.dense import pack_rows, unpack_rows
from ..backend.layout.aggregates import Aggregates
from ..backend.layout.alignment import aligned_zeros
from ..backend.layout.lattice import Lattice
from .coarse_operator import CoarseOperator, adjoint, as_columns, as_matrices
from .spinors import apply_gamma5, by_chirality
from .wilson_batches import WilsonFields, flat

# Of the largest entry, added to a Gram matrix: on a free field the spinors may not be independent.
_RIDGE = 1e-5


def _cholesky(gram: Matrices) -> Matrices:
    """The upper factor. Links that are not numbers are left for the solver to find."""
    largest, unit = np.abs(gram).max(axis=(-1, -2), keepdims=True), np.eye(gram.shape[-1])
    usable = np.where((largest > 0) & (largest < np.inf), gram + _RIDGE * largest * unit, unit)
    return np.asarray(np.linalg.cholesky(usable, upper=True), gram.dtype)


class Subspace:
    """Its spinors are handled in batches of `width`, which are [pair, source, component, lane]."""

    def __init__(self, lattice: Lattice, vectors: int, width: int) -> None:
        self._lattice, self.vectors, self._width = lattice, vectors, width
        self.aggregates = aggregates = Aggregates(lattice)
        self.coarse = CoarseOperator(lattice, aggregates, vectors, width)
        shape = vectors, 4 * lattice.colors, lattice.lanes
        self._basis = [aligned_zeros(r.count, *shape, dtype=np.int32) for r in aggregates.members]
        self.starts = range(0, vectors, width)

    def new_coarse(self, sources: int) -> Field:
        return self._lattice.zeros(self.aggregates.count, sources, 4 * self.vectors)

    def restrict(
        self, out: Field, field: Field, parity: int = 0, face: int | None = None, add: bool = False
    ) -> Field:
        """out = P† field, from the sites of this parity, or those of them on a face."""
        rows = self.aggregates.members[parity]
        table = rows.table if face is None else self.aggregates.faces[parity][face]
        fields = out, self._basis[parity], rows.fetch(field), table.ravel()
        kernel = coarse_kernels(self.vectors, out.shape[1]).restrict
        kernel(self._lattice, *fields, *table.shape, int(add))
        return out

    def prolong(self, out: Field, coarse: Field, parity: int = 0) -> Field:
        """out = P coarse."""
        rows = self.aggregates.members[parity]
        fields = (room := rows.room(out)), self._basis[parity], coarse, rows.table.ravel()
        coarse_kernels(self.vectors, coarse.shape[1]).prolong(
            self._lattice, *fields, *rows.table.shape
        )
        rows.put(out, room)
        return out

    def _part(self, parity: int, start: int) -> tuple[int, ...]:
        size, count = 4 * self._lattice.colors, len(self._basis[parity])
        return count, self._width * size, start * size, self.vectors * size

    def store(self, start: int, batch: Field, parity: int = 0) -> None:
        """As the spinors from this one on."""
        rows = self.aggregates.members[parity].fetch(batch)
        pack_rows(self._lattice, self._basis[parity], rows, *self._part(parity, start))

    def load(self, out: Field, start: int, parity: int = 0) -> Field:
        rows = self.aggregates.members[parity]
        room = rows.room(out)
        unpack_rows(self._lattice, room, self._basis[parity], *self._part(parity, start))
        rows.put(out, room)
        return out

    def _gram(self, work: Field, parity: int) -> Matrices:
        """[aggregate, lane, chirality, row, column]."""
        columns = [
            self.restrict(self.new_coarse(self._width), self.load(work, start, parity), parity)
            for start in self.starts
        ]
        both = as_matrices(np.concatenate(columns, axis=1))
        return both.reshape(*both.shape[:2], 2, self.vectors, self.vectors)

    def _as_coarse(self, matrices: Matrices) -> list[Field]:
        """For each batch, the coarse vectors that are the columns of these for both chiralities."""
        columns = as_columns(matrices.reshape(*matrices.shape[:2], 2 * self.vectors, self.vectors))
        return [columns[:, start : start + self._width].copy() for start in self.starts]

    def _independent(self, pieces: Matrices) -> Matrices:
        """Orthonormal over the whole lattice, since inverse iteration would make them all one."""
        grams = (adjoint(pieces) @ pieces.astype(complex)).sum(axis=(1, 2))
        numbers, ranks = np.concatenate(self.aggregates.numbers), self._lattice.ranks
        order, parts = (np.concatenate(ranks.gather(own)) for own in (numbers, grams))
        factor = _cholesky(parts[np.argsort(order)].sum(axis=0))
        return np.asarray(pieces @ np.linalg.inv(factor), pieces.dtype)

    def _orthonormalise(self, work: Field) -> Matrices:
        """Within each aggregate. Returns the Gram matrix of the even sites."""
        even, odd = (self._gram(work, parity) for parity in (0, 1))
        # The stored spinors in the new basis.
        pieces = _cholesky(even + odd)
        self._spinors = self._independent(pieces)
        mixing = cast(Matrices, np.linalg.inv(pieces))
        # A spinor is mixed only with earlier ones, so the last batch can be replaced first.
        for start, own in reversed(list(zip(self.starts, self._as_coarse(mixing), strict=True))):
            for parity in (0, 1):
                self.store(start, self.prolong(work, own, parity), parity)
        return np.asarray(adjoint(mixing) @ even @ mixing)

    def _project(self, fields: WilsonFields, work: Field) -> Matrices:
        """Sets the coarse links. Returns half of A, whose other half is the adjoint."""
        lattice, aggregates, rows = self._lattice, self.aggregates, 2 * self.vectors
        *halves, image = map(flat, work)
        inner, columns = self.new_coarse(rows), self.new_coarse(self._width)
        for first in range(0, rows, self._width):
            chirality, start = divmod(first, self.vectors)
            for parity in (0, 1):
                self.load(work[parity], start, parity)
                by_chirality(halves[parity])[:, 1 - chirality] = 0.0
            for face in (0, 1, 2, 3, None):
                for parity in (0, 1):
                    piece_of_operator(self._width)(
                        lattice,
                        *(image, halves[parity], halves[1 - parity], *fields.of_parity(parity)),
                        *(aggregates.exits, parity, 0 if face is None else 1 << face),
                    )
                    self.restrict(columns, work[2], parity, face, add=parity > 0)
                apply_gamma5(flat(columns))
                if face is None:
                    inner[:, first : first + self._width] = columns
                else:
                    part = self._width * rows, (face * rows + first) * rows, 4 * rows**2
                    pack_rows(lattice, self.coarse.links, columns, len(columns), *part)
        return as_matrices(inner)

    def build(self, fields: WilsonFields, work: Field) -> None:
        """From spinors that are stored on both parities. It takes three batches of `work`."""
        share = self._orthonormalise(work[0])
        local = self._project(fields, work)
        local += adjoint(local)
        self.coarse.assign(local, share, fields.diagonal, self._spinors)

    def orthonormal_spinors(self) -> list[Field]:
        """Batches of coarse vectors that span the stored spinors."""
        return self._as_coarse(self._spinors)
