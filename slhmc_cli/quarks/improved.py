"""Asqtad and HISQ quarks: staggered quarks that hop along fat links F and long links L.

Both are built once for all species, since ε only adds ε W / 8 to F and scales L by 1 + ε. The
gradients of all species and poles are likewise added up before they are pulled back.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels.fat_links import lengthen, lengthen_pullback
from ..backend.kernels.hopping import (
    NaikHopping,
    hopping_gradient,
    long_hopping_gradient,
)
from ..backend.kernels.lined_up import line_up, line_up_long
from ..backend.kernels.rounding import round_field
from ..backend.layout.lattice import Lattice
from ..backend.layout.single_lattice import SingleLattice
from ..network.fattening import Fat7, PathSum
from ..network.weights import SharedRows, Slopes, Weights
from .coefficients import ASQTAD, HISQ_FIRST_LEVEL, HISQ_SECOND_LEVEL, PATH_LENGTHS, PATHS
from .linear import Rounded
from .staggered import Staggered, hop_phases

_PATH_COUNTS, _NAIK = (1, 6, 24, 48, 6), PATHS.index("naik")
# Rough fields have larger eigenvalues than the free one: HISQ's by up to half, on a random field.
_ROOM_ABOVE_FREE_QUARKS = 2.0


class _Improved(Staggered):
    def __init__(
        self,
        lattice: Lattice,
        boundary_signs: Sequence[int],
        first_level: Fat7 | None,
        weights: Sequence[float],
        u0: float = 1.0,
        epsilons: Sequence[float] = (),
    ) -> None:
        super().__init__(lattice, boundary_signs)
        self._first_level, self._epsilons = first_level, epsilons
        self.parameters["path_weights"] = SharedRows(PATHS, weights)
        self._weights = Weights(lattice, self.parameters["path_weights"])
        # From the first `gradient` of a sum on: those for F without ε, and L without its weight.
        self._hop_gradients = lattice.borrow()
        self._tadpoles = [u0 ** (1 - length) for length in PATH_LENGTHS]
        self._paths = PathSum(self._weights, self._tadpoles)
        self._long_phases = hop_phases(lattice, boundary_signs, 3)
        # F for even and for odd sites, and then L.
        self._hops = [lattice.new_links() for _ in range(4)]
        self.stencil = NaikHopping
        self._take_epsilon(0.0)
        free = np.dot(_PATH_COUNTS, np.multiply(weights, self._tadpoles)[:_NAIK])
        hop = max(abs(free + e / 8) + abs(self._naik * (1 + e)) for e in (0.0, *epsilons))
        self.spectrum = 0.0, _ROOM_ABOVE_FREE_QUARKS * 4 * float(hop) ** 2

    @property
    def _naik(self) -> float:
        return self._weights.values.item(_NAIK) * self._tadpoles[_NAIK]

    def _take_epsilon(self, epsilon: float) -> None:
        self._epsilon, naik = epsilon, self._naik * (1 + epsilon)
        self.fields = *self._hops, naik

    def load(self, links: Field) -> None:
        lattice, self._thin = self.lattice, links
        self._links = self._first_level.forward(links) if self._first_level else links
        with lattice.borrow(1) as (paths,):
            self._paths.set(paths, self._links)
            pointwise.scale_each(lattice, paths, paths, self._phases, 0)
            line_up(lattice, *self._hops[:2], paths, 0)
            lengthen(lattice, paths, self._links)
            pointwise.scale_each(lattice, paths, paths, self._long_phases, 0)
            line_up_long(lattice, *self._hops[2:], paths, 0)
        self._take_epsilon(0.0)
        self._unrounded = {0, 1, 2, 3}

    def select(self, species: int) -> None:
        epsilon = self._epsilons[species] if self._epsilons else 0.0
        if change := epsilon - self._epsilon:
            with self.lattice.borrow(1) as (added,):
                pointwise.scale_each(self.lattice, added, self._links, self._phases, 0)
                pointwise.scale(self.lattice, added, added, change / 8, 0)
                line_up(self.lattice, *self._hops[:2], added, 1)
            self._take_epsilon(epsilon)
            self._unrounded |= {0, 1}

    @cached_property
    def _singles(self) -> list[Field]:
        return [SingleLattice(self.lattice).new_links() for _ in self._hops]

    def rounded(self, may_be_coarse: bool) -> Rounded:
        while self._unrounded:
            index = self._unrounded.pop()
            round_field(self.lattice, self._singles[index], self._hops[index])
        return Rounded(NaikHopping, (*self._singles, self.fields[-1]))

    def gradient(
        self, out: Field, left: Field, right: Field, factor: float, accumulate: bool, slopes: Slopes
    ) -> None:
        lattice, epsilon = self.lattice, self._epsilon
        if not accumulate:
            self._hop_gradients = lattice.borrow(1, 1)
            pointwise.clear(lattice, out)
        fat, long = self._hop_gradients.fields
        hopping_gradient(lattice, fat, right, left, self._phases, factor, int(accumulate))
        long_hopping_gradient(
            lattice, long, right, left, self._long_phases, factor * (1 + epsilon), int(accumulate)
        )
        if epsilon:
            hopping_gradient(lattice, out, right, left, self._phases, factor * epsilon / 8, 1)

    def finish_gradient(self, out: Field, slopes: Slopes) -> None:
        lattice, trains_weights = self.lattice, self._weights.collects_into(slopes)
        with self._hop_gradients as (fat, long):
            lengthen_pullback(lattice, out, self._links, long, self._naik)
            if trains_weights:
                with lattice.borrow(1) as (paths,):
                    lengthen(lattice, paths, self._links)
                    self._weights.add_gradient(_NAIK, long, paths, self._tadpoles[_NAIK])
            self._paths.add_pullback(out, self._links, fat, trains_weights)
        if self._first_level:
            self._first_level.pull_back(self._thin, out, slopes)


class Asqtad(_Improved):
    def __init__(
        self, lattice: Lattice, boundary_signs: Sequence[int] = (1, 1, 1, -1), u0: float = 1.0
    ) -> None:
        super().__init__(lattice, boundary_signs, None, ASQTAD, u0)


class Hisq(_Improved):
    def __init__(
        self,
        lattice: Lattice,
        boundary_signs: Sequence[int] = (1, 1, 1, -1),
        naik_epsilon: Sequence[float] = (),
    ) -> None:
        weights = SharedRows(PATHS[:_NAIK], HISQ_FIRST_LEVEL)
        first = Fat7(Weights(lattice, weights))
        super().__init__(lattice, boundary_signs, first, HISQ_SECOND_LEVEL, epsilons=naik_epsilon)
        self.parameters["first_path_weights"] = weights
