"""Mesons and the nucleon. A propagator is solved in batches, and each serves all channels."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from ..backend.groups.group import Field
from ..quarks.columns import Columns, Gaussian
from .column_names import hadron_name
from .contractions import Component, Contraction, Offsets, batches_of, waves
from .hadron_sources import Site, Source, random_even_site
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
        self._batches = {
            shape: batches_of(own, self._columns.batch) for shape, own in self._contractions.items()
        }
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

    def _solve(self, block: Field, batch: Sequence[Component], source: Source) -> dict[_Key, Field]:
        """Fills the block, which is [species, column, ...]. Returns the quark's own correlators."""
        columns, lattice = self._columns, self._lattice
        for column, component in zip(block[0], batch, strict=True):
            source.write(column, component)
        found: dict[_Key, Field] = {}
        # The first species comes last, since its columns hold the sources until then.
        for number, species in reversed(list(enumerate(self._quarks.species))):
            columns.solver.operator.select(number)
            keys = [_Key(name, (number, number), source.shape) for name in self._own]
            own = lattice.zeros(lattice.sites, len(keys)) if set(keys) & set(self._keys) else None
            for start in range(0, len(batch), columns.batch):
                outs, given = (list(block[k, start:][: columns.batch]) for k in (number, 0))
                columns.solve(outs, species.mass, given, source.parity, own)
                self._apparatus.poll()
            found |= dict(zip(keys, self._sums(own), strict=True)) if own is not None else {}
        return found

    def _factors(self, contraction: Contraction, site: Site) -> tuple[Field, Field]:
        """Of the densities: [pattern, point], and [channel, 1, t]."""
        size = self._lattice.size
        space, times = np.indices(size[:3]).reshape(3, -1), np.arange(size[3]) - site[3]
        offsets = Offsets(space - np.array(site[:3])[:, None], times, bool(sum(site[:3]) % 2))
        of_points, of_times = contraction.signs(offsets)
        # The boundary's sign is undone, so that a correlator does not depend on its source's time.
        of_times = of_times * np.where(times < 0, self._quarks.signs[3], 1) ** contraction.quarks
        patterns = of_points[:, None] * [waves(p, size, offsets) for p in self._momenta]
        return patterns.reshape(-1, space.shape[1]), of_times[:, None]

    def _contract(
        self,
        block: Field,
        batch: Sequence[Component],
        shape: str,
        sink: str,
        factors: Sequence[Any],
    ) -> Iterator[tuple[_Key, Field]]:
        groups = {key.species for key in self._keys if (key.shape, key.sink) == (shape, sink)}
        groups |= {(k, k) for k in range(len(block)) if sink == "local"}
        for own, (patterns, signs) in zip(self._contractions[shape], factors, strict=True):
            for species in sorted(group for group in groups if len(group) == own.quarks):
                sums = self._sums(own.densities(block, batch, species), patterns)
                rows = sums.reshape(len(own.channels), len(self._momenta), -1) * signs
                keys = (
                    _Key(c, species, shape, sink, p) for c in own.channels for p in self._momenta
                )
                yield from zip(keys, rows.reshape(-1, rows.shape[-1]), strict=True)

    def _from_source(self, source: Source) -> Iterator[tuple[_Key, Field]]:
        """What each batch adds to each correlator."""
        contractions, shape = self._contractions[source.shape], source.shape
        batches = self._batches[shape]
        block = self._columns.new(len(self._quarks.species), len(batches[0]))
        factors = [self._factors(contraction, source.site) for contraction in contractions]
        for batch in batches:
            yield from self._solve(block, batch, source).items()
            yield from self._contract(block, batch, shape, "local", factors)
            if self._gaussian and any(key.sink == "smeared" for key in self._keys):
                for column in block.reshape(-1, *block.shape[2:]):
                    self._gaussian.smear(column)
                yield from self._contract(block, batch, shape, "smeared", factors)

    def _resolved(self, species: Sequence[int], shape: str, means: dict[_Key, Field]) -> Field:
        """For each time, whether the hadrons of these quarks are."""
        quarks, is_resolved = self._quarks, np.ones(self._lattice.size[3], bool)
        # The solver's error is in proportion to the length of the source.
        length = self._gaussian.length if self._gaussian and shape == "gaussian" else 1.0
        for number in set(species):
            mass, pion = quarks.species[number].mass, means[_Key("pion", (number, number), shape)]
            own = _is_resolved(pion, quarks.solver.operator.noise(mass) * length, len(species))
            if not own.all():
                self._apparatus.warn(
                    f"at mass {mass:g} the {'pion' if len(species) == 2 else 'nucleon'} falls "
                    "below what a solve can resolve, so its columns are left empty at the longest "
                    "times"
                )
            is_resolved &= own
        return is_resolved

    def __call__(self, links: Field) -> list[float | None]:
        size, count, generator = self._lattice.size, self._sources, self._generator
        sites = [self._source or random_even_site(size, generator) for _ in range(count)]
        self._quarks.load(links)
        if self._gaussian:
            for smeared in self._levels(links):
                self._gaussian.load(smeared)
        means: dict[_Key, Any] = defaultdict(float)
        for site, shape in product(sites, self._contractions):
            source = Source(self._columns, site, shape, self._gaussian, generator)
            for key, values in self._from_source(source):
                means[key] += np.roll(values, -site[3]) / count
        groups = dict.fromkeys((key.species, key.shape) for key in self._keys)
        resolved = {group: self._resolved(*group, means) for group in groups}
        return [
            value if is_resolved else None
            for key in self._keys
            for value, is_resolved in zip(
                means[key].tolist(), resolved[key.species, key.shape], strict=True
            )
        ]


class PionMeter(HadronMeter):
    """The pion of each species from points, with what its kind of quark adds to that."""

    _mixes_species = False

    def _companions(self) -> Sequence[str]:
        return self._quarks.solver.operator.correlators
