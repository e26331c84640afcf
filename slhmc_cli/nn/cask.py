"""CASK, the attention layer of Nagai, Ohno and Tomiya (arXiv:2501.16955), with both signs of ν."""

import math

from .. import nn


def _stout(links: nn.Matrices, weight: nn.Numbers) -> nn.Matrices:
    return nn.exp(nn.ta(weight * nn.staples(links) @ links.dagger)) @ links


def _long_staples(links: nn.Matrices, reach: int) -> nn.Matrices:
    """[staple, μ]: those that go 1 to `reach` steps to the side, each built on the one before."""
    found = []
    for turn in (1, 2, 3):
        for sign in (1, -1):
            staples = list(links)
            for _ in range(reach):
                for mu, inner in enumerate(staples):
                    side = nn.path(links, [(nu := (mu + turn) % 4, sign)])
                    staples[mu] = side @ nn.shift(inner, nu, sign) @ nn.shift(side, mu).dagger
                found.append(nn.stack(staples))
    return nn.stack(found)


def layer(links: nn.Matrices, weights: nn.Weights, *, reach: int) -> nn.Matrices:
    query, key, value = (_stout(links, weights(name)) for name in ("query", "key", "value"))
    likeness = nn.inner_product(_long_staples(key, reach), query)
    likeness -= nn.inner_product(_long_staples(links, reach), links)
    attention = nn.tan(likeness * (math.pi / 4 / (links.colors + 0.01)))
    attended = (attention * _long_staples(value, reach)).sum(axis=0)
    return _stout(nn.exp(nn.ta(attended @ value.dagger)) @ links, weights("out"))
