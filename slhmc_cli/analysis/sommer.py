"""The string tension and Sommer's r0, from V(r) = V0 + σ r − e [1/r] + f ([1/r] − 1/r).

[1/r] is the Coulomb potential of the lattice. The last term takes up what is left of the lattice's
lack of rotational symmetry. r0 is where r² dV/dr = 1.65, for V without the lattice's own parts.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache, partial

import numpy as np
from scipy import integrate, special

from .fitting import Candidate, Data, Fit, most_points
from .gamma import Series
from .jackknife import Bins

_FORCE = 1.65


@cache
def lattice_coulomb(vector: tuple[int, ...]) -> float:
    """4π times the Green's function of the lattice Laplacian in infinite space."""
    return 4 * math.pi * integrate.quad(lambda s: special.ive(vector, 2 * s).prod(), 0, np.inf)[0]


def _fixed(curves: Series, shape: Series) -> Series:
    return np.broadcast_to(curves, (*shape.shape[:-1], *curves.shape))


def _r0(parameters: Series) -> Series:
    return np.asarray(np.sqrt((_FORCE - parameters[:, 2]) / parameters[:, 1]))


def _root_of_tension(parameters: Series) -> Series:
    return np.asarray(np.sqrt(parameters[:, 1]))


def candidates(
    name: str,
    vectors: Sequence[tuple[int, ...]],
    samples: Series,
    bins: Bins,
    span: Sequence[float] | None,
) -> Iterator[Candidate]:
    """For "r0", or else for √σ. `samples` are those of V at the vectors, by rising length."""
    distances, coulomb = (
        np.linalg.norm(vectors, axis=1),
        np.array(list(map(lattice_coulomb, vectors))),
    )
    curves = np.column_stack([np.ones(len(vectors)), distances, -coulomb, coulomb - 1 / distances])
    count, longest = len(vectors), most_points(bins)
    ranges = [(first, min(first + longest, count)) for first in range(count)]
    if name == "r0":  # It is a property of its own surroundings, so the far end may move too.
        ranges = [(first, stop) for first, last in ranges for stop in range(first + 1, last + 1)]
    if span:
        ranges = [tuple(np.searchsorted(distances, np.add(span, [-0.005, 0.005])))]
    for first, stop in ranges:
        for terms in (3, 4):
            if stop - first < terms + (not span or terms == 4):
                continue
            fit = Fit(
                Data(bins, samples[:, first:stop]), partial(_fixed, curves[first:stop, :terms])
            )
            ends = [round(float(distances[k]), 2) for k in (first, stop - 1)]
            if name == "r0" and not ends[0] < _r0(fit.parameters[None]).item() < ends[1]:
                continue
            details = {"range": ends, "parameters": fit.parameters.tolist()}
            yield Candidate(fit, _r0 if name == "r0" else _root_of_tension, details)
