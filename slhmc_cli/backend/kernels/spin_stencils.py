"""The operators that are made of Wilson's hopping term H, as a solver sees them.

The first two parts of each are the lined-up links of the even sites and of the odd ones.
"""

from collections.abc import Callable
from functools import cache
from typing import ClassVar

from ..compiler.elements import Element
from ..compiler.splicing import choose_memory
from ..compiler.trace import Memory, Number, Value, Variable, loop, when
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
    """M = A_e − H_eo A_o⁻¹ H_oe with A = 4 + m. The other parts are working memory and 4 + m.

    Vectors with several slices are so many sources, which share the reading of the links.
    """

    views: ClassVar[tuple[type, ...]] = Links, Links, Spinors, Real
    vectors = Spinors

    def count(self, grid: Grid) -> Value:
        return (grid.sites >> 1) * self.vectors.per_site

    def finish_odd(self, pair: Value, index: Value) -> None:
        """A_o⁻¹ is a number here, and is left to `hopped`."""

    def hopped(self, memory: Memory, size: int) -> Element:
        return Element.load(memory, size) * (1.0 / self.parts[3])

    def diagonal_times(self, index: Value, source: Spinors) -> Element:
        return source[index] * self.parts[3]

    def over_diagonal(self, index: Value, spinor: Element) -> Element:
        """A_e⁻¹ spinor. A clover stencil must have been given that in place of C."""
        return spinor * (1.0 / self.parts[3])

    def twice_hopped(self, grid: Grid, source: Spinors, adjoint: bool = False) -> Sitewise:
        """H_eo A_o⁻¹ H_oe source."""
        (even, odd, work), result = self.parts[:3], new_spinors(source)
        for index in grid.sweep(self.count(grid)):
            pair, slot = _pair_and_slot(source, index)
            here = Place.of_parity(pair, 1)
            work.look_ahead(index)
            hop_into(work.written(index), grid, links_at(odd, pair), source, here, adjoint, slot)
            self.finish_odd(pair, index)

        def at(index: Value) -> Element:
            pair, slot = _pair_and_slot(source, index)
            here = Place.of_parity(pair, 0)
            hop_into(result, grid, links_at(even, pair), work, here, adjoint, slot)
            return self.hopped(result, source.size)

        return at

    def _product(self, grid: Grid, source: Spinors, adjoint: bool) -> Sitewise:
        hopped = self.twice_hopped(grid, source, adjoint)
        return lambda index: -hopped(index) + self.diagonal_times(index, source)

    def times(self, grid: Grid, source: Spinors) -> Sitewise:  # type: ignore[override]
        return self._product(grid, source, False)

    def adjoint_times(self, grid: Grid, source: Spinors) -> Sitewise:  # type: ignore[override]
        return self._product(grid, source, True)


class CloverSchur(WilsonSchur):
    """With A = 4 + m + C. The last two parts are C on the even sites and A⁻¹ on the odd ones."""

    views = *WilsonSchur.views, Blocks, Blocks

    def finish_odd(self, pair: Value, index: Value) -> None:
        work = self.parts[2]
        work[index] = blocks_times(self.parts[5], pair, work, work.memory + index * work.size)

    def hopped(self, memory: Memory, size: int) -> Element:
        return Element(Element.load(memory, size).parts)

    def _even_blocks_times(self, index: Value, spinor: Memory) -> Element:
        work = self.parts[2]
        return blocks_times(self.parts[4], _pair_and_slot(work, index)[0], work, spinor)

    def diagonal_times(self, index: Value, source: Spinors) -> Element:
        clover = self._even_blocks_times(index, source.memory + index * source.size)
        return clover + source[index] * self.parts[3]

    def over_diagonal(self, index: Value, spinor: Element) -> Element:
        spinor.store(memory := new_spinors(self.parts[2]))
        return self._even_blocks_times(index, memory)


def _pair_and_slot(field: Spinors, index: Value) -> tuple[Value, Number]:
    if field.per_site == 1:
        return index, 0
    pair = index // field.per_site
    return pair, index - pair * field.per_site


@cache
def with_sources(stencil: type[WilsonSchur], sources: int) -> type[WilsonSchur]:
    if sources == 1:
        return stencil
    view = sliced_spinors(sources)
    members = {"views": tuple(view if v is Spinors else v for v in stencil.views), "vectors": view}
    return type(f"{stencil.__name__}{sources}", (stencil,), members | {"__module__": __name__})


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

    The other parts are two fields of working memory, and the tables of T and of T⁻¹.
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
            mix_column(odd.written(pair * slices), self.parts[4], column, source, adjoint)
        return odd

    def _hop_to_even(self, grid: Grid, odd: Spinors, index: Value, adjoint: bool) -> Element:
        pair, slot = _pair_and_slot(odd, index)
        links, here = links_at(self.parts[0], pair), Place.of_parity(pair, 0)
        return hop_into(new_spinors(odd), grid, links, odd, here, adjoint, slot)

    def times(self, grid: Grid, source: Spinors) -> Sitewise:  # type: ignore[override]
        mixed, slices = self.parts[2], source.per_site
        for pair in grid.sweep(grid.sites >> 1):
            column = source.memory + pair * (slices * source.size)
            mix_column(mixed.written(pair * slices), self.parts[4], column, source, False)
        odd = self._into_odd(grid, mixed, False)
        return lambda index: source[index] - self._hop_to_even(grid, odd, index, False)

    def adjoint_times(self, grid: Grid, source: Spinors) -> Sitewise:  # type: ignore[override]
        odd, hopped = self._into_odd(grid, source, True), new_spinors(source, source.per_site)

        def fill(column: Memory, pair: Value) -> None:
            self._hops(grid, hopped, odd, pair, 0, True)
            mix_column(column, self.parts[4], hopped, source, True)

        mixed = _by_columns(source, fill)
        return lambda index: source[index] - mixed(index)


class ShamirSchur(WallSchur):
    """M = T⁻¹ − H_eo T H_oe. With c = 0, T⁻¹ is as cheap as T, and this needs fewer iterations."""

    def _product(self, grid: Grid, source: Spinors, adjoint: bool) -> Sitewise:
        odd = self._into_odd(grid, source, adjoint)

        def fill(column: Memory, pair: Value) -> None:
            own = source.memory + pair * (source.per_site * source.size)
            mix_column(column, self.parts[5], own, source, adjoint)

        mixed = _by_columns(source, fill)

        def at(index: Value) -> Element:
            hopped = self._hop_to_even(grid, odd, index, adjoint)
            return mixed(index) - hopped

        return at

    def times(self, grid: Grid, source: Spinors) -> Sitewise:  # type: ignore[override]
        return self._product(grid, source, False)

    def adjoint_times(self, grid: Grid, source: Spinors) -> Sitewise:  # type: ignore[override]
        return self._product(grid, source, True)


def _by_columns(like: Spinors, fill: Callable[[Memory, Value], None]) -> Sitewise:
    """Index by index, what can only be computed for all slices of a site at once."""
    column, current = new_spinors(like, like.per_site), Variable(-1)

    def at(index: Value) -> Element:
        pair = index // like.per_site
        with when(current.get().equals(pair) ^ 1):
            fill(column, pair)
            current.set(pair)
        return Element.load(column + (index - pair * like.per_site) * like.size, like.size)

    return at


@cache
def with_slices(stencil: type[WallSchur], slices: int) -> type[Stencil]:
    view = sliced_spinors(slices)
    members = {"views": (Links, Links, view, view, Reals, Reals), "vectors": view}
    return type(f"{stencil.__name__}{slices}", (stencil,), members | {"__module__": __name__})
