"""Möbius domain-wall quarks, whose G(m) = E† D5(m)⁻¹ (1 − c D_W) F.

E puts P₋ of a field on the first slice and P₊ on the last, and F the other way round. With S the
hop between slices, B = b + c S and A = (4 − M5) B + 1 − S, D5 = (1 + H T) A for T = B A⁻¹. The
solver gets M = 1 − H_eo T H_oe T. With c = 0 it gets M T⁻¹.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend.groups.group import Field
from ..backend.kernels.slices import add_slice_dots, mix
from ..backend.kernels.spin_stencils import ShamirSchur, WallSchur, with_slices
from ..backend.layout.lattice import Lattice
from ..backend.layout.single_lattice import single_within
from ..network.weights import Parameter, Slopes
from .chiral import ChiralQuark, add_slopes
from .effort import Effort
from .linear import UNKNOWN_CONDITION, UNKNOWN_CONDITION_FALLS, LinearOperator, Rounded
from .solver import TIGHT_TOLERANCE, LinearSolver, Method
from .spinors import Halves, WilsonLinks, new_spinors, site_products
from .wall_matrices import WallMatrices, ends, transposed, wall_matrices

_NO_SHIFT = np.zeros(1)


class _Schur(LinearOperator):
    spectrum, usual_condition = (0.0, np.inf), UNKNOWN_CONDITION

    def __init__(self, links: WilsonLinks, slices: int) -> None:
        self.lattice, self._slices, self.work = links.lattice, slices, slices
        self._links, self._work = links, (self.new_vectors(), self.new_vectors())

    def new_vectors(self, stack: int = 1) -> Field:
        return new_spinors(self.lattice, stack * self._slices)

    def assign(self, matrices: WallMatrices, mass: float) -> None:
        inverse = matrices.inverse_table
        self.stencil = with_slices(WallSchur if inverse is None else ShamirSchur, self._slices)
        self._tables = matrices.table, matrices.table if inverse is None else inverse
        self.fields, self._mass = (*self._links.fields, *self._work, *self._tables), mass

    def rounded(self, may_be_coarse: bool) -> Rounded:
        fields = *self._links.singles, *map(single_within, self._work), *self._tables
        return Rounded(self.stencil, fields, UNKNOWN_CONDITION_FALLS)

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
        effort: Effort | None = None,
        links: WilsonLinks | None = None,
    ) -> None:
        """`links` are those of another operator, which then loads them."""
        super().__init__(lattice, effort)
        self._links, self._slices = links or WilsonLinks(lattice, boundary_signs), slices
        names = [f"slice{s}" for s in range(1, slices + 1)]
        self.parameters = {
            "height": Parameter(["height"], [height], frozen=True),
            "b": Parameter(names, np.resize(b, slices), frozen=True),
            "c": Parameter(names, np.resize(c, slices), frozen=True),
        }
        self._schur = _Schur(self._links, slices)
        self.solver = LinearSolver(self._schur, self.effort)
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
        solver, tolerance = self.solver, self._tolerance
        if tolerance <= TIGHT_TOLERANCE:
            return self._method(solver, source, _NO_SHIFT)
        return solver.solve(source, _NO_SHIFT, tolerance)[0]

    def _solve_slices(self, u: Halves, matrices: WallMatrices) -> None:
        self._schur.assign(matrices, self._mass)
        hop, work = self._links.add_hop, self._work[0]
        for parity, half in enumerate(u):
            self._mix(half, matrices.source[parity], self._source)
            hop(half, self._mix(work, matrices.c_source[1 - parity], self._source), parity, -1.0)
        hop(u[0], self._mix(work, matrices.t, u[1]), 0, -1.0)
        solution = self._solve(self._schur.apply_adjoint(work, u[0]))
        if matrices.t_inverse is None:
            np.copyto(u[0], solution)
        else:
            self._mix(u[0], matrices.t_inverse, solution)
        hop(u[1], self._mix(work, matrices.t, u[0]), 1, -1.0)

    def propagate(
        self, source: Field, mass: float, tolerance: float, method: Method = LinearSolver.solve_one
    ) -> Field:
        self._source, self._mass, self._tolerance, self._method = source, mass, tolerance, method
        self._now = wall_matrices(
            self._values("b"), self._values("c"), *self._values("height"), mass
        )
        self._solve_slices(self._u, self._now)
        return self._onto_sites(self._result, self._now.surface, self._u)

    def _adjoint_hop(self, out: Field, source: Field, parity: int) -> Field:
        out.fill(0.0)
        return self._links.add_hop(out, source, parity, adjoint=True)

    def _solve_adjoint(self, left: Field) -> list[Field]:
        """η = D5⁻† E left."""
        now, eta, work = self._now, self._eta, self._work[0]
        for half, matrices in zip(eta, transposed(now.surface), strict=True):
            self._mix(half, matrices, left)
        self._mix(eta[0], -now.t_adjoint, self._adjoint_hop(work, eta[1], 0), True)
        source = eta[0]
        if now.t_inverse is not None:
            source = self._mix(work, transposed(now.t_inverse), source)
        self._schur.apply(eta[0], self._solve(source))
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
        for pair in zip(left, right, strict=True):
            add_slice_dots(self.lattice, sums, *pair, self._slices)
        return sums

    def pull_back(
        self, out: Field, left: Field, factor: float, accumulate: bool, slopes: Slopes
    ) -> Field:
        # With the solution x and z = S x + F source, the change is −⟨η, d(D_W b) x + d(D_W c) z⟩.
        now, eta = self._now, self._solve_adjoint(left)
        hopped = self._of_solution(now.t, now.c_source)
        self._links.gradient(out, eta, hopped, -factor, accumulate)
        if not slopes:
            return self._adjoint_result
        found = {"height": self._slice_dots(eta, hopped).sum()}
        back = [self._adjoint_hop(h, eta[1 - p], p) for p, h in enumerate(self._new_halves())]
        result = self._onto_sites(self._adjoint_result, transposed(now.source), eta)
        self._onto_sites(result, -transposed(now.c_source), back, add=True)
        for half, own in zip(back, eta, strict=True):
            half += (4 - self._values("height")[0]) * own
        found["b"] = -self._slice_dots(back, self._of_solution(now.inverse))
        found["c"] = -self._slice_dots(back, self._of_solution(now.shifted, now.f))
        add_slopes(slopes, self.parameters, found, factor)
        return result

    def _midpoint(self, matrices: WallMatrices, u: Halves, cut: int) -> Field:
        middle = transposed(ends(self._slices, cut - 1, cut)) @ matrices.inverse
        return self._onto_sites(self.new_vectors(), middle, u)

    def densities(self, part: Field) -> list[Field]:
        """The pseudoscalar density between the two middle slices.

        Its way back to the source is that of the mirrored wall, which may need a solve.
        """
        b, c, cut = self._values("b"), self._values("c"), self._slices // 2
        there, mirrored, u = self._midpoint(self._now, self._u, cut), self._now, self._u
        if (b, c) != (b[::-1], c[::-1]):
            mirrored, u = (
                wall_matrices(b[::-1], c[::-1], *self._values("height"), self._mass),
                self._eta,
            )
            self._solve_slices(u, mirrored)
        return [site_products(there, self._midpoint(mirrored, u, self._slices - cut))]
