"""APE, HYP, n-HYP, HEX and fat links within a time slice. Temporal links pass through.

Their weights are rows of one number, or of one for each direction.
"""

from collections.abc import Callable

from .. import nn
from .geometry import beside

# For each μ, the two other spatial axes.
_ACROSS = [(1, 2), (2, 0), (0, 1)]


def _with_time(spatial: nn.Matrices, links: nn.Matrices) -> nn.Matrices:
    return nn.concatenate([spatial, links[3:]])


def _staples(middle: nn.Matrices, sides: nn.Matrices, nu: int) -> nn.Matrices:
    return beside(middle, sides, nu, 1) + beside(middle, sides, nu, -1)


def ape(links: nn.Matrices, weights: nn.Numbers) -> nn.Matrices:
    total = weights[0] * links + weights[1] * nn.staples(links, spatial=True)
    return _with_time(nn.project(total[:3]), links)


def _nested(
    links: nn.Matrices, alpha: nn.Numbers, smear: Callable[..., nn.Matrices]
) -> nn.Matrices:
    """Two levels that stay within the cubes at a link.

    `smear` gets a link, a level's α, that over the number of its staples, and their sum.
    """

    def level(depth: int, mu: int, staples: nn.Matrices) -> nn.Matrices:
        own = alpha[depth, mu % alpha.shape[1]]
        return smear(links[mu], own, own / (4 - 2 * depth), staples)

    # For each axis, the links of its plane with their staples along that axis.
    inner = [
        nn.stack(
            [
                level(1, mu, _staples(links[mu], links, nu)) if nu != mu < 3 else links[mu]
                for mu in range(4)
            ]
        )
        for nu in range(3)
    ]
    sums = [
        _staples(inner[rho][mu], inner[rho], nu) + _staples(inner[nu][mu], inner[nu], rho)
        for mu, (nu, rho) in enumerate(_ACROSS)
    ]
    return _with_time(nn.stack([level(0, mu, own) for mu, own in enumerate(sums)]), links)


def hyp(links: nn.Matrices, alpha: nn.Numbers) -> nn.Matrices:
    return _nested(links, alpha, lambda u, a, each, c: nn.project((1 - a) * u + each * c))


def nhyp(links: nn.Matrices, alpha: nn.Numbers) -> nn.Matrices:
    return _nested(links, alpha, lambda u, a, each, c: nn.unitarize((1 - a) * u + each * c))


def hex(links: nn.Matrices, alpha: nn.Numbers) -> nn.Matrices:
    return _nested(links, alpha, lambda u, a, each, c: nn.exp(each * nn.ta(c @ u.dagger)) @ u)


def fat(links: nn.Matrices, weights: nn.Numbers) -> nn.Matrices:
    """From the link, its 3- and 5-staples and Lepage's paths."""
    found = []
    for mu, (nu, rho) in enumerate(_ACROSS):
        link, ways = links[mu], [(axis, sign) for axis in (nu, rho) for sign in (1, -1)]
        first, second = (_staples(link, links, axis) for axis in (nu, rho))
        bent = _staples(first, links, rho) + _staples(second, links, nu)
        lepage = nn.stack([beside(beside(link, links, *way), links, *way) for way in ways]).sum()
        paths = nn.stack([link, first + second, bent, lepage])
        found.append((weights[:, mu % weights.shape[1]] * paths).sum())
    return _with_time(nn.unitarize(nn.stack(found)), links)
