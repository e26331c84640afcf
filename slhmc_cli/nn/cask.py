"""CASK, the attention layer of Nagai, Ohno and Tomiya (arXiv:2501.16955), with both signs of ν."""

import math

from .. import nn
from .geometry import beside


def _stout(links: nn.Matrices, weight: nn.Numbers, spatial: bool) -> nn.Matrices:
    return nn.exp(nn.ta(weight * nn.staples(links, spatial=spatial) @ links.dagger)) @ links


def _long_staples(links: nn.Matrices, reach: int, axes: int) -> nn.Matrices:
    """[staple, μ]: those that go 1 to `reach` steps to the side, each built on the one before."""
    found = []
    for turn in range(1, axes):
        for sign in (1, -1):
            staples = list(links[:axes])
            for _ in range(reach):
                staples = [
                    beside(s, links, (mu + turn) % axes, sign) for mu, s in enumerate(staples)
                ]
                found.append(nn.stack(staples))
    return nn.stack(found)


def layer(
    links: nn.Matrices, weights: nn.Weights, *, reach: int, spatial: bool = False
) -> nn.Matrices:
    query, key, value = (_stout(links, weights(n), spatial) for n in ("query", "key", "value"))
    axes = 4 - spatial
    likeness = nn.inner_product(_long_staples(key, reach, axes), query[:axes])
    likeness -= nn.inner_product(_long_staples(links, reach, axes), links[:axes])
    attention = nn.tan(likeness * (math.pi / 4 / (links.colors + 0.01)))
    attended = (attention * _long_staples(value, reach, axes)).sum(axis=0)
    turned = nn.exp(nn.ta(attended @ value[:axes].dagger)) @ links[:axes]
    return _stout(nn.concatenate([turned, links[axes:]]), weights("out"), spatial)
