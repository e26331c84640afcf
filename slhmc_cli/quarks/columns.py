"""Columns of a propagator, in one layout for every kind of quark.

A column is a real array [site, spin × colour × real and imaginary part, lane] on all sites.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels.wick import diffuse
from ..backend.layout.lattice import Lattice
from .chiral import AnySolver, ChiralQuark
from .dirac import boundary_phases, sites_of
from .timeslices import solve_on_every_slice
from .wilson_solver import WilsonSolver

# With so many steps for each unit of the squared width, a step's weights are all positive.
_STEPS_BY_WIDTH = 2


class Columns:
    def __init__(self, solver: AnySolver) -> None:
        self.solver, self.lattice, operator = solver, solver.lattice, solver.operator
        self.spins = math.prod(operator.site_shape[:-1])
        self.width = 2 * math.prod(operator.site_shape)
        # So many columns are best solved for at once.
        self.batch = solver.batch if isinstance(solver, WilsonSolver) else 1
        # An operator keeps the same numbers, but may change their order and their signs.
        units = np.eye(self.width).view(complex).reshape(-1, *operator.site_shape)
        packing = operator.real_parts(units).reshape(self.width, self.width)
        self._order = np.abs(packing).argmax(axis=0)
        self._signs = packing.sum(axis=0)[:, None]
        self._is_plain = np.array_equal(packing, np.eye(self.width))

    def new(self, *stack: int) -> Field:
        return self.lattice.zeros(*stack, self.lattice.sites, self.width)

    def _packed(self, part: Field) -> Field:
        field = self.solver.operator.new_vectors()
        field[:] = part if self._is_plain else part[:, self._order] * self._signs
        return field

    def solve(
        self,
        outs: Sequence[Field],
        mass: float,
        sources: Sequence[Field],
        parity: int | None = None,
        densities: Field | None = None,
    ) -> None:
        """out = G source, accurate on every time slice. `parity` is the sources', if they have one.

        The quark's own `densities` are added to that array, which is [site, kind, lane].
        """
        if isinstance(self.solver, WilsonSolver):
            self.solver.solve_columns(outs, sources)
            return
        for out, source in zip(outs, sources, strict=True):
            self._solve_one(out, mass, source, parity, densities)

    def _solve_one(
        self, out: Field, mass: float, source: Field, parity: int | None, densities: Field | None
    ) -> None:
        solver, operator = self.solver, self.solver.operator
        if isinstance(solver, ChiralQuark):
            parts = solver.propagator(mass, self._packed(source), None, solve_on_every_slice)
        elif parity is None:
            halves = [self._packed(source[sites_of(side)]) for side in (0, 1)]
            parts = solver.whole_propagator(mass, halves, solve_on_every_slice)
        else:
            half = self._packed(source[sites_of(parity)])
            parts = solver.propagator(mass, half, parity, solve_on_every_slice)
        for side, (factor, part) in zip(operator.parities, parts, strict=True):
            if self._is_plain:
                np.multiply(part, factor, out=out[sites_of(side)])
            else:
                out[sites_of(side), self._order] = part * (factor * self._signs)
            if densities is not None:
                densities[sites_of(side)] += np.stack(operator.densities(part), axis=1)


class Gaussian:
    """(1 + w² Δ / 4n)ⁿ, which on a free field is close to exp(−r² / w²) with a sum of 1."""

    def __init__(self, columns: Columns, boundary_signs: Sequence[int], width: float) -> None:
        self._lattice: Lattice = columns.lattice
        square = width**2 if columns.spins > 1 else (width / 2) ** 2
        self._steps = 2 * math.ceil(_STEPS_BY_WIDTH * square / 2)
        self._rate, self._kernel = square / (4 * self._steps), diffuse(columns.spins > 1)
        # A bound on that of a smeared point. A free field comes nearest, unless it wraps around.
        sides = np.array(self._lattice.size[:3]) / (1 if columns.spins > 1 else 2)
        self.length = min(1.0, np.prod((2 * math.pi * square) ** -0.5 + 1 / sides) ** 0.5)
        self._phases = boundary_phases(self._lattice, boundary_signs)
        self._links, self._other = self._lattice.new_links(), columns.new()
        self._times = self._lattice.points % self._lattice.size[3]

    def load(self, links: Field) -> None:
        pointwise.scale_each(self._lattice, self._links, links, self._phases, 0)

    def smear(self, column: Field, time: int | None = None) -> None:
        """In place. A column that is zero but at one `time` takes much less work."""
        is_active = ((self._times == time).any(axis=1) | (time is None)).astype(np.int64)
        for _ in range(self._steps // 2):
            for out, source in [(self._other, column), (column, self._other)]:
                self._kernel(self._lattice, out, source, self._links, is_active, self._rate)
