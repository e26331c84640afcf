"""The lattice as a kernel sees it: sites, steps between them, sweeps and sums.

A sweep that reads neighbours must count the sites in their order, with the same number of indices
for each pair of them. So must a sum.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

from ..compiler.trace import (
    I32,
    I64,
    LANES,
    SINGLES,
    VECTOR,
    Memory,
    Number,
    Value,
    Variable,
    choose,
    loop,
    vector,
)
from ..groups.group import Group
from .ledger import AcrossRanks, Ledger
from .sweep import Member

T = TypeVar("T")


class Facts(NamedTuple, Generic[T]):
    """What every kernel is told about its lattice. From `tile_numbers` on, these are addresses."""

    sites: T
    tiles: T
    all_tiles: T
    tile_numbers: T
    tile_pairs: T
    terms: T
    ledger: T
    # A whole lattice has the first two, and a split one has its halos' board.
    neighbours: T
    wide_neighbours: T
    board: T


class Stored(Protocol):
    """A field of `per_site` elements on each site, or on those of one parity if it `is_half`."""

    memory: Memory
    size: int

    @property
    def per_site(self) -> int: ...

    @property
    def is_half(self) -> bool: ...


@dataclass(frozen=True)
class Place:
    """A site with a lane mask, and the steps that led to it from a site of this parity."""

    number: Value
    mask: Value | None = None
    steps: tuple[Number, ...] = ()
    parity: int | None = None
    # Whether it has moved in a run-time loop. The kernel's caller must then state its `Reach`.
    is_roaming: bool = False

    @classmethod
    def of_parity(cls, index: Value, parity: int) -> Place:
        return cls(index * 2 + parity, parity=parity)

    @property
    def site(self) -> Value:
        if self.steps or self.is_roaming:
            raise TypeError("a neighbour may be on another rank, so read it with `field.at(place)`")
        return self.number

    @property
    def unswapped(self) -> Place:
        """The same site, with its lanes as they are stored."""
        return replace(self, mask=None)


class Grid(Member):
    _across_ranks: AcrossRanks | None = None

    def __init__(self, context: Memory, group: Group, wide: int = 0) -> None:
        super().__init__(context)
        self.group, self._wide = group, wide
        self._facts = facts = Facts(*(self._extras[k] for k in range(len(Facts._fields))))
        self.sites, self.lanes = facts.sites >> wide, LANES << wide
        table = facts.wide_neighbours if wide else facts.neighbours
        self._neighbours = Memory.at_address(table, I32)

    def wide(self) -> Self:
        """The grid of single-precision fields; see `lanes`."""
        return type(self)(self.context, self.group, wide=1)

    def step(self, start: Place, direction: Number) -> Place:
        place = self._neighbours[start.number * 8 + direction]
        mask = place & (self.lanes - 1)
        return replace(
            start,
            number=place >> (self.lanes.bit_length() - 1),
            mask=mask if start.mask is None else mask ^ start.mask,
            steps=(*start.steps, direction),
        )

    def beyond(self, site: Value, count: int) -> Value:
        """The site that a sweep visits so many later, for a prefetch."""
        return choose(site + count < self.sites, site + count, site)

    def index(self, field: Stored, site: Value, slot: Number, stack: Number) -> Value:
        """Of an element, where a `stack` is several fields end to end."""
        half = int(field.is_half)
        return (stack * (self.sites >> half) + (site >> half)) * field.per_site + slot

    def find(self, field: Stored, place: Place, slot: Number, stack: Number) -> Memory:
        return field.memory + self.index(field, place.number, slot, stack) * field.size

    def note_write(self, field: Stored) -> None:
        """Only halos can go out of date."""

    def each_link(self) -> Iterator[Value]:
        return self.sweep(self.sites * 4)

    def each_listed_link(self, table: Memory, count: Value) -> Iterator[Value]:
        for k in self.sweep(count):
            yield table[k]

    def each_site_and_direction(self) -> Iterator[tuple[Place, Value]]:
        for site in self.sweep(self.sites):
            for direction in loop(0, 4):
                yield Place(site), direction

    def total(self, count: Value, term: Callable[[Value], Number]) -> Value:
        """Sweep range(count), and give every thread the sum of `term` over the whole lattice."""
        facts, pairs, tiles = self._facts, self.sites >> 1, self._facts.tiles >> self._wide
        kind, each, length = SINGLES if self._wide else VECTOR, count // pairs, pairs // tiles
        terms = Memory.at_address(facts.terms, kind)
        # The terms are kept, since a tile's pairs are apart in memory and a halo comes late.
        for pair in self.sweep(pairs):
            partial = Variable(vector(-0.0, kind))
            for k in loop(0, each):
                partial.add(term(pair * each + k))
            terms[pair] = partial.get()
        ledger = Ledger(self, facts.ledger, facts.all_tiles, self._wide)
        for tile in self.share(tiles):
            members, partial = Memory.at_address(facts.tile_pairs, I32), Variable(vector(0.0, kind))
            for k in loop(tile * length, (tile + 1) * length):
                partial.add(terms[members[k]])
            ledger.enter(Memory.at_address(facts.tile_numbers, I64)[tile], partial.get())
        self.barrier()
        result = ledger.result(self._across_ranks)
        self.barrier()
        return result
