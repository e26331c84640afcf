"""ε(H) = H (c + Σ r / (H² + p²)): with given poles, or as the exact sign function."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..backend.groups.group import Field
from ..errors import SolveError
from ..network.weights import Parameter, Slopes
from .basis import Basis, add_combination
from .chiral import add_slopes
from .effort import Effort
from .low_modes import Modes, WilsonHamiltonian, lowest_modes
from .rational import PartialFractions, approximate_within
from .solver import LinearSolver
from .spinors import WilsonLinks, apply_gamma5, new_spinors

# An eigenvalue of H that is this small has no sign that rounding could not change.
_NO_SIGN = 1e-12
_SMALLEST_GAP, _TIGHTEST = 1e-6, 1e-13
# The force need not be exact, so it rounds off the sign of smaller eigenvalues and never stops.
_SMALLEST_FORCE_GAP = 1e-4
_UNDECIDED = (
    "H has an eigenvalue within {:.0e} of zero, so this is an exceptional configuration, on which "
    "the overlap operator is about to change its index; change fermion.height or raise modes"
)


class RationalSign:
    """`parameters` has the height, and `poles` and `residues` if the function is a given one."""

    def __init__(
        self, links: WilsonLinks, parameters: dict[str, Parameter], effort: Effort
    ) -> None:
        self.lattice, self._links, self._parameters = links.lattice, links, parameters
        self.hamiltonian = WilsonHamiltonian(links, self.height)
        self.solver = LinearSolver(self.hamiltonian, effort)
        self._sum, self._rest = self.hamiltonian.new_vectors(), self.hamiltonian.new_vectors()
        self._halves = [new_spinors(self.lattice) for _ in range(4)]
        self._kept = Basis(self.lattice, 1)

    @property
    def height(self) -> float:
        return self._parameters["height"].values.item()

    @property
    def gap(self) -> float:
        """The function is near ±1 for |H| above this."""
        return 3 * float(np.abs(self._parameters["poles"].values).min())

    def load(self, links: Field) -> None:
        """After the `WilsonLinks` have."""
        self.hamiltonian.set_height(self.height)

    def _order(self) -> NDArray[np.intp]:
        return np.argsort(np.abs(self._parameters["poles"].values[:, 0]), kind="stable")

    def _solve(self, source: Field, tolerance: float) -> tuple[PartialFractions, list[Field]]:
        """The function, and (H² + p²)⁻¹ source for each of its poles."""
        poles, residues = (self._parameters[name].values[:, 0] for name in ("poles", "residues"))
        order = self._order()
        fractions = PartialFractions(residues[0], residues[1:][order], poles[order] ** 2)
        return fractions, self.solver.solve(source, fractions.shifts, tolerance)

    def _sum_up(self, out: Field, source: Field, fractions: PartialFractions) -> Field:
        np.copyto(self._sum, source)
        stack, (constant, residues) = self.solver.stack, (fractions.constant, fractions.residues)
        return self.hamiltonian.apply(
            out, add_combination(self.lattice, self._sum, constant, stack, residues)
        )

    def apply(self, out: Field, source: Field, tolerance: float) -> Field:
        return self._sum_up(out, source, self._solve(source, tolerance)[0])

    def _solve_both(
        self, ends: Sequence[Field], tolerance: float
    ) -> tuple[PartialFractions, list[Field]]:
        """With the same poles. The solutions for the first are kept."""
        while True:
            first, solutions = self._solve(ends[0], tolerance)
            self._kept.count = 0
            for solution in solutions:
                self._kept.append(solution)
            second, solutions = self._solve(ends[1], tolerance)
            if np.array_equal(first.shifts, second.shifts):
                return second, solutions

    def gradient(
        self,
        out: Field,
        ends: Sequence[Field],
        factor: float,
        tolerance: float,
        accumulate: bool,
        slopes: Slopes,
    ) -> None:
        """out = factor · (the gradient of Re ⟨left, ε right⟩), or out += that.

        d[H / (H² + p²)] = (H² + p²)⁻¹ (p² dH − H dH H) (H² + p²)⁻¹, and dH = γ5 dD_W.
        """
        hamiltonian, (fractions, rights) = self.hamiltonian, self._solve_both(ends, tolerance)
        height, poles, residues = 0.0, [], []

        def add(left: Field, right: Field, weight: float) -> float:
            for k, half in enumerate(self._halves):
                np.copyto(half, (left, right)[k >> 1][k & 1 :: 2])
            lefts = [apply_gamma5(half) for half in self._halves[:2]]
            self._links.gradient(out, lefts, self._halves[2:], factor * weight, True)
            if not slopes:
                return 0.0
            np.copyto(signed := hamiltonian.new_vectors(), left)
            return -weight * hamiltonian.dot(apply_gamma5(signed), right)

        if not accumulate:
            out.fill(0.0)
        height += add(ends[0], ends[1], fractions.constant)
        for k, (residue, shift) in enumerate(
            zip(fractions.residues, fractions.shifts, strict=True)
        ):
            left, right = self._kept[k], rights[k]
            images = hamiltonian.apply(self._sum, left), hamiltonian.apply(self._rest, right)
            height += add(left, right, residue * shift) + add(*images, -residue)
            if slopes:
                residues.append(hamiltonian.dot(ends[0], images[1]))
                poles.append(-2 * residue * hamiltonian.dot(left, images[1]))
        if not slopes:
            return
        found = {"height": np.array([height])}
        if own := self._parameters.get("poles"):
            back = np.argsort(self._order())
            constant = hamiltonian.dot(ends[0], self.solver.image(ends[1]))
            found["poles"] = np.array(poles)[back] * own.values[:, 0]
            found["residues"] = np.append(constant, np.array(residues)[back])
        add_slopes(slopes, self._parameters, found, factor)


def _rounded_down(gap: float) -> float:
    """To a power of √2, so that few rational functions are ever made."""
    return 2 ** (math.floor(2 * math.log2(max(0.9 * gap, _SMALLEST_GAP))) / 2)


class ExactSign(RationalSign):
    """Zolotarev's function within `error`, on a range that the solves show to be wide enough."""

    def __init__(
        self,
        links: WilsonLinks,
        parameters: dict[str, Parameter],
        effort: Effort,
        error: float,
        modes: int,
    ) -> None:
        super().__init__(links, parameters, effort)
        self._error, self._wanted = error, modes
        # A trajectory starts at one of the last one's ends.
        self._known: list[tuple[Field, float, Modes]] = []

    @property
    def gap(self) -> float:
        return float(np.abs(self._modes.values).min(initial=self._modes.gap))

    def load(self, links: Field) -> None:
        super().load(links)
        gather = self.lattice.ranks.gather
        for k, (known, height, _) in enumerate(self._known):
            if all(gather(height == self.height and np.array_equal(known, links))):
                entry = self._known.pop(k)
                break
        else:
            entry = links.copy(), self.height, lowest_modes(self.hamiltonian, self._wanted)
        self._known = [*self._known[-1:], entry]
        self._take(entry[2], is_thorough=False)
        self._lowest = _rounded_down(max(self.gap, _SMALLEST_FORCE_GAP))

    def _take(self, modes: Modes, is_thorough: bool) -> None:
        self._modes, self._is_thorough = modes, is_thorough
        if (np.abs(self._modes.values) < _NO_SIGN).any():
            raise SolveError(_UNDECIDED.format(_NO_SIGN))

    def _solve_above(
        self, source: Field, tolerance: float, gap: float, smallest: float
    ) -> tuple[PartialFractions, list[Field], float]:
        """The range widens to about `smallest`; the solver's `passed_floor` says if in vain."""
        # A function that is more accurate than its solve would only cost poles.
        error = max(self._error, 10.0 ** math.floor(math.log10(tolerance)))
        top = self.hamiltonian.spectrum[1]
        while True:
            fractions = approximate_within(-0.5, gap**2, top, error)
            solutions = self.solver.solve(source, fractions.shifts, tolerance, top, gap**2)
            if not self.solver.passed_floor or gap < 2 * smallest:
                return fractions, solutions, gap
            gap /= 4

    def _solve(self, source: Field, tolerance: float) -> tuple[PartialFractions, list[Field]]:
        """For the gradient, where poles that reach the lowest mode spare us its eigenvector's."""
        gaps = self._lowest, _SMALLEST_FORCE_GAP
        fractions, solutions, self._lowest = self._solve_above(source, tolerance, *gaps)
        return fractions, solutions

    def apply(self, out: Field, source: Field, tolerance: float) -> Field:
        modes, rest = self._modes, self._rest
        np.copyto(rest, source)
        components = modes.vectors.project_out(rest)
        gap = _rounded_down(modes.gap)
        smallest = _SMALLEST_GAP if self._is_thorough else gap
        fractions = self._solve_above(rest, max(tolerance, _TIGHTEST), gap, smallest)[0]
        if self.solver.passed_floor:
            if self._is_thorough:
                raise SolveError(_UNDECIDED.format(2 * _SMALLEST_GAP))
            self._take(
                lowest_modes(self.hamiltonian, self._wanted, is_thorough=True), is_thorough=True
            )
            return self.apply(out, source, tolerance)
        self._sum_up(out, rest, fractions)
        return modes.vectors.combine(out, np.sign(modes.values) * components, keep=1.0)
