"""Mesons and the nucleon. A propagator is solved in batches, and each serves all channels."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ..backend.groups.group import Field
from ..backend.kernels.noise import draw_normal
from ..quarks.columns import Columns, Gaussian
from .column_names import hadron_name
from .contractions import Component, Contraction, Offsets, batches_of, waves
from .meter import Apparatus, Levels, QuarkMeter, slice_columns
from .slice_sums import SliceSums

# A slice on which a quark's noise may be a larger share of the pion is left out.
_LARGEST_ERROR = 1e-3
# Below this, the products that make up a correlator underflow.
_SMALLEST = 1e-280
_REST = 0, 0, 0


class _Key(NamedTuple):
    channel: str
    species: tuple[int, ...]
    shape: str
    sink: str = "local"
    momentum: tuple[int, ...] = _REST


def _is_resolved(pion: Field, noise: float, quarks: int) -> Field:
    # A lone zero is that of a symmetry.
    around = np.maximum(pion, np.minimum(np.roll(pion, 1), np.roll(pion, -1)))
    is_lost = (around < _SMALLEST ** (2 / quarks)) | (_LARGEST_ERROR * np.sqrt(pion) < 2 * noise)
    return np.asarray(~is_lost)


def random_even_site(size: tuple[int, ...], generator: Generator) -> tuple[int, ...]:
    site = generator.integers(size)
    site[0] ^= site.sum() % 2
    return tuple(site.tolist())


class HadronMeter(QuarkMeter):
    _mixes_species = True

    def __init__(
        self,
        apparatus: Apparatus,
        sources: int = 1,
        source: tuple[int, ...] | None = None,
        channels: Sequence[str] = ("pion",),
        shapes: Sequence[str] = ("point",),
        sinks: Sequence[str] = ("local",),
        momenta: Sequence[tuple[int, ...]] = (_REST,),
        width: float | None = None,
        layers: Sequence[Any] | None = None,
        level: int | None = None,
    ) -> None:
        super().__init__(apparatus)
        self._sources, self._source, self._apparatus = sources, source, apparatus
        self._lattice = lattice = apparatus.lattice
        self._columns, self._sums = Columns(self._quarks.solver), SliceSums(lattice)
        self._momenta = list(dict.fromkeys([_REST, *momenta]))
        self._gaussian = Gaussian(self._columns, self._quarks.signs, width) if width else None
        self._levels = Levels(apparatus, layers or (), [level or 0])
        # Those that the quark gives itself, as it is solved for.
        self._own = [name for name in self._quarks.solver.operator.correlators if name != "axial"]
        self._keys = list(self._wanted(channels, shapes, sinks, momenta))
        self._contractions = {shape: list(self._contractions_for(shape)) for shape in shapes}
        self.columns = slice_columns(map(self._name, self._keys), range(lattice.size[3]))

    def _companions(self) -> Sequence[str]:
        return ["axial"] * (self._columns.spins > 1) + self._own

    def _wanted(self, channels: Sequence[str], *ends: Sequence[Any]) -> Iterator[_Key]:
        numbers = range(len(self._quarks.species))
        pairs = [(k, k) for k in numbers] + [*combinations(numbers, 2)] * self._mixes_species
        for pair, shape, sink, momentum in product(pairs, *ends):
            is_one, is_plain = pair[0] == pair[1], (sink, momentum) == ("local", _REST)
            for channel in channels if shape != "noise" or momentum == _REST else ():
                if channel != "nucleon":
                    yield _Key(channel, pair, shape, sink, momentum)
                elif is_one and shape != "noise":
                    yield _Key(channel, pair[:1] * 3, shape, sink, momentum)
                for name in self._companions() if channel == "pion" and is_plain else ():
                    if name not in self._own or (is_one and shape != "gaussian"):
                        yield _Key(name, pair, shape)

    def _name(self, key: _Key) -> str:
        tags = self._quarks.suffixes or [""]
        species = "".join(tags[k] for k in dict.fromkeys(key.species))
        return hadron_name(key.channel, species, *key[2:])

    def _contractions_for(self, shape: str) -> Iterator[Contraction]:
        """The pion is always among them, since it shows which slices the solver has resolved."""
        names = dict.fromkeys(["pion", *(key.channel for key in self._keys if key.shape == shape)])
        colors = 1 if shape == "noise" else self._lattice.colors
        yield Contraction(
            self._columns, [n for n in names if n not in ("nucleon", *self._own)], colors
        )
        if "nucleon" in names:
            yield Contraction(self._columns, ["nucleon"], colors)

    def _sources_at(self, site: tuple[int, ...], shape: str) -> Iterator[Field]:
        """For each of its colours, the source as [site, colour and part, lane]."""
        lattice = self._lattice
        vectors = lattice.zeros(lattice.sites, 2 * lattice.colors)
        if shape == "noise":
            steps = lattice.coordinates - np.reshape(site, (4, 1, 1))
            # Staggered quarks take one corner of each cube, so that all mesons share the solve.
            spacing = 1 if self._columns.spins > 1 else 2
            is_source = (steps[3] == 0) & ~(steps % spacing).any(axis=0)
            size = (spacing**3 * lattice.size[3] / (2 * lattice.volume)) ** 0.5
            yield (
                np.copysign(size, draw_normal(lattice, vectors, self._generator))
                * is_source[:, None]
            )
            return
        for color in range(lattice.colors):
            vectors[:, 2 * color] = lattice.points == np.ravel_multi_index(site, lattice.size)
            yield vectors.copy()
            vectors[:, 2 * color] = 0

    def _solve(
        self,
        block: Field,
        batch: Sequence[Component],
        sources: Sequence[Field],
        site: tuple[int, ...],
        shape: str,
    ) -> dict[_Key, Field]:
        """Returns the quark's own correlators."""
        columns, lattice, found = self._columns, self._lattice, {}
        parity = sum(site) % 2 if shape == "point" or columns.spins == 1 else None
        by_species = block[: len(self._quarks.species) * len(batch)].reshape(
            -1, len(batch), *block.shape[1:]
        )
        for column, (color, spin) in zip(by_species[0], batch, strict=True):
            column.fill(0.0)
            column.reshape(lattice.sites, columns.spins, -1, lattice.lanes)[:, spin] = sources[
                color
            ]
            if self._gaussian and shape == "gaussian":
                self._gaussian.smear(column, site[3])
        # The first species comes last, since its columns hold the sources until then.
        for number, species in reversed(list(enumerate(self._quarks.species))):
            columns.solver.operator.select(number)
            keys = [_Key(name, (number, number), shape) for name in self._own]
            own = lattice.zeros(lattice.sites, len(keys)) if set(keys) & set(self._keys) else None
            for out, source in zip(by_species[number], by_species[0], strict=True):
                columns.solve(out, species.mass, source, parity, own)
                self._apparatus.poll()
            found |= dict(zip(keys, self._sums(own), strict=True)) if own is not None else {}
        return found

    def _factors(self, contraction: Contraction, site: tuple[int, ...]) -> tuple[Field, Field]:
        """Of the densities: [pattern, point], and [channel, 1, t]."""
        size = self._lattice.size
        space, times = np.indices(size[:3]).reshape(3, -1), np.arange(size[3]) - site[3]
        offsets = Offsets(space - np.array(site[:3])[:, None], times, bool(sum(site[:3]) % 2))
        of_points, of_times = contraction.signs(offsets)
        # The boundary's sign is undone, so that a correlator does not depend on its source's time.
        of_times = of_times * np.where(times < 0, self._quarks.signs[3], 1) ** contraction.quarks
        patterns = of_points[:, None] * [waves(p, size, offsets) for p in self._momenta]
        return patterns.reshape(-1, space.shape[1]), of_times[:, None]

    def _from_source(self, site: tuple[int, ...], shape: str) -> dict[_Key, Field]:
        """With times counted from the source."""
        contractions, count = self._contractions[shape], len(self._quarks.species)
        batches = batches_of([t for own in contractions for terms in own.terms for t in terms])
        block = self._columns.new(count * max(map(len, batches)))
        sources, keys = (
            list(self._sources_at(site, shape)),
            [k for k in self._keys if k.shape == shape],
        )
        factors = [self._factors(contraction, site) for contraction in contractions]
        found: dict[_Key, Any] = defaultdict(float)
        for batch in batches:
            for key, values in self._solve(block, batch, sources, site, shape).items():
                found[key] += values
            for sink in sorted({"local", *(key.sink for key in keys)}):
                for column in block[: count * len(batch)] if sink == "smeared" else ():
                    assert self._gaussian
                    self._gaussian.smear(column)
                groups = {key.species for key in keys if key.sink == sink}
                groups |= {(k, k) for k in range(count) if sink == "local"}
                for species in sorted(groups):
                    own = contractions[len(species) - 2]
                    patterns, signs = factors[len(species) - 2]
                    sums = self._sums(own.densities(block, batch, species), patterns)
                    sums = sums.reshape(len(own.channels), len(self._momenta), -1) * signs
                    for (i, channel), (j, p) in product(
                        *map(enumerate, (own.channels, self._momenta))
                    ):
                        found[_Key(channel, species, shape, sink, p)] += sums[i, j]
        return {key: np.roll(values, -site[3]) for key, values in found.items()}

    def _resolved(self, key: _Key, means: dict[_Key, Field]) -> Field:
        quarks, is_resolved = self._quarks, np.ones(self._lattice.size[3], bool)
        for number in set(key.species):
            pion, mass = (
                means[_Key("pion", (number, number), key.shape)],
                quarks.species[number].mass,
            )
            # The solver's error is in proportion to the length of the source.
            length = self._gaussian.length if self._gaussian and key.shape == "gaussian" else 1.0
            own = _is_resolved(pion, quarks.solver.operator.noise(mass) * length, len(key.species))
            if not own.all():
                self._apparatus.warn(
                    f"at mass {mass:g} the {'pion' if len(key.species) == 2 else 'nucleon'} falls "
                    "below what a solve can resolve, so its columns are left empty at the longest times"
                )
            is_resolved &= own
        return is_resolved

    def __call__(self, links: Field) -> list[float | None]:
        size = self._lattice.size
        sites = [
            self._source or random_even_site(size, self._generator) for _ in range(self._sources)
        ]
        self._quarks.load(links)
        for smeared in self._levels(links) if self._gaussian else ():
            assert self._gaussian
            self._gaussian.load(smeared)
        means: dict[_Key, Any] = defaultdict(float)
        for site, shape in product(sites, self._contractions):
            for key, values in self._from_source(site, shape).items():
                means[key] += values / self._sources
        rows = (np.where(self._resolved(key, means), means[key], None) for key in self._keys)  # type: ignore[call-overload]
        return [value for row in rows for value in row.tolist()]


class PionMeter(HadronMeter):
    """The pion of each species from points, with what its kind of quark adds to that."""

    _mixes_species = False

    def _companions(self) -> Sequence[str]:
        return self._quarks.solver.operator.correlators
