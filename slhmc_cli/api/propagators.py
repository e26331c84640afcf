"""Solves and propagators as arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..analysis.gamma import safe_unit
from ..assembly.theory import Theory
from ..backend.groups.group import Field, Matrices
from ..errors import InputError
from ..execution.context import Context
from ..quarks.columns import Columns
from ..spec.runfile import parse_run
from ..spec.values import integer, list_of, to_plain, wrong
from ..workflow.loading import packed
from .session import Warner, slab_from


class Quarks:
    """Quarks on one gauge field. The keywords are the keys of [valence].

    A quark field is [x, y, z, t, spin, colour], or [x, y, z, t, colour] for staggered quarks.
    """

    def __init__(self, links: Matrices, threads: int | None = None, **keys: Any) -> None:
        slab = slab_from(links)
        lattice = {"size": list(slab.size), "colors": slab.colors}
        spec = parse_run({"lattice": lattice, "gauge": {"beta": 0}, "valence": to_plain(keys)})
        theory = Theory(spec, Context(Warner(), threads=threads))
        assert theory.measured_quarks
        self._quarks, self._lattice = theory.measured_quarks, theory.lattice
        self._links = packed(theory.lattice, slab)
        self._quarks.load(self._links)
        self._columns = Columns(self._quarks.solver)
        self.shape: tuple[int, ...] = (*slab.size, *self._quarks.solver.operator.site_shape)

    def solve(self, source: Any, species: int = 1) -> Matrices:
        """The propagator times the source. Species count from 1."""
        array = np.asarray(source)
        if (
            array.shape != self.shape
            or array.dtype.kind not in "biufc"
            or not np.isfinite(array).all()
        ):
            raise InputError(f"a source is an array of finite numbers of the shape {self.shape}")
        number = self._select(species)
        # Its squares must neither underflow nor overflow in the solver.
        unit = safe_unit(np.abs(array).astype(float))
        column = self._column(array.astype(complex, order="C") / unit)
        parities = [parity for parity in (0, 1) if column[parity::2].any()]
        if parities:
            only = None if parities[1:] else parities[0]
            self._columns.solve([column], self._quarks.species[number].mass, [column], only)
        return unit * self._array(column)

    def _select(self, species: int) -> int:
        number = integer(1, len(self._quarks.species))(to_plain(species), "species") - 1
        self._quarks.solver.operator.select(number)
        return number

    def _column(self, array: Matrices) -> Field:
        column: Field = self._lattice.to_lanes(array.reshape(self._lattice.volume, -1).view(float))
        return column

    def _array(self, column: Field) -> Matrices:
        return self._lattice.from_lanes(column).view(complex).reshape(self.shape)

    def propagator(self, site: Sequence[int] = (0, 0, 0, 0), species: int = 1) -> Matrices:
        """From a point. The last axes are the spin and colour of the source."""
        point = list_of(integer(0), 4, 4)(to_plain(site), "site")
        if any(x >= extent for x, extent in zip(point, self.shape, strict=False)):
            raise wrong(
                "site", list(point), f"within the size {list(self.shape[:4])}, counted from 0"
            )
        mass, columns = self._quarks.species[self._select(species)].mass, []
        for component in np.ndindex(self.shape[4:]):
            source = np.zeros(self.shape, complex)
            source[point + component] = 1.0
            columns.append(self._column(source))
        self._columns.solve(columns, mass, columns, sum(point) % 2)
        result = np.empty(self.shape + self.shape[4:], complex)
        for component in np.ndindex(self.shape[4:]):
            result[(..., *component)] = self._array(columns.pop(0))
        return result
