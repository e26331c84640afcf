"""The string tension and Sommer's r0, from V(r) = V0 + σ r − e [1/r] + f ([1/r] − 1/r).

[1/r] is the Coulomb potential of the lattice. The last term takes up what is left of the lattice's
lack of rotational symmetry. r0 is where r² dV/dr = 1.65, for V without the lattice's own parts.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import product

import numpy as np
from scipy import integrate, special

from .fitting import Candidate, Data, Fit, most_points
from .gamma import Series
from .jackknife import Bins

_FORCE = 1.65
# The e of a long string (Lüscher's term).
_OF_A_STRING = math.pi / 12
# Over a smaller ratio of distances, a free e takes any value at the cost of σ.
_REACH_OF_A_FREE_E = 3.0


@cache
def lattice_coulomb(vector: tuple[int, ...]) -> float:
    """4π times the Green's function of the lattice Laplacian in infinite space."""
    return 4 * math.pi * integrate.quad(lambda s: special.ive(vector, 2 * s).prod(), 0, np.inf)[0]


def _fixed(curves: Series, shape: Series) -> Series:
    return np.broadcast_to(curves, (*shape.shape[:-1], *curves.shape))


def _r0(parameters: Series) -> Series:
    return np.asarray(np.sqrt((_FORCE - _OF_A_STRING - parameters[:, 2]) / parameters[:, 1]))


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
    distances, count, is_r0 = np.linalg.norm(vectors, axis=1), len(vectors), name == "r0"
    coulomb = np.array(list(map(lattice_coulomb, vectors)))
    # The third parameter is what e has beyond a string's.
    curves = np.column_stack([np.ones(count), distances, -coulomb, coulomb - 1 / distances])
    samples = samples + _OF_A_STRING * coulomb
    ranges = [(first, min(first + most_points(bins), count)) for first in range(count)]
    if is_r0:  # It is a property of its own surroundings, so the far end may move too.
        ranges = [(first, stop) for first, last in ranges for stop in range(first + 1, last + 1)]
    if span:
        ranges = [tuple(np.searchsorted(distances, np.add(span, [-0.005, 0.005])))]
    for (first, stop), has_e, has_f in product(ranges, [True, False][: 2 - is_r0], (False, True)):
        terms = np.flatnonzero([True, True, has_e, has_f])
        if stop - first <= len(terms):
            continue
        near, far = distances[[first, stop - 1]].tolist()
        if has_e and not is_r0 and far < _REACH_OF_A_FREE_E * near:
            continue
        fit = Fit(Data(bins, samples[:, first:stop]), partial(_fixed, curves[first:stop, terms]))
        if is_r0 and not near < _r0(fit.parameters[None]).item() < far:
            continue
        values = np.array([0, 0, _OF_A_STRING, 0])
        values[terms] += fit.parameters
        details = {"range": [round(near, 2), round(far, 2)], "parameters": values.tolist()}
        yield Candidate(fit, _r0 if is_r0 else _root_of_tension, details)
