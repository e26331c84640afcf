"""The L-CNN of Favoni, Ipp, Müller and Schuh (arXiv:2012.12901), in the order of their weights."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from .. import nn
from ..network.paths import POLYAKOV_DIRECTIONS


def _extended(w: nn.Matrices) -> nn.Matrices:
    return nn.concatenate([w, w.dagger, nn.identity(w)[None]])


def _inputs(links: nn.Matrices, names: Sequence[str], spatial: bool) -> nn.Matrices:
    """The plaquettes first, if they are among them, and then the lines in the order x, y, z, t."""
    lines = sorted({mu for name in names for mu in POLYAKOV_DIRECTIONS.get(name, ())})
    plaquettes = [nn.plaquettes(links, spatial)] if "plaquette" in names else []
    return nn.concatenate([*plaquettes, *(nn.polyakov(links, mu)[None] for mu in lines)])


def features(
    links: nn.Matrices,
    weights: nn.Weights,
    channels: Sequence[int],
    kernel: int,
    shifts: str,
    inputs: Sequence[str] = ("plaquette",),
    spatial: bool = False,
) -> nn.Matrices:
    """Site matrices, from the inputs through a bilinear block for each of the `channels`."""
    signs = (-1, 1) if shifts == "both" else (1,)
    steps = [
        (mu, sign * length)
        for mu in range(4 - spatial)
        for sign in signs
        for length in range(1, kernel)
    ]
    w = _inputs(links, inputs, spatial)
    for number, count in enumerate(channels, 1):
        carried = [nn.transport(w, nn.path(links, [step])) for step in steps]
        near, far = _extended(w), _extended(nn.concatenate([w, *carried]))
        start = np.zeros((count, len(near), len(far)))
        is_plain = number == 1 and tuple(inputs) == ("plaquette",)
        start[:, -1] = (
            _plaquette_loops(count, steps, 4 - spatial) if is_plain else np.eye(count, len(far))
        )
        spread = (len(near) * len(far)) ** -0.5
        block = weights(
            f"block{number}", *start.shape, start=start, spread=0.1 * spread, pace=3 * spread
        )
        w = (near @ nn.mix(block, far)).sum(axis=1)
    return w


def _plaquette_loops(count: int, steps: Sequence[tuple[int, int]], axes: int) -> Any:
    """Channel μ starts as the mean plaquette at the link μ, so a stout layer is within reach."""
    planes = list(combinations(range(axes), 2))
    rows = np.zeros((max(count, axes), 2 * len(planes) * (1 + len(steps)) + 1))
    dagger, share = rows.shape[1] // 2, 1 / (2 * axes - 2)
    for plane, (mu, nu) in enumerate(planes):
        rows[mu, dagger + plane] = rows[nu, plane] = share
        if (nu, -1) in steps:
            rows[mu, len(planes) * (1 + steps.index((nu, -1))) + plane] = share
            rows[nu, dagger + len(planes) * (1 + steps.index((mu, -1))) + plane] = share
    return rows[:count]


def layer(links: nn.Matrices, weights: nn.Weights, **shape: Any) -> nn.Matrices:
    w, axes = features(links, weights, **shape), 4 - shape.get("spatial", False)
    turns = nn.exp(nn.ta(nn.mix(weights("exp", axes, len(w), pace=3.0), w)))
    return nn.concatenate([turns @ links[:axes], links[axes:]])


def traces(links: nn.Matrices, weights: nn.Weights, **shape: Any) -> nn.Numbers:
    """The real ones of all channels and then the imaginary ones, over N."""
    w = features(links, weights, **shape)
    return nn.concatenate([nn.trace(w), nn.imaginary_trace(w)]) / links.colors


def _density(numbers: nn.Numbers, weights: nn.Weights, start: float) -> nn.Numbers:
    """From the traces and two dense layers. At first it is `start` times the sum of real traces."""
    hidden = nn.concatenate([numbers, nn.silu(nn.dense(numbers, weights, "hidden", len(numbers)))])
    starts = start * (np.arange(len(hidden)) < len(numbers) // 2)
    return nn.mix(weights("readout", len(hidden), start=starts, pace=3.0), hidden)


def action(links: nn.Matrices, weights: nn.Weights, **shape: Any) -> nn.Numbers:
    return _density(traces(links, weights, **shape), weights, 0.0)


def operator(links: nn.Matrices, weights: nn.Weights, **shape: Any) -> nn.Numbers:
    return _density(traces(links, weights, **shape), weights, 1.0)
