"""The staggered hopping term H, with D = m + H and H† = −H.

It takes links W with ½, the staggered phases and the boundary signs folded in. On even sites
D†D = m² + K with K = −H_eo H_oe, whose spectrum lies in [0, 16].
"""

from typing import Any

from .kernel import Grid, Integer, LinkReals, Links, Place, Real, Vectors, kernel
from .pointwise import write
from .trace import Value, loop


def hop_at(grid: Grid, links: Links, source: Vectors, site: Value) -> Any:
    """(Hψ)(n) = Σ_μ W_μ(n) ψ(n + μ) − W_μ†(n − μ) ψ(n − μ)."""
    here, total = Place(site), None
    for mu in range(4):
        ahead, behind = grid.step(here, mu), grid.step(here, mu + 4)
        forward = links.at(here, mu) @ source.load(ahead.site >> 1, ahead.mask)
        total = forward if total is None else total + forward
        # Swapping the product's lanes is cheaper than swapping the link's.
        backward = links.at(Place(behind.site), mu).dagger @ source[behind.site >> 1]
        total = total - backward.swapped(behind.mask)
    return total


@kernel
def hop(grid: Grid, out: Vectors, links: Links, source: Vectors, parity: Integer) -> None:
    """out = H source on the sites of `parity`."""
    for index in grid.sweep(grid.sites >> 1):
        out[index] = hop_at(grid, links, source, index * 2 + parity)


@kernel
def dot(grid: Grid, left: Vectors, right: Vectors) -> Value:
    """Re ψ†χ."""
    return grid.total(grid.sites >> 1, lambda index: left[index].dot(right[index]))


@kernel
def gradient(
    grid: Grid,
    out: Links,
    even: Vectors,
    odd: Vectors,
    phases: LinkReals,
    factor: Real,
    accumulate: Integer,
) -> None:
    """out = factor · (the gradient of −X†KX), or out += that; X is `even`, and `odd` is H X."""
    for index in grid.sweep(grid.sites >> 1):
        for parity, (local, remote) in enumerate([(even, odd), (odd, even)]):
            here = Place(index * 2 + parity)
            for mu in loop(0, 4):
                link, ahead = here.site * 4 + mu, grid.step(here, mu)
                left = local[index] * (phases[link] * (factor * (-2.0 if parity else 2.0)))
                right = remote.load(ahead.site >> 1, ahead.mask)
                write(out, link, grid.group.outer(left, right), accumulate)
