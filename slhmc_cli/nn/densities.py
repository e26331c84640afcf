"""A function's numbers on every site, and the densities of the built-in measurements."""

import math
from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np

from .. import nn
from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from ..network.paths import NAMED_PATHS
from .plan import Plan, read_numbers
from .tracing import Traced

NO_WEIGHTS = np.zeros(0)


class SiteValues:
    """A call gives [point, channel] of the whole lattice, on every rank."""

    def __init__(self, lattice: Lattice, traced: Traced) -> None:
        self.plan, self._count = Plan(lattice, traced.schedule()), math.prod(traced.result.shape)

    @classmethod
    def of(cls, lattice: Lattice, function: Callable[..., Any]) -> "SiteValues":
        return cls(lattice, Traced(function, lattice.colors, lattice.size))

    def __call__(self, links: Field, weights: Field = NO_WEIGHTS) -> Field:
        plan, lattice = self.plan, self.plan.lattice
        plan.forward([links], weights)
        return lattice.from_lanes(read_numbers(plan.outputs[0], lattice.sites, self._count))


def _rectangle(links: nn.Matrices, *sides: tuple[int, int]) -> nn.Matrices:
    return nn.path(links, [*sides, *((mu, -length) for mu, length in sides)])


def plaquette(links: nn.Matrices) -> nn.Numbers:
    return nn.trace(nn.plaquettes(links)).sum() / (6 * links.colors)


def wilson_loop(links: nn.Matrices, r: int, t: int) -> nn.Numbers:
    """Of the three that have their lowest corner at the site."""
    loops = nn.stack([_rectangle(links, (mu, r), (3, t)) for mu in range(3)])
    return nn.trace(loops).sum() / (3 * links.colors)


def polyakov(links: nn.Matrices) -> nn.Numbers:
    """The real and the imaginary part."""
    line = nn.polyakov(links, 3)
    return nn.stack([nn.trace(line), nn.imaginary_trace(line)])


def clover(links: nn.Matrices) -> nn.Numbers:
    """The energy, its temporal and spatial parts, and the charge; see `observables.flow`."""
    strengths = []
    for mu, nu in combinations(range(4), 2):
        turns = [(mu, 1), (nu, 1), (mu, -1), (nu, -1), (mu, 1)]
        leaves = nn.stack([_rectangle(links, *turns[k : k + 2]) for k in range(4)])
        strengths.append(nn.ta(leaves.sum()) * 0.25)
    xy, xz, xt, yz, yt, zt = strengths
    temporal, spatial = (
        nn.inner_product(f, f).sum() for f in map(nn.stack, [(xt, yt, zt), (xy, xz, yz)])
    )
    dual = nn.inner_product(xy, zt) - nn.inner_product(xz, yt) + nn.inner_product(xt, yz)
    return nn.stack([temporal + spatial, temporal, spatial, dual / (4 * math.pi**2)])


def small_loops(links: nn.Matrices) -> nn.Numbers:
    """[shape, μ]: the traces of the loops of up to six links, and then the line, through a link."""
    loops = [nn.inner_product(nn.staples(links, name), links) for name in NAMED_PATHS]
    return nn.stack([*loops, nn.trace(nn.stack([nn.polyakov(links, mu) for mu in range(4)]))])
