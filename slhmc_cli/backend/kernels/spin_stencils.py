"""The operators that are made of Wilson's hopping term H, as a solver sees them.

The first two parts of each are the lined-up links of the even sites and of the odd ones.
"""

from functools import cache, partial
from typing import ClassVar

from ..compiler.elements import Element
from ..compiler.splicing import choose_memory
from ..compiler.trace import Memory, Value, Variable, loop, when
from ..layout.grid import Grid, Place
from .clover_blocks import Blocks, blocks_times
from .slices import mix_column
from .spin import (
    Spinors,
    WholeSpinors,
    hop_into,
    links_at,
    new_spinors,
    sliced_spinors,
    times_gamma5,
)
from .stencil import Sitewise, Stencil
from .views import Links, Real, Reals


class WilsonSchur(Stencil):
    """M = A_e − H_eo A_o⁻¹ H_oe with A = 4 + m. The other parts are working memory and 4 + m."""

    views: ClassVar[tuple[type, ...]] = Links, Links, Spinors, Real
    vectors = Spinors

    def odd_inverse(self, pair: Value, spinor: Memory) -> Element:
        return Element.load(spinor, self.parts[2].size) * (1.0 / self.parts[3])

    def even_diagonal(self, pair: Value, source: Spinors) -> Element:
        return source[pair] * self.parts[3]

    def _product(self, grid: Grid, source: Spinors, adjoint: bool) -> Sitewise:
        (even, odd, work), result = self.parts[:3], new_spinors(source)
        for pair in grid.sweep(grid.sites >> 1):
            hop_into(result, grid, links_at(odd, pair), source, Place.of_parity(pair, 1), adjoint)
            work[pair] = self.odd_inverse(pair, result)

        def at(pair: Value) -> Element:
            hop_into(result, grid, links_at(even, pair), work, Place.of_parity(pair, 0), adjoint)
            return self.even_diagonal(pair, source) - Element.load(result, source.size)

        return at

    def times(self, grid: Grid, source: Spinors) -> Sitewise:  # type: ignore[override]
        return self._product(grid, source, False)

    def adjoint_times(self, grid: Grid, source: Spinors) -> Sitewise:  # type: ignore[override]
        return self._product(grid, source, True)


class CloverSchur(WilsonSchur):
    """With A = 4 + m + C. The last two parts are C on the even sites and A⁻¹ on the odd ones."""

    views = *WilsonSchur.views, Blocks, Blocks

    def odd_inverse(self, pair: Value, spinor: Memory) -> Element:
        return blocks_times(self.parts[5], pair, self.parts[2], spinor)

    def even_diagonal(self, pair: Value, source: Spinors) -> Element:
        clover = blocks_times(self.parts[4], pair, source, source.memory + pair * source.size)
        return clover + super().even_diagonal(pair, source)


class HermitianWilson(Stencil):
    """M = γ5 (4 + m + H) on all sites. The last part is 4 + m."""

    views = Links, Links, Real
    vectors = WholeSpinors

    def count(self, grid: Grid) -> Value:
        return grid.sites

    def times(self, grid: Grid, source: Spinors) -> Sitewise:  # type: ignore[override]
        (even, odd, diagonal), result = self.parts, new_spinors(source)

        def at(site: Value) -> Element:
            links = choose_memory((site & 1) > 0, *(links_at(f, site >> 1) for f in (odd, even)))
            hopped = hop_into(result, grid, links, source, Place(site), False)
            return times_gamma5(hopped + source[site] * diagonal)

        return at

    adjoint_times = times  # type: ignore[assignment]


class WallSchur(Stencil):
    """M = 1 − H_eo T H_oe T, where T mixes a site's slices.

    The other parts are two fields of working memory, and the matrices of T and of T†.
    """

    def count(self, grid: Grid) -> Value:
        return (grid.sites >> 1) * self.vectors.per_site

    def _hops(
        self, grid: Grid, column: Memory, source: Spinors, pair: Value, parity: int, adjoint: bool
    ) -> None:
        links, here = links_at(self.parts[parity], pair), Place.of_parity(pair, parity)
        for s in loop(0, source.per_site):
            hop_into(column + s * source.size, grid, links, source, here, adjoint, s)

    def _into_odd(self, grid: Grid, source: Spinors, adjoint: bool) -> Spinors:
        odd, slices = self.parts[3], source.per_site
        column = new_spinors(source, slices)
        for pair in grid.sweep(grid.sites >> 1):
            self._hops(grid, column, source, pair, 1, adjoint)
            mix_column(odd.written(pair * slices), self.parts[4 + adjoint], column, source)
        return odd

    def times(self, grid: Grid, source: Spinors) -> Sitewise:  # type: ignore[override]
        mixed, slices, result = self.parts[2], source.per_site, new_spinors(source)
        for pair in grid.sweep(grid.sites >> 1):
            column = source.memory + pair * (slices * source.size)
            mix_column(mixed.written(pair * slices), self.parts[4], column, source)
        hop = partial(hop_into, result, grid)
        odd = self._into_odd(grid, mixed, False)

        def at(index: Value) -> Element:
            pair = index // slices
            links, here = links_at(self.parts[0], pair), Place.of_parity(pair, 0)
            return -hop(links, odd, here, False, index - pair * slices) + source[index]

        return at

    def adjoint_times(self, grid: Grid, source: Spinors) -> Sitewise:  # type: ignore[override]
        odd, slices = self._into_odd(grid, source, True), source.per_site
        hopped, mixed = (new_spinors(source, slices) for _ in range(2))
        current = Variable(-1)

        def at(index: Value) -> Element:
            pair = index // slices
            with when(current.get().equals(pair) ^ 1):  # T† needs all slices of the site at once.
                self._hops(grid, hopped, odd, pair, 0, True)
                mix_column(mixed, self.parts[5], hopped, source)
                current.set(pair)
            own = mixed + (index - pair * slices) * source.size
            return source[index] - Element.load(own, source.size)

        return at


@cache
def wall_schur(slices: int) -> type[Stencil]:
    view = sliced_spinors(slices)
    members = {"views": (Links, Links, view, view, Reals, Reals), "vectors": view}
    return type(f"WallSchur{slices}", (WallSchur,), members | {"__module__": __name__})
