"""Möbius domain-wall quarks, whose G(m) = E† D5(m)⁻¹ (1 − c D_W) F.

E puts P₋ of a field on the first slice and P₊ on the last, and F the other way round. With S the
hop between slices, B = b + c S and A = (4 − M5) B + 1 − S, D5 = (1 + H T) A for T = B A⁻¹. The
solver gets M = 1 − H_eo T H_oe T. Matrices are [chirality, row, column], with γ5 = +1 first.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ..backend.groups.group import Field
from ..backend.kernels.slices import add_slice_dots, mix
from ..backend.kernels.spin_stencils import wall_schur
from ..backend.layout.lattice import Lattice
from ..network.weights import Parameter
from .chiral import ChiralQuark
from .linear import LinearOperator
from .solver import TIGHT_TOLERANCE, LinearSolver, SolveError
from .spinors import Halves, WilsonLinks, new_spinors, site_products

_LARGEST_CONDITION = 1e12
_NO_SHIFT = np.zeros(1)


def _ends(slices: int, plus: int, minus: int) -> Field:
    """From [even site, odd site] of a 4D field to these slices, for each parity."""
    matrices = np.zeros((2, 2, slices, 2))
    for parity in range(2):
        matrices[parity, 0, plus, parity] = matrices[parity, 1, minus, parity] = 1.0
    return matrices


def _transposed(matrices: Field) -> Field:
    return np.ascontiguousarray(matrices.swapaxes(-1, -2))


@dataclass(frozen=True)
class _Matrices:
    """`u` is A times the solution. Those to and from 4D fields have one more index, the parity."""

    t: Field
    t_adjoint: Field
    # c F, and the rest of (1 − c D_W) F.
    c_source: Field
    source: Field
    # E† A⁻¹, A⁻¹, S A⁻¹ and F.
    surface: Field
    inverse: Field
    shifted: Field
    f: Field


@lru_cache(maxsize=16)
def _matrices(b: tuple[float, ...], c: tuple[float, ...], height: float, mass: float) -> _Matrices:
    slices = len(b)
    down = np.eye(slices, k=-1)
    down[0, -1] = -mass
    shift, unit, column = np.array([down, down.T]), np.eye(slices), np.array(c)[:, None]
    hopping = np.diag(b) + column * shift
    local = (4 - height) * hopping + unit - shift
    if not np.linalg.cond(local).max() < _LARGEST_CONDITION:
        raise SolveError(f"the wall is singular with b = {b}, c = {c} and height {height:g}")
    inverse, f = np.linalg.inv(local), _ends(slices, 0, -1)
    return _Matrices(
        t=hopping @ inverse,
        t_adjoint=_transposed(hopping @ inverse),
        c_source=column * f,
        source=(1 - (4 - height) * column) * f,
        surface=_transposed(_ends(slices, -1, 0)) @ inverse,
        inverse=inverse,
        shifted=shift @ inverse,
        f=f,
    )


class _Schur(LinearOperator):
    spectrum = 0.0, np.inf

    def __init__(self, links: WilsonLinks, slices: int) -> None:
        self.lattice, self._slices, self.stencil = links.lattice, slices, wall_schur(slices)
        self._fixed = *links.fields, self.new_vectors(), self.new_vectors()

    def new_vectors(self, stack: int = 1) -> Field:
        return new_spinors(self.lattice, stack * self._slices)

    def assign(self, matrices: _Matrices, mass: float) -> None:
        self.fields = *self._fixed, matrices.t.ravel(), matrices.t_adjoint.ravel()
        self._mass = mass

    def describe(self, shift: float) -> str:
        return f"for a wall of {self._slices} slices at mass {self._mass:.4g}"


class DomainWall(ChiralQuark):
    correlators = ("midpoint",)

    def __init__(
        self,
        lattice: Lattice,
        boundary_signs: Sequence[int],
        height: float,
        slices: int,
        b: Any,
        c: Any,
        links: WilsonLinks | None = None,
    ) -> None:
        """`links` are those of another operator, which then loads them."""
        super().__init__(lattice)
        self._links, self._slices = links or WilsonLinks(lattice, boundary_signs), slices
        names = [f"slice{s}" for s in range(1, slices + 1)]
        self.parameters = {
            "height": Parameter(["height"], [height], frozen=True),
            "b": Parameter(names, np.resize(b, slices), frozen=True),
            "c": Parameter(names, np.resize(c, slices), frozen=True),
        }
        self._schur = _Schur(self._links, slices)
        self._solvers = [LinearSolver(self._schur)]
        self._u, self._eta, self._work = (self._new_halves() for _ in range(3))
        self._result, self._adjoint_result = self.new_vectors(), self.new_vectors()

    def _new_halves(self) -> list[Field]:
        return [self._schur.new_vectors() for _ in range(2)]

    def _values(self, name: str) -> tuple[float, ...]:
        return tuple(self.parameters[name].values[:, 0].tolist())

    def load(self, links: Field) -> None:
        self._links.load(links)

    def _mix(self, out: Field, matrices: Field, source: Field, accumulate: bool = False) -> Field:
        mix(self.lattice, out, matrices.ravel(), source, *matrices.shape[1:], int(accumulate))
        return out

    def _onto_sites(self, out: Field, matrices: Field, halves: Halves, add: bool = False) -> Field:
        for parity, half in enumerate(halves):
            self._mix(out, matrices[parity], half, add or parity > 0)
        return out

    def _solve(self, source: Field) -> Field:
        solver, tolerance = self._solvers[0], self._tolerance
        if tolerance <= TIGHT_TOLERANCE:
            return solver.solve_tightly(source, _NO_SHIFT)[0]
        return solver.solve(source, _NO_SHIFT, tolerance)[0]

    def _solve_slices(self, u: Halves, matrices: _Matrices) -> None:
        self._schur.assign(matrices, self._mass)
        hop, work = self._links.add_hop, self._work[0]
        for parity, half in enumerate(u):
            self._mix(half, matrices.source[parity], self._source)
            hop(half, self._mix(work, matrices.c_source[1 - parity], self._source), parity, -1.0)
        hop(u[0], self._mix(work, matrices.t, u[1]), 0, -1.0)
        np.copyto(u[0], self._solve(self._schur.apply_adjoint(work, u[0])))
        hop(u[1], self._mix(work, matrices.t, u[0]), 1, -1.0)

    def propagate(self, source: Field, mass: float, tolerance: float) -> Field:
        self._source, self._mass, self._tolerance = source, mass, tolerance
        self._now = _matrices(self._values("b"), self._values("c"), *self._values("height"), mass)
        self._solve_slices(self._u, self._now)
        return self._onto_sites(self._result, self._now.surface, self._u)

    def _adjoint_hop(self, out: Field, source: Field, parity: int) -> Field:
        out.fill(0.0)
        return self._links.add_hop(out, source, parity, adjoint=True)

    def _solve_adjoint(self, left: Field) -> list[Field]:
        """η = D5⁻† E left."""
        now, eta, work = self._now, self._eta, self._work[0]
        for half, matrices in zip(eta, _transposed(now.surface), strict=True):
            self._mix(half, matrices, left)
        self._mix(eta[0], -now.t_adjoint, self._adjoint_hop(work, eta[1], 0), True)
        self._schur.apply(eta[0], self._solve(eta[0]))
        self._mix(eta[1], -now.t_adjoint, self._adjoint_hop(work, eta[0], 1), True)
        return eta

    def _of_solution(self, on_u: Field, on_source: Field | None = None) -> list[Field]:
        for parity, half in enumerate(self._work):
            self._mix(half, on_u, self._u[parity])
            if on_source is not None:
                self._mix(half, on_source[parity], self._source, True)
        return self._work

    def _slice_dots(self, left: Halves, right: Halves) -> Field:
        sums = np.zeros(self._slices)
        for ends in zip(left, right, strict=True):
            add_slice_dots(self.lattice, sums, *ends, self._slices)
        return sums

    def pull_back(
        self, out: Field, left: Field, factor: float, accumulate: bool, train: bool
    ) -> Field:
        # With the solution x and z = S x + F source, the change is −⟨η, d(D_W b) x + d(D_W c) z⟩.
        now, eta = self._now, self._solve_adjoint(left)
        hopped = self._of_solution(now.t, now.c_source)
        self._links.gradient(out, eta, hopped, -factor, accumulate)
        if not train:
            return self._adjoint_result
        slopes = {"height": self._slice_dots(eta, hopped).sum()}
        back = [self._adjoint_hop(h, eta[1 - p], p) for p, h in enumerate(self._new_halves())]
        result = self._onto_sites(self._adjoint_result, _transposed(now.source), eta)
        self._onto_sites(result, -_transposed(now.c_source), back, add=True)
        for half, own in zip(back, eta, strict=True):
            half += (4 - self._values("height")[0]) * own
        slopes["b"] = -self._slice_dots(back, self._of_solution(now.inverse))
        slopes["c"] = -self._slice_dots(back, self._of_solution(now.shifted, now.f))
        for name, slope in slopes.items():
            if not self.parameters[name].frozen:
                self.parameters[name].gradient[:, 0] += factor * slope
        return result

    def _midpoint(self, matrices: _Matrices, u: Halves, cut: int) -> Field:
        ends = _transposed(_ends(self._slices, cut - 1, cut)) @ matrices.inverse
        return self._onto_sites(self.new_vectors(), ends, u)

    def densities(self, part: Field) -> list[Field]:
        """The pseudoscalar density between the two middle slices.

        Its way back to the source is that of the mirrored wall, which may need a solve.
        """
        b, c, cut = self._values("b"), self._values("c"), self._slices // 2
        there, mirrored, u = self._midpoint(self._now, self._u, cut), self._now, self._u
        if (b, c) != (b[::-1], c[::-1]):
            mirrored, u = (
                _matrices(b[::-1], c[::-1], *self._values("height"), self._mass),
                self._eta,
            )
            self._solve_slices(u, mirrored)
        return [site_products(there, self._midpoint(mirrored, u, self._slices - cut))]
