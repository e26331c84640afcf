"""A solve that is accurate on every time slice, however small the solution is there.

A tolerance bounds the residual beside the whole source, and a heavy quark's propagator soon falls
below that. But an operator joins only near sites, so the residual of a slice can be computed to the
rounding of that slice. Where it is small beside the slice's own solution, it changes all slices by
as small a share. The rest of it is the source of a correction, until no such rest is left.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from ..backend.layout.tiling import Indices
from ..errors import SolveError
from .linear import LinearOperator
from .solver import TIGHT_TOLERANCE, LinearSolver

# Of a slice's residual, relative to what the operator makes of that slice's solution.
_SLICE_TOLERANCE = 1e-8
# Rounding may keep a residual this many times above that.
_ROUNDING = 10.0
# A slice that a symmetry makes vanish, as in a free field, is held to this share of its neighbours.
_SHARE_OF_NEIGHBOURS = 1e-2
# The square of anything smaller is no longer a double.
_NOTHING = 1e-160


def _sizes(lattice: Lattice, field: Field, times: Indices) -> Field:
    """The largest component on each slice. Unlike a sum, it is the same for any split."""
    sizes = np.zeros(lattice.size[3])
    np.maximum.at(sizes, times, np.abs(field).reshape(len(times), -1, field.shape[-1]).max(axis=1))
    return np.max(lattice.ranks.gather(sizes), axis=0)


def _without_gaps(sizes: Field) -> Field:
    sides = [np.max([np.roll(sizes, way * k) for k in (1, 2, 3)], axis=0) for way in (1, -1)]
    return np.maximum(sizes, _SHARE_OF_NEIGHBOURS * np.minimum(*sides))


class _Column:
    def __init__(self, operator: LinearOperator, solution: Field, source: Field) -> None:
        self._operator, self.solution, self.source = operator, solution, source
        given, found = (operator.dot(field, field) for field in (source, solution))
        self._share = _SLICE_TOLERANCE * (given / found) ** 0.5 if found > 0 else 0.0
        self._before = self.unit = self.tolerance = math.inf

    def is_open(self, rest: Field, shift: float) -> bool:
        """If so, its residual becomes the source of a correction, in multiples of the `unit`."""
        lattice = self._operator.lattice
        times = lattice.points[::2] % lattice.size[3]
        residuals, sizes = (_sizes(lattice, field, times) for field in (rest, self.solution))
        allowed = self._share * _without_gaps(sizes) + _NOTHING
        if not self._share or not (is_open := residuals > allowed).any():
            return False
        if (largest := residuals[is_open].max()) > self._before / 2:
            if (residuals < _ROUNDING * allowed).all():
                return False
            raise SolveError(
                f"the solver stalled {self._operator.describe(shift)}: rounding spoils time slice "
                f"{np.argmax(residuals / allowed)} of a propagator; raise the mass"
            )
        self.unit, self._before = math.ldexp(1.0, math.frexp(largest)[1]), largest
        by_site = rest.reshape(len(times), -1, rest.shape[-1])
        by_site *= is_open[times][:, None] / self.unit
        self.tolerance = min(max(0.1 * allowed[is_open].min() / largest, TIGHT_TOLERANCE), 1e-2)
        return True


def refine_on_every_slice(
    operator: LinearOperator,
    solutions: Sequence[Field],
    sources: Sequence[Field],
    residual: Callable[[Field, Field, Field], Field],
    solve: Callable[[Sequence[Field], float], Sequence[Field]],
    shift: float = 0.0,
) -> None:
    """Of tight solutions on the even sites. `residual` takes memory, a source and its solution."""
    columns = [_Column(operator, *pair) for pair in zip(solutions, sources, strict=True)]
    while columns:
        rests, rest = {}, operator.new_vectors()
        for column in columns:
            if column.is_open(residual(rest, column.source, column.solution), shift):
                rests[column], rest = rest, operator.new_vectors()
        if columns := list(rests):
            corrections = solve(list(rests.values()), min(own.tolerance for own in columns))
            for column, correction in zip(columns, corrections, strict=True):
                column.solution += column.unit * correction


def solve_on_every_slice(solver: LinearSolver, source: Field, shift: Field) -> Field:
    """(K + shift)⁻¹ source."""

    def residual(out: Field, source: Field, solution: Field) -> Field:
        np.subtract(source, solver.adjoint_image(solver.image(solution)), out=out)
        out -= shift * solution
        return out

    def solve(rests: Sequence[Field], tolerance: float) -> list[Field]:
        return solver.solve(rests[0], shift, tolerance)

    np.copyto(solution := solver.operator.new_vectors(), solver.solve_one(source, shift))
    refine_on_every_slice(solver.operator, [solution], [source], residual, solve, shift[0])
    return solution
