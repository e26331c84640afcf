"""The staples of one level of HYP or HEX, and their pullback; see `staples` and `nn.smearing`.

The two inner levels hold three decorated links for each direction μ, as a stack of three fields.
The innermost are labelled by the one direction that their staples use, the middle ones by the one
direction that theirs leave out.
"""

from collections.abc import Callable
from functools import cache
from itertools import permutations

from ..compiler.splicing import row_of
from ..compiler.trace import loop
from ..layout.grid import Grid, Place
from .launch import kernel
from .staples import LinkSource, dual, plain, wanted
from .views import Links


def planes_of(depth: int) -> list[tuple[int, ...]]:
    """μ and ν, and then for each of the two the stack that it reads and the one that it writes."""

    def stacks(a: int, b: int, rho: int, sigma: int) -> tuple[int, int]:
        of_b, of_rho, of_sigma = ((label - a - 1) % 4 for label in (b, rho, sigma))
        return [(of_b, 0), (of_rho, of_sigma), (0, of_b)][depth]

    return [
        (mu, nu, *stacks(mu, nu, rho, sigma), *stacks(nu, mu, rho, sigma))
        for mu, nu, rho, sigma in permutations(range(4))
        if depth == 1 or rho < sigma
    ]


def _set(grid: Grid, out: Links, link: LinkSource, depth: int, backward: bool) -> None:
    planes = planes_of(depth)
    for site in grid.sweep(grid.sites):
        here = Place(site)
        for stack in range(1 + max(plane[2 if backward else 3] for plane in planes)):
            for mu in loop(0, 4):
                out[out.index(here, mu, stack)] = grid.group.scalar(0)
        for plane in loop(0, len(planes)):
            mu, nu, reads, writes, *across = row_of(planes, plane)
            ahead, above, below = (grid.step(here, step) for step in (mu, nu, nu + 4))
            corner = link(above, mu, reads, writes) @ link(ahead, nu, *across).dagger
            upper = wanted(link(here, nu, *across) @ corner)
            corner = link(below, mu, reads, writes) @ link(grid.step(below, mu), nu, *across)
            lower = wanted(link(below, nu, *across).dagger @ corner)
            target = out.index(here, mu, reads if backward else writes)
            out[target] = out[target] + (upper + lower)


def _level(grid: Grid, out: Links, links: Links, *, depth: int) -> None:
    _set(grid, out, plain(links), depth, backward=False)


def _level_pullback(grid: Grid, out: Links, links: Links, gradient: Links, *, depth: int) -> None:
    _set(grid, out, dual(links, gradient), depth, backward=True)


@cache
def level_kernels(depth: int) -> tuple[Callable[..., float], Callable[..., float]]:
    """out = the staples, and its pullback. Depth 0 is the outermost level."""
    return kernel(_level, depth=depth), kernel(_level_pullback, depth=depth)
