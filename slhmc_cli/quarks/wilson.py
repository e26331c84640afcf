"""Wilson quarks, D = A + H with the hopping term H and A = 4 + m + the clover term.

det D = det A_o det M, with M = A_e − H_eo A_o⁻¹ H_oe.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels import clover_blocks as blocks
from ..backend.kernels.clover import NORMALIZATION, charge_gradient, field_strength_with_trace
from ..backend.kernels.spin_stencils import CloverSchur, WilsonSchur
from ..backend.layout.lattice import Lattice
from ..backend.layout.single_lattice import single_within
from ..errors import SolveError
from ..network.weights import Parameter, Slopes
from .dirac import DiracOperator
from .effort import Moment
from .linear import UNKNOWN_CONDITION, UNKNOWN_CONDITION_FALLS, Rounded
from .spinors import SpinorQuark, WilsonLinks
from .wilson_batches import WilsonFields

# Where the rational functions of K begin, unless a field has a lower eigenvalue.
_USUAL_FLOOR = 1e-4
_SMALLEST_PIVOT = 1e-8
_EXCEPTIONAL = (
    ". This looks like an exceptional configuration: the Wilson operator has an eigenvalue near "
    "zero on it. A heavier mass, smeared links or a finer lattice make those rare"
)


class _Clover:
    """C on both parities, A⁻¹ on the odd one, and the X of a gradient that is tr X dC."""

    def __init__(self, lattice: Lattice, csw: float) -> None:
        self._lattice, self._csw = lattice, csw
        shape = lattice.sites, (2 * lattice.colors) ** 2
        self.even, self.odd, self.inverse, *self.sums = (lattice.zeros(*shape) for _ in range(5))
        self._pivots = lattice.zeros(lattice.sites, 1)
        self.logarithm = 0.0

    def load(self, links: Field) -> None:
        self._links = links
        with self._lattice.borrow(2, 2) as planes:
            field_strength_with_trace(self._lattice, *planes, links)
            blocks.make_blocks(self._lattice, self.even, self.odd, planes[0], self._csw)

    def invert(self, diagonal: float) -> bool:
        """Whether no block of A_o has turned out singular or negative."""
        fields = self.inverse, self._pivots, self.odd
        self.logarithm = blocks.invert_blocks(self._lattice, *fields, diagonal)
        return not any(self._lattice.ranks.gather(bool((self._pivots < _SMALLEST_PIVOT).any())))

    def add_gradient(self, out: Field) -> None:
        lattice = self._lattice
        with lattice.borrow(2, 1) as (planes, gradient):
            blocks.blocks_pullback(lattice, planes, *self.sums, self._csw)
            charge_gradient(lattice, gradient, self._links, planes, 1 / NORMALIZATION)
            pointwise.scale(lattice, out, gradient, 1.0, 1)


class Wilson(SpinorQuark, DiracOperator):
    correlators = ("axial",)
    usual_condition = UNKNOWN_CONDITION

    def __init__(
        self, lattice: Lattice, boundary_signs: Sequence[int], mass: Sequence[float], csw: float
    ) -> None:
        super().__init__(lattice)
        self._links, self._masses = WilsonLinks(lattice, boundary_signs), mass
        self._clover = _Clover(lattice, csw) if csw else None
        self.stencil = CloverSchur if csw else WilsonSchur
        self._work = [self.new_vectors() for _ in range(2)]
        names = [f"species{k}" for k in range(1, len(mass) + 1)]
        self._factors = self.parameters["mass_factors"] = Parameter(names, [1.0] * len(mass), True)
        self._species: int | None = None
        # |H| ≤ 4, and without the clover term |M| ≥ m. On most fields |C| stays below 1.5 c_sw.
        largest = max(abs(4 + m) + 16 / abs(4 + m) + 1.5 * abs(csw) for m in mass)
        self.spectrum = max(_USUAL_FLOOR, 0 if csw else max(min(mass), 0) ** 2), largest**2

    @property
    def mass(self) -> float:
        return self._masses[self._species or 0] * self._factors.values.item(self._species or 0)

    def shift_mass(self, mass: float) -> float:
        return 0.0

    def describe(self, shift: float) -> str:
        return f"for Wilson quarks of mass {self.mass:.6g} (kappa {1 / (8 + 2 * self.mass):.6g})"

    def diagnosis(self) -> str:
        return _EXCEPTIONAL

    def load(self, links: Field) -> None:
        self._links.load(links)
        if self._clover:
            self._clover.load(links)
        self._species, self.moment, self.is_moving = None, Moment(object()), False
        self.select(0)

    def load_at(self, links: Field, moment: Moment | None) -> None:
        self.load(links)
        if moment:
            self.moment, self.is_moving = moment, True

    def select(self, species: int) -> None:
        if species == self._species:
            return
        self._species = species
        self.fields = *self._links.fields, self._work[0], 4 + self.mass
        if clover := self._clover:
            self.fields += clover.even, clover.inverse
            if not clover.invert(4 + self.mass):
                raise SolveError(
                    f"4 + m + the clover term is not positive {self.describe(0)}, so this is an "
                    "exceptional configuration; lower csw, raise the mass or smear the links"
                )

    def batch_fields(self, for_multigrid: bool = False) -> WilsonFields:
        """Only multigrid needs C on the odd sites, and A⁻¹ on the even ones."""
        copies, links, diagonal = self._links.copies, self._links.singles, 4 + self.mass
        copy, lattice = copies.of, copies.lattice
        if not (clover := self._clover):
            return WilsonFields(lattice, diagonal, links)
        even, inverse = copy(clover.even), copy(clover.inverse, diagonal)
        if not for_multigrid:
            return WilsonFields(lattice, diagonal, links, (even, even), (inverse, inverse))
        inverses = copies.inverse(even, diagonal), inverse
        return WilsonFields(lattice, diagonal, links, (even, copy(clover.odd)), inverses)

    def rounded(self, may_be_coarse: bool) -> Rounded:
        work = single_within(self._work[0])
        return Rounded(self.stencil, self.batch_fields().parts(work), UNKNOWN_CONDITION_FALLS)

    def _odd_inverse(self, field: Field) -> Field:
        """A_o⁻¹, in place."""
        if self._clover:
            blocks.multiply_blocks(self.lattice, field, self._clover.inverse, field)
        else:
            field *= 1 / (4 + self.mass)
        return field

    def _odd_half(self, out: Field, even: Field, adjoint: bool = False) -> Field:
        """The odd half of the field on which D, or D†, vanishes at the odd sites."""
        out.fill(0.0)
        return self._odd_inverse(self._links.add_hop(out, even, 1, -1.0, adjoint))

    def _add_mass_gradient(self, slopes: Slopes, slope: float) -> None:
        slopes[self._factors][self._species] += slope * self._masses[self._species or 0]

    def local_action(self) -> float:
        """Without a clover term, det A_o does not depend on the links."""
        return -2 * self._clover.logarithm if self._clover else 0.0

    def add_local_gradient(self, factor: float, slopes: Slopes) -> None:
        if clover := self._clover:
            clover.sums[1] -= 2 * factor * clover.inverse
            if self._factors in slopes:
                trace = blocks.blocks_trace(self.lattice, clover.inverse)
                self._add_mass_gradient(slopes, -2 * factor * trace)

    def gradient(
        self, out: Field, left: Field, right: Field, factor: float, accumulate: bool, slopes: Slopes
    ) -> None:
        # With these odd halves, ⟨left, dM right⟩ is that of dD.
        lefts = left, self._odd_half(self._work[0], left, adjoint=True)
        rights = right, self._odd_half(self._work[1], right)
        self._links.gradient(out, lefts, rights, factor, accumulate)
        for parity, total in enumerate(self._clover.sums if self._clover else ()):
            if not accumulate:
                total.fill(0.0)
            blocks.add_outer_blocks(self.lattice, total, lefts[parity], rights[parity], factor)
        if self._factors in slopes:
            self._add_mass_gradient(slopes, factor * sum(map(self.dot, lefts, rights)))

    def finish_gradient(self, out: Field, slopes: Slopes) -> None:
        if self._clover:
            self._clover.add_gradient(out)

    def with_other_half(self, source: Field, parity: int) -> list[Field]:
        return [source if side == parity else self.new_vectors() for side in (0, 1)]

    def _over_odd_diagonal(self, odd: Field) -> Field:
        np.copyto(self._work[1], odd)
        return self._odd_inverse(self._work[1])

    def reduced(self, halves: Sequence[Field]) -> Field:
        """The source of M whose solution is the even half of D⁻¹ times these."""
        np.copyto(even := self.new_vectors(), halves[0])
        return self._links.add_hop(even, self._over_odd_diagonal(halves[1]), 0, -1.0)

    def completed(self, even: Field, odd_source: Field) -> Iterator[tuple[float, Field]]:
        if not np.isfinite(self.dot(even, even)):
            raise SolveError(f"the solver broke down {self.describe(0)}{_EXCEPTIONAL}")
        yield 1.0, even
        odd = self._odd_half(self.new_vectors(), even)
        odd += self._over_odd_diagonal(odd_source)
        yield 1.0, odd
