"""Overlap quarks, D(m) = (1 + m)/2 + (1 − m)/2 V with V = γ5 ε(H).

D is inverted by generalised conjugate residuals, with a short wall as the preconditioner. Each
step needs ε only as accurately as the residual still matters.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from ..errors import SolveError
from ..network.weights import Parameter, Slopes
from .basis import Basis, length_of
from .chiral import ChiralQuark
from .effort import Effort
from .sign_function import ExactSign, RationalSign
from .solver import TIGHT_TOLERANCE, LinearSolver, Method
from .spinors import WilsonLinks, apply_gamma5
from .wall import DomainWall
from .zolotarev import largest_eigenvalue, usual_gap, wall_sums

WALL_SLICES, MOST_DIRECTIONS = 6, 24
_WALL_TOLERANCE = 3e-2
# The error that one product may add to the residual, as a share of the goal.
_SLACK, _LOOSEST_PRODUCT = 0.3, 1e-2
_MOST_STEPS = 1000


class Overlap(ChiralQuark):
    def __init__(
        self,
        lattice: Lattice,
        boundary_signs: Sequence[int],
        height: float,
        modes: int = 0,
        rational_error: float = 1e-11,
        poles: Sequence[float] | None = None,
        residues: Sequence[float] | None = None,
        effort: Effort | None = None,
    ) -> None:
        """With `poles` and `residues`, ε is that function, and otherwise the sign function."""
        super().__init__(lattice, effort)
        self._links = links = WilsonLinks(lattice, boundary_signs)
        self.parameters = {"height": Parameter(["height"], [height], frozen=True)}
        if poles is None or residues is None:
            self.sign: RationalSign = ExactSign(
                links, self.parameters, self.effort, rational_error, modes
            )
        else:
            names = [f"pole{k}" for k in range(1, len(poles) + 1)]
            self.parameters["poles"] = Parameter(names, poles, frozen=True)
            self.parameters["residues"] = Parameter(["constant", *names], residues, frozen=True)
            self.sign = RationalSign(links, self.parameters, self.effort)
        self._wall = DomainWall(
            lattice, boundary_signs, height, WALL_SLICES, 1.0, 1.0, self.effort, links
        )
        self._directions, self._images = (Basis(lattice, 8) for _ in range(2))
        vectors = (self.new_vectors() for _ in range(7))
        self._residual, self._step, self._image, self._right, self._left, *self._results = vectors

    def load(self, links: Field) -> None:
        self._links.load(links)
        self.sign.load(links)
        height = self.sign.height
        gap = min(
            max(self.sign.gap, 1.5 * usual_gap(WALL_SLICES, height)), largest_eigenvalue(height) / 4
        )
        sums = wall_sums(WALL_SLICES, height, gap)[:, None] / 2
        for name, values in {"height": height, "b": sums, "c": sums}.items():
            self._wall.parameters[name].values[:] = values

    def noise(self, mass: float) -> float:
        """ε is applied to a tolerance on the whole lattice, so no residual can be refined."""
        return TIGHT_TOLERANCE / (mass * (1 - mass))

    def apply(self, out: Field, source: Field, mass: float, tolerance: float) -> Field:
        """out = D(mass) source."""
        apply_gamma5(self.sign.apply(out, source, tolerance))
        out *= (1 - mass) / 2
        out += (1 + mass) / 2 * source
        return out

    def _invert(self, out: Field, source: Field, mass: float, tolerance: float) -> Field:
        """out = D(mass)⁻¹ source. `out` may be `source`."""
        lattice, residual, step, image = self.lattice, self._residual, self._step, self._image
        directions, images = self._directions, self._images
        np.copyto(residual, source)
        out.fill(0.0)
        length = start = length_of(lattice, residual)
        for count in range(min(_MOST_STEPS, self.effort.most_iterations) + 1):
            if not length > tolerance * start:
                if math.isnan(length):
                    out.fill(math.nan)
                return out
            if count % MOST_DIRECTIONS == 0:
                directions.count = images.count = 0
            np.multiply(self._wall.propagate(residual, mass, _WALL_TOLERANCE), 1 - mass, out=step)
            step += residual
            accuracy = _SLACK * tolerance * start / max(length_of(lattice, step), 1e-300)
            self.apply(image, step, mass, min(accuracy, _LOOSEST_PRODUCT))
            directions.combine(step, -images.project_out(image), keep=1.0)
            scale = 1 / length_of(lattice, image)
            directions.append(step, scale)
            images.append(image, scale)
            directions.combine(out, images.project_out(residual), keep=1.0)
            length = length_of(lattice, residual)
        raise SolveError(
            f"the solver did not converge for overlap quarks of mass {mass:.4g}: the residual is "
            f"{length / start:.1e} after {count} steps, and {tolerance:g} is needed; raise the mass"
        )

    def _propagate(self, out: Field, solution: Field, source: Field) -> Field:
        """out = G source, and solution = D⁻¹ source."""
        if self._mass == 1:
            np.copyto(solution, source)
            return np.subtract(source, self.apply(out, source, 0.0, self._tolerance), out=out)
        self._invert(solution, source, self._mass, self._tolerance)
        np.subtract(solution, source, out=out)
        out /= 1 - self._mass
        return out

    def propagate(
        self, source: Field, mass: float, tolerance: float, method: Method = LinearSolver.solve_one
    ) -> Field:
        self._mass, self._tolerance = mass, tolerance
        self.sign.solver.outer_tolerance = self._wall.solver.outer_tolerance = tolerance
        return self._propagate(self._results[0], self._right, source)

    def pull_back(
        self, out: Field, left: Field, factor: float, accumulate: bool, slopes: Slopes
    ) -> Field:
        # dG = −D⁻¹ γ5 dε D⁻¹ / 2, and D† = γ5 D γ5.
        np.copyto(signed := self.new_vectors(), left)
        result = self._propagate(self._results[1], self._left, apply_gamma5(signed))
        ends = self._left, self._right
        self.sign.gradient(out, ends, -factor / 2, self._tolerance, accumulate, slopes)
        return apply_gamma5(result)
