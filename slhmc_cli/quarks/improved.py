"""Asqtad and HISQ quarks: staggered quarks that hop along fat links F and long links L.

Both are built once for all species, since ε only adds ε W / 8 to F and scales L by 1 + ε. The
gradients of all species and poles are likewise added up before they are pulled back.
"""

from collections.abc import Sequence

import numpy as np

from ..backend import pointwise
from ..backend.groups.group import Field
from ..backend.kernels.fat_links import lengthen, lengthen_pullback
from ..backend.kernels.hopping import (
    HalfPackedNaikHopping,
    LargeNaikHopping,
    NaikHopping,
    PackedNaikHopping,
    hopping_gradient,
    long_hopping_gradient,
)
from ..backend.kernels.lined_up import line_up, line_up_long
from ..backend.kernels.packed_links import PACKED_UNIT
from ..backend.layout.lattice import Lattice
from ..network.fattening import Fat7, PathSum
from ..network.weights import SharedRows, Slopes, Weights
from .coefficients import ASQTAD, HISQ_FIRST_LEVEL, HISQ_SECOND_LEVEL, PATH_LENGTHS, PATHS
from .copies import Copies
from .hop_links import PACKED_FALLS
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
        # F and L, each for even and for odd sites.
        self._hops = [[lattice.new_links() for _ in range(2)] for _ in range(2)]
        self._copies, self.stencil = Copies(lattice), NaikHopping
        if lattice.is_large:
            self.stencil = HalfPackedNaikHopping if lattice.is_single else LargeNaikHopping
        self._take_epsilon(0.0)
        free = np.dot(_PATH_COUNTS, np.multiply(weights, self._tadpoles)[:_NAIK])
        hop = max(abs(free + e / 8) + abs(self._naik * (1 + e)) for e in (0.0, *epsilons))
        self.spectrum = 0.0, _ROOM_ABOVE_FREE_QUARKS * 4 * float(hop) ** 2

    @property
    def _naik(self) -> float:
        return self._weights.values.item(_NAIK) * self._tadpoles[_NAIK]

    def _take_epsilon(self, epsilon: float) -> None:
        self._epsilon, naik = epsilon, self._naik * (1 + epsilon)
        fat, long = self._hops
        if self.stencil is HalfPackedNaikHopping:
            long, naik = list(map(self._copies.packed, long)), naik * PACKED_UNIT
        self.fields = *fat, *long, naik

    def load(self, links: Field) -> None:
        lattice, self._thin = self.lattice, links
        self._links = self._first_level.forward(links) if self._first_level else links
        with lattice.borrow(1) as (paths,):
            self._paths.set(paths, self._links)
            pointwise.scale_each(lattice, paths, paths, self._phases, 0)
            line_up(lattice, *self._hops[0], paths, 0)
            lengthen(lattice, paths, self._links)
            pointwise.scale_each(lattice, paths, paths, self._long_phases, 0)
            line_up_long(lattice, *self._hops[1], paths, 0)
        self._copies.forget()
        self._take_epsilon(0.0)

    def select(self, species: int) -> None:
        epsilon = self._epsilons[species] if self._epsilons else 0.0
        if change := epsilon - self._epsilon:
            with self.lattice.borrow(1) as (added,):
                pointwise.scale_each(self.lattice, added, self._links, self._phases, 0)
                pointwise.scale(self.lattice, added, added, change / 8, 0)
                line_up(self.lattice, *self._hops[0], added, 1)
            self._take_epsilon(epsilon)

    def rounded(self, may_be_coarse: bool) -> Rounded:
        copies, (fat, long), epsilon = self._copies, self._hops, self._epsilon
        if not (may_be_coarse and self.lattice.is_large):
            singles = *(copies.of(own, epsilon) for own in fat), *map(copies.of, long)
            return Rounded(self.stencil, (*singles, self.fields[-1]))
        weights = (np.abs(self._weights.values).max(axis=1) * self._tadpoles)[:_NAIK]
        largest = float(np.dot(_PATH_COUNTS, weights)) + abs(epsilon) / 8
        packed = *(copies.packed(own, largest, epsilon) for own in fat), *map(copies.packed, long)
        factors = self.fields[-1] / largest, largest * PACKED_UNIT
        return Rounded(PackedNaikHopping, (*packed, *factors), PACKED_FALLS)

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
