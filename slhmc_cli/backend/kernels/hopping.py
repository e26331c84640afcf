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
    grid: Grid, lined_up: Links, source: Vectors, here: Place, length: int, total: Any = None
) -> Any:
    for direction in range(8):
        neighbour = source.at(walk(grid, here, direction, length))
        term = lined_up[(here.site >> 1) * 8 + direction] @ neighbour
        total = term if total is None else total + term
    return total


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
        links, total = self.parts[here.parity or 0], grid.group.vector([0.0] * source.size)
        for direction in range(8):
            index, neighbour = (here.site >> 1) * 8 + direction, grid.step(here, direction)
            prefetch(links.memory + index * links.size, 8 * links.size, links.size)
            term = (links[index] if direction < 4 else links[index].dagger) @ source.at(neighbour)
            total = total + term if direction < 4 else total - term
        return total * PACKED_UNIT


class NaikHopping(Hopping):
    """Fat links and long ones over three sites, both lined up, and the weight of the latter."""

    views = Links, Links, Links, Links, Real

    def hop(self, grid: Grid, source: Vectors, here: Place) -> Any:
        fat, long = self.parts[here.parity : 4 : 2]
        far = _lined_up_hop(grid, long, source, here, 3) * self.parts[4]
        return _lined_up_hop(grid, fat, source, here, 1, far)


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
