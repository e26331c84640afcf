"""The staggered hopping term H, with D = m + H and H† = −H.

It takes links W with ½, the staggered phases and the boundary signs folded in. On even sites
D†D = m² + K with K = H_oe† H_oe, whose spectrum lies in [0, 16].
"""

from typing import Any

from ..compiler.trace import loop
from ..layout.grid import Grid, Place
from .launch import kernel
from .linkwise import write
from .stencil import Sitewise, Stencil
from .views import Integer, LinkReals, Links, Real, Vectors


def hop_at(grid: Grid, links: Links, source: Vectors, here: Place) -> Any:
    """(Hψ)(n) = Σ_μ W_μ(n) ψ(n + μ) − W_μ†(n − μ) ψ(n − μ)."""
    total = None
    for mu in range(4):
        ahead, behind = grid.step(here, mu), grid.step(here, mu + 4)
        forward = links.at(here, mu) @ source.at(ahead)
        total = forward if total is None else total + forward
        # Swapping the product's lanes is cheaper than swapping the link's.
        backward = links.at(behind.unswapped, mu).dagger @ source.at(behind.unswapped)
        total = total - backward.swapped(behind.mask)
    return total


class Hopping(Stencil):
    """M = H_oe, from even sites to odd ones."""

    views = (Links,)

    def times(self, grid: Grid, source: Vectors) -> Sitewise:
        return lambda index: hop_at(grid, self.parts[0], source, Place.of_parity(index, 1))

    def adjoint_times(self, grid: Grid, source: Vectors) -> Sitewise:
        return lambda index: -hop_at(grid, self.parts[0], source, Place.of_parity(index, 0))


@kernel
def hopping_gradient(
    grid: Grid,
    out: Links,
    even: Vectors,
    odd: Vectors,
    phases: LinkReals,
    factor: Real,
    accumulate: Integer,
) -> None:
    """out = factor · (the gradient of Re odd† H even), or out += that."""
    for index in grid.sweep(grid.sites >> 1):
        for parity, (local, remote) in enumerate([(even, odd), (odd, even)]):
            here = Place.of_parity(index, parity)
            for mu in loop(0, 4):
                link, ahead = here.site * 4 + mu, grid.step(here, mu)
                left = local[index] * (phases[link] * (factor * (1.0 if parity else -1.0)))
                right = remote.at(ahead)
                write(out, link, grid.group.outer(left, right), accumulate)
