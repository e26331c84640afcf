"""The grid of a split lattice. A kernel is written once, and its sweeps bring in their own halos.

Fields hold no ghosts. While a sweep's body is traced, it notes the *footprint* of each field that
is read at a neighbour: the offsets, slots and parities. The body is then placed in a loop that
sends what others need, visits the interior, waits, and visits the *rim*. A field that no sweep has
written since is not sent again, so a solve sends its links once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Self

from ..compiler.cases import Cases, cases_of, jointly
from ..compiler.splicing import Fragment, redirected
from ..compiler.trace import I32, I64, VECTOR, Memory, Number, Value, Variable, loop, vector, when
from ..groups.group import Group
from .grid import Grid, Place, Stored
from .halo import Footprint, Needs
from .lanes import STEPS
from .wire import Wire

# Of the interior, between two calls that keep MPI moving.
_NUDGE_INTERVAL = 32
_MOST_FIELDS = 64


@dataclass
class _Reading:
    """Of one field in one sweep. `entry` is where the plan has its channel."""

    stored: Stored
    entry: int
    footprint: Footprint


@dataclass
class _Body:
    index: Variable
    code: Fragment = field(default_factory=Fragment)
    reads: dict[int, _Reading] = field(default_factory=dict)
    writes: dict[int, Stored] = field(default_factory=dict)

    def place(self, index: Value) -> None:
        self.index.set(index)
        self.code.place()


class _Notes:
    """What the two grids of a kernel share."""

    def __init__(self) -> None:
        self.needs = Needs()
        self.body: _Body | None = None
        self._numbers: dict[Any, int] = {}
        self._counters = Memory.on_stack(I64, _MOST_FIELDS)
        for k in loop(0, _MOST_FIELDS):
            self._counters[k] = 0

    def counter(self, key: Any) -> Memory:
        """A run-time integer that starts at zero."""
        number = self._numbers.setdefault(key, len(self._numbers))
        assert number < _MOST_FIELDS
        return self._counters + number


class SplitGrid(Grid):
    is_split = True

    def __init__(
        self, context: Memory, group: Group, paired: int = 0, notes: _Notes | None = None
    ) -> None:
        super().__init__(context, group, paired)
        self._notes, self._wire = notes or _Notes(), Wire(self, self._facts.board)
        self.needs = self._notes.needs
        self._neighbours = Memory.at_address(self._wire.planned(paired), I32)
        self._across_ranks = self._wire.add_across_ranks

    def paired(self) -> Self:
        return type(self)(self.context, self.group, 1, self._notes)

    def step(self, start: Place, direction: Number) -> Place:
        depths = self.needs.depths
        depths[self._paired] = max(depths[self._paired], len(start.steps) + 1)
        return super().step(start, direction)

    def note_write(self, field: Stored) -> None:
        if self._notes.body:
            self._notes.body.writes[id(field)] = field

    def find(self, field: Stored, place: Place, slot: Number, stack: Number) -> Memory:
        own, body = super().find(field, place, slot, stack), self._notes.body
        if not place.steps:
            return own
        if not (body and (stacks := cases_of(stack))):
            raise TypeError("neighbours are read within a sweep, from a stack of few known values")
        if id(field) not in body.reads:
            footprint = Footprint(bool(self._paired), field.is_half, field.per_site, field.size)
            body.reads[id(field)] = _Reading(field, self.needs.add(footprint), footprint)
        reading, slots = (
            body.reads[id(field)],
            cases_of(slot) or Cases.any_of(range(field.per_site)),
        )
        steps = [cases_of(step) or Cases.any_of(range(8)) for step in place.steps]
        for its_stack, its_slot, *directions in jointly([stacks, slots, *steps]):
            offset = tuple(STEPS[directions].sum(axis=0).tolist())
            reading.footprint.reads.add((offset, place.parity, its_stack, its_slot))

        def ghost() -> Memory:
            channel, position = self._wire.planned(reading.entry), stack * field.per_site + slot
            ghost = place.number - self.sites
            return self._wire.ghost(channel, position, ghost, field.memory, field.size)

        return redirected(own, place.number > self.sites - 1, ghost)

    @contextmanager
    def _traced_body(self) -> Iterator[_Body]:
        body = self._notes.body = _Body(Variable(0))
        with body.code.tracing():
            yield body
        self._notes.body = None

    def _finish(self, body: _Body) -> None:
        for key in body.writes:
            version = self._notes.counter(key)
            version[0] = version[0] + 1

    def _overlapped(
        self, body: _Body, count: Value, pair_of: Callable[[Value], Value]
    ) -> Iterator[Value]:
        """This thread's share of range(count), where each belongs to an even and an odd site."""
        wire, readings = self._wire, body.reads.values()
        for key, reading in body.reads.items():
            version, sent = self._notes.counter(key)[0], self._notes.counter((key, reading.entry))
            with when(sent[0] < version + 1):
                wire.send(wire.planned(reading.entry), reading.stored.memory, reading.stored.size)
                sent[0] = version + 1
        rim = Memory.at_address(wire.planned(self.needs.add([r.entry for r in readings])), I32)
        for is_rim in loop(0, 2):
            with when(is_rim > 0):
                wire.wait()
            for k in self.share(count):
                with when(rim[pair_of(k)].equals(is_rim)):
                    yield k
                with when((k & (_NUDGE_INTERVAL - 1)).equals(0)):
                    wire.nudge()
        self.barrier()

    def _indices(self, body: _Body, count: Value) -> Iterator[Value]:
        pairs = self.sites >> 1
        each = count // pairs
        for pair in self._overlapped(body, pairs, lambda pair: pair):
            yield from loop(pair * each, (pair + 1) * each)

    def sweep(self, count: Value) -> Iterator[Value]:
        with self._traced_body() as body:
            yield body.index.get()
        for index in self._indices(body, count) if body.reads else super().sweep(count):
            body.place(index)
        self._finish(body)

    def each_listed_link(self, table: Memory, count: Value) -> Iterator[Value]:
        with self._traced_body() as body:
            yield body.index.get()
        for k in self._overlapped(body, count, lambda k: table[k] >> 3):
            body.place(table[k])
        self._finish(body)

    def total(self, count: Value, term: Callable[[Value], Number], kind: Any = VECTOR) -> Value:
        latest = Variable(vector(0.0, kind))
        with self._traced_body() as body:
            latest.set(term(body.index.get()))

        def evaluate(index: Value) -> Value:
            body.place(index)
            return latest.get()

        if body.reads:  # The terms come out of order, so they are kept and added afterwards.
            terms = Memory.at_address(self._wire.board.terms, kind)
            for index in self._indices(body, count):
                terms[index] = evaluate(index)
        result = super().total(count, terms.__getitem__ if body.reads else evaluate, kind)
        self._finish(body)
        return result
