"""The staggered hopping term H, with D = m + H and H† = −H.

It takes links W with ½, the staggered phases and the boundary signs folded in. On even sites
D†D = m² + K with K = H_oe† H_oe.
"""

from typing import Any, ClassVar

from ..compiler.splicing import prefetch
from ..compiler.trace import loop
from ..layout.grid import Grid, Place
from .launch import kernel
from .lined_up import walk
from .linkwise import write
from .packed_links import PACKED_UNIT, PackedLinks
from .stencil import Sitewise, Stencil
from .views import Factors, Integer, LinkReals, Links, Real, Vectors


def hop_at(
    grid: Grid, links: Links, source: Vectors, here: Place, phases: Factors | None = None
) -> Any:
    """Σ_μ W_μ(n) ψ(n + μ) − W_μ†(n − μ) ψ(n − μ), with W the links times the phases."""

    def phase(place: Place, mu: int) -> Any:
        return phases.at(place, mu).parts[0] if phases else 1

    total = None
    for mu in range(4):
        ahead, behind = grid.step(here, mu), grid.step(here, mu + 4)
        if phases:
            following = Place(grid.beyond(here.site, 2))
            links.prefetch(following, mu)
            links.prefetch(grid.step(following, mu + 4), mu)
        forward = (links.at(here, mu) @ source.at(ahead)) * phase(here, mu)
        total = forward if total is None else total + forward
        # Swapping the product's lanes is cheaper than swapping the link's.
        backward = links.at(behind.unswapped, mu).dagger @ source.at(behind.unswapped)
        total = total - (backward * phase(behind.unswapped, mu)).swapped(behind.mask)
    return total


def _lined_up_hop(
    grid: Grid, links: Links, source: Vectors, here: Place, length: int, total: Any, is_large: bool
) -> Any:
    """Added to `total`. Packed links count in their unit."""
    for direction in range(8):
        index, place = (here.site >> 1) * 8 + direction, walk(grid, here, direction, length)
        if is_large:
            prefetch(links.memory + index * links.size, 8 * links.size, links.size)
            if direction % 4 < 2:
                source.prefetch(place, slot=1)
        if isinstance(links, PackedLinks) and direction >= 4:
            total = total - links[index].dagger @ source.at(place)
        else:
            total = total + links[index] @ source.at(place)
    return total


def _nothing(grid: Grid) -> Any:
    return grid.group.vector([0.0] * grid.group.vector_size)


class Hopping(Stencil):
    """M = H_oe, from even sites to odd ones."""

    views: ClassVar[tuple[type, ...]] = (Links,)

    def hop(self, grid: Grid, source: Vectors, here: Place) -> Any:
        return hop_at(grid, self.parts[0], source, here)

    def times(self, grid: Grid, source: Vectors) -> Sitewise:
        return lambda index: self.hop(grid, source, Place.of_parity(index, 1))

    def adjoint_times(self, grid: Grid, source: Vectors) -> Sitewise:
        return lambda index: -self.hop(grid, source, Place.of_parity(index, 0))


class PhasedHopping(Hopping):
    """Plain links and their phases, for lattices on which a copy would be too much memory."""

    views = Links, Factors

    def hop(self, grid: Grid, source: Vectors, here: Place) -> Any:
        return hop_at(grid, self.parts[0], source, here, self.parts[1])


class PackedHopping(Hopping):
    """The `packed_links` of the even sites and of the odd ones."""

    views = PackedLinks, PackedLinks

    def hop(self, grid: Grid, source: Vectors, here: Place) -> Any:
        links = self.parts[here.parity or 0]
        return _lined_up_hop(grid, links, source, here, 1, _nothing(grid), True) * PACKED_UNIT


class NaikHopping(Hopping):
    """Fat links and long ones over three sites, both lined up, and the weight of the latter."""

    views: ClassVar[tuple[type, ...]] = Links, Links, Links, Links, Real
    is_large = False

    def hop(self, grid: Grid, source: Vectors, here: Place) -> Any:
        fat, long = self.parts[here.parity : 4 : 2]
        far = _lined_up_hop(grid, long, source, here, 3, _nothing(grid), self.is_large)
        return _lined_up_hop(grid, fat, source, here, 1, far * self.parts[4], self.is_large)


class LargeNaikHopping(NaikHopping):
    """It asks for its links ahead of time, which within the cache would only cost time."""

    is_large = True


class HalfPackedNaikHopping(LargeNaikHopping):
    """Long links weigh so little that packing them rounds nearly as finely as single precision."""

    views = Links, Links, PackedLinks, PackedLinks, Real


class PackedNaikHopping(LargeNaikHopping):
    """The last part is a factor on it all."""

    views = PackedLinks, PackedLinks, PackedLinks, PackedLinks, Real, Real

    def hop(self, grid: Grid, source: Vectors, here: Place) -> Any:
        return super().hop(grid, source, here) * self.parts[5]


def _hopping_gradient(
    grid: Grid,
    out: Links,
    even: Vectors,
    odd: Vectors,
    phases: LinkReals,
    factor: Real,
    accumulate: Integer,
    *,
    length: int,
) -> None:
    """out = factor · (the gradient of Re odd† H even), or out += that."""
    for index in grid.sweep(grid.sites >> 1):
        for parity, (local, remote) in enumerate([(even, odd), (odd, even)]):
            here = Place.of_parity(index, parity)
            for mu in loop(0, 4):
                link, ahead = here.site * 4 + mu, walk(grid, here, mu, length)
                left = local[index] * (phases[link] * (factor * (1.0 if parity else -1.0)))
                right = remote.at(ahead)
                write(out, link, grid.group.outer(left, right), accumulate)


hopping_gradient, long_hopping_gradient = (kernel(_hopping_gradient, length=n) for n in (1, 3))
