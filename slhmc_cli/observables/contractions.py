"""What a hadron's correlator is made of: products of a propagator's components, and their signs.

A column of the propagator is named by its source's colour and spin.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import permutations
from typing import Any

import numpy as np

from ..backend.groups.group import Field
from ..backend.kernels.spin import GAMMAS
from ..backend.kernels.wick import contract
from ..network.paths import AXES
from ..quarks.columns import Columns
from .column_names import MESONS

Component = tuple[int, int]
# A factor, and for each quark its column and its spin at the sink.
Term = tuple[complex, list[tuple[Component, int]]]

_GAMMA = dict(zip(AXES, GAMMAS, strict=True)) | {"5": reduce(np.matmul, GAMMAS)}


def _product(letters: str) -> Any:
    return reduce(np.matmul, (_GAMMA[letter] for letter in letters), np.eye(4))


def _meson_weights(channel: str) -> Any:
    """Of tr[A G B† G†], as [sink, source] of G† and then of G."""
    ends = [(_product("t"), np.eye(4))] if channel == "axial" else []
    ends += [(_product("5" + gamma),) * 2 for gamma in MESONS.get(channel, ())]
    return np.mean([np.einsum("ac,bd->abcd", a, b.conj()) for a, b in ends], axis=0)


def _nucleon_weights() -> Any:
    """[sink, source] of each quark, whose source colours are 0, 1 and 2."""
    projector, s = (np.eye(4) + _product("t")) / 2, _product("yt5")
    factors = projector, s, np.linalg.inv(s)
    both = np.einsum("ij,km,nl->jinmlk", *factors) + np.einsum("ij,km,nl->jknmli", *factors)
    pairs = both.reshape(16, 16, 16)
    return sum(pairs.transpose(order) for order in permutations(range(3))).reshape((4,) * 6)  # type: ignore[union-attr]


def terms_of(channel: str, spins: int, colors: int) -> Iterator[Term]:
    """`colors` counts the sources' colours."""
    is_nucleon = channel == "nucleon"
    if spins == 1:
        weights = np.ones((1,) * (6 if is_nucleon else 4))
    else:
        weights = _nucleon_weights() if is_nucleon else _meson_weights(channel)
    for colours in [(0, 1, 2)] if is_nucleon else [(c, c) for c in range(colors)]:
        for index in np.argwhere(np.abs(weights) > 1e-9).tolist():
            quarks = zip(colours, index[1::2], index[::2], strict=True)
            yield (
                complex(weights[tuple(index)]),
                [((c, source), sink) for c, source, sink in quarks],
            )


@dataclass(frozen=True)
class Offsets:
    """From a source to the points of a time slice, [direction, point], and to each time."""

    space: Any
    times: Any
    # Whether x + y + z of the source is odd.
    is_odd: bool


def staggered_signs(channel: str, offsets: Offsets) -> tuple[Field, Field]:
    """Of each point and each time. They stand for the spin and the taste, which are the same."""
    if channel == "nucleon":
        # The phases of D differ between the corners of a cube, by a sign for each step in time.
        corners = ~(offsets.space % 2).any(axis=0)
        return corners.astype(float), (-1.0) ** (offsets.times * offsets.is_odd)
    signs = []
    for gamma in MESONS[channel]:
        held = np.array([(gamma.count(axis) + gamma.count("5") + 1) % 2 for axis in AXES])
        powers = (held.sum() + held) % 2
        signs.append((-1.0) ** (powers[:3] @ offsets.space))
    return np.mean(signs, axis=0), (-1.0) ** (powers[3] * offsets.times)


def waves(momentum: Sequence[int], size: Sequence[int], offsets: Offsets) -> Field:
    """The mean of exp(i p·x) over the momenta that the lattice's symmetries make of this one."""
    orders = [
        order for order in permutations(range(3)) if [size[k] for k in order] == list(size[:3])
    ]
    images = np.array(sorted({tuple(momentum[k] for k in order) for order in orders})) / size[:3]
    return np.cos(2 * np.pi * images[..., None] * offsets.space).prod(axis=1).mean(axis=0)


class Contraction:
    """Of all the mesons that are asked for, or of the nucleon."""

    def __init__(self, columns: Columns, channels: Sequence[str], colors: int) -> None:
        self.channels, self._columns = channels, columns
        self.quarks = 3 if "nucleon" in channels else 2
        # Staggered mesons differ only by signs, so they share one density.
        densities = channels[:1] if columns.spins == 1 else channels
        self.terms = [list(terms_of(name, columns.spins, colors)) for name in densities]
        self._tables: dict[Any, tuple[Any, ...]] = {}

    def _table(self, slots: Sequence[Mapping[Component, int]]) -> tuple[Any, ...]:
        columns, starts, places, factors = self._columns, [0], [], []
        for terms in self.terms:
            for factor, quarks in (term for term in terms if term[1][0][0] in slots[0]):
                factors.append(factor)
                for own, (column, spin) in zip(slots, quarks, strict=True):
                    start = own[column] * columns.lattice.sites * columns.width
                    places.append(start + spin * columns.width // columns.spins)
            starts.append(len(factors))
        return np.array(starts), np.array(places, int), np.array(factors, complex).view(float)

    def densities(self, block: Field, batch: Sequence[Component], species: Sequence[int]) -> Field:
        """[site, density, lane]. `block` has the batch's columns for each species in turn."""
        if (key := (tuple(batch), tuple(species))) not in self._tables:
            slots = [{c: k * len(batch) + j for j, c in enumerate(batch)} for k in species]
            self._tables[key] = self._table(slots)
        lattice, count = self._columns.lattice, len(self.terms)
        out = lattice.zeros(lattice.sites, count)
        contract[self.quarks](lattice, out, block, self._columns.width, *self._tables[key], count)
        return out

    def signs(self, offsets: Offsets) -> tuple[Field, Field]:
        """For the densities, [channel, point] and [channel, t]. One row may stand for all."""
        if self._columns.spins > 1:
            return np.ones((1, offsets.space.shape[1])), np.ones((1, len(offsets.times)))
        space, time = zip(*(staggered_signs(name, offsets) for name in self.channels), strict=True)
        return np.array(space), np.array(time)


def batches_of(contractions: Sequence[Contraction], wanted: int = 1) -> list[list[Component]]:
    """The smallest sets of columns that no term reaches across, or all if so many are `wanted`."""
    terms = (term for own in contractions for density in own.terms for term in density)
    batches: list[set[Component]] = []
    for joined in dict.fromkeys(frozenset(column for column, _ in own) for _, own in terms):
        touched = [batch for batch in batches if batch & joined]
        batches = [batch for batch in batches if not batch & joined] + [set(joined).union(*touched)]
    every = set[Component]().union(*batches)
    return [sorted(every)] if len(every) == wanted else sorted(map(sorted, batches))
