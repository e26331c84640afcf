"""Classes of links that share no loop of the gauge action, and so can be updated together.

A class depends on coordinates alone. Where the extents allow, it repeats after half the lattice,
so that all lanes of a site are in one class and no lane of a vector is wasted.
"""

from collections.abc import Sequence

import numpy as np

from .tiling import Indices


def _distinct_within_two(extent: int) -> Indices:
    """Labels along one axis, different for points one or two steps apart."""
    period = extent // 2 if extent >= 6 else extent
    fours = period // 4 if period % 4 == 0 else period % 3
    runs = [5] if period == 5 else [4] * fours + [3] * ((period - 4 * fours) // 3)
    return np.resize(np.concatenate([np.arange(run) for run in runs]), extent)


def _distinct_neighbours(extent: int) -> Indices:
    period = extent // 2 if extent >= 6 else extent
    labels = np.arange(period) % 2
    labels[-1] += 2 * (period % 2)
    return np.resize(labels, extent)


def link_classes(size: tuple[int, ...], coordinates: Indices, rectangles: bool) -> Indices:
    """[direction, ...] of coordinates to [μ, ...] of class numbers, which count from 0.

    Two links along μ share a plaquette if they are ±ν apart, and a rectangle if they are ±μ, ±ν,
    ±2ν or ±μ ± ν apart. Rectangles need extents of at least 4.
    """
    if not rectangles:
        return np.array([2 * mu + coordinates.sum(axis=0) % 2 for mu in range(4)])
    labels, classes, count = [_distinct_within_two(extent) for extent in size], [], 0
    for mu in range(4):
        others, along = [nu for nu in range(4) if nu != mu], _distinct_neighbours(size[mu])
        modulus = max(labels[nu].max() for nu in others) + 1
        across = sum(labels[nu][coordinates[nu]] for nu in others) % modulus
        classes.append(count + along[coordinates[mu]] * modulus + across)
        count += (along.max() + 1) * modulus
    return np.array(classes)


def colors_apart(size: Sequence[int], offsets: Indices, parity: int | None = None) -> Indices:
    """Colours for a periodic box, different for any points that one of the offsets joins.

    With a `parity`, the other points get −1.
    """
    colors, offsets = np.full(tuple(size), -1), np.vstack([offsets, -offsets])
    for point in np.ndindex(*size):
        if parity is None or sum(point) % 2 == parity:
            taken = colors[tuple(((offsets + point) % size).T)]
            colors[point] = np.bincount(taken + 1, minlength=taken.max(initial=0) + 3)[1:].argmin()
    return colors


def classes_apart(
    size: tuple[int, ...], coordinates: Indices, sharing: Sequence[Indices]
) -> Indices:
    """As `link_classes`, for any loops. Links along μ share one if they are `sharing[μ]` apart."""
    classes, count = [], 0
    for offsets in sharing:
        period = np.array(size)
        for nu in range(4):
            halved = period >> (np.arange(4) == nu)
            period = halved if (offsets % halved).any(axis=1).all() else period
        colors = colors_apart(period.tolist(), offsets)
        classes.append(count + colors[tuple(map(np.mod, coordinates, period))])
        count += colors.max() + 1
    return np.array(classes)
