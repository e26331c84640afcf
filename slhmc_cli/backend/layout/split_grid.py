"""The grid of a split lattice. A kernel is written once, and its sweeps bring in their own halos.

Fields hold no ghosts. While a sweep's body is traced, it notes the *footprint* of each field that
is read at a neighbour: the offsets, slots and parities. The body is then placed in a loop that
sends what others need, and puts the *rim* off until the messages are in. A field that no sweep has
written since is not sent again, so a solve sends its links once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Self

from ..compiler.cases import Cases, cases_of, jointly
from ..compiler.splicing import Fragment, choose_memory
from ..compiler.trace import I32, I64, Memory, Number, Value, Variable, choose, loop, when
from ..groups.group import Group
from .grid import Grid, Place, Stored
from .halo import Footprint, Needs
from .lanes import STEPS
from .wire import Ghosts, Wire

# Pairs of sites between two looks at the messages.
_LOOKING_INTERVAL = 32
_MOST_COUNTERS = 64


@dataclass
class _Reading:
    """Of one field in one sweep. `entry` is where the plan has its channel."""

    stored: Stored
    entry: int
    footprint: Footprint
    ghosts: Ghosts


@dataclass
class _Body:
    index: Variable
    is_interior: bool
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
        self._counters = Memory.on_stack(I64, _MOST_COUNTERS)
        for k in loop(0, _MOST_COUNTERS):
            self._counters[k] = 0

    def counter(self, key: Any) -> Memory:
        """A run-time integer that starts at zero."""
        number = self._numbers.setdefault(key, len(self._numbers))
        assert number < _MOST_COUNTERS
        return self._counters + number


class SplitGrid(Grid):
    def __init__(
        self, context: Memory, group: Group, wide: int = 0, notes: _Notes | None = None
    ) -> None:
        super().__init__(context, group, wide)
        self._notes, self._wire = notes or _Notes(), Wire(self, self._facts.board)
        self.needs = self._notes.needs
        self._neighbours = Memory.at_address(self._wire.planned(wide), I32)
        self._across_ranks = self._wire.add_across_ranks

    def wide(self) -> Self:
        return type(self)(self.context, self.group, 1, self._notes)

    def step(self, start: Place, direction: Number) -> Place:
        depths = self.needs.depths
        depths[self._wide] = max(depths[self._wide], len(start.steps) + 1)
        return super().step(start, direction)

    def note_write(self, field: Stored) -> None:
        if self._notes.body:
            self._notes.body.writes[id(field)] = field

    def find(self, field: Stored, place: Place, slot: Number, stack: Number) -> Memory:
        own, body = super().find(field, place, slot, stack), self._notes.body
        if not (place.steps or place.is_roaming) or (body and body.is_interior):
            return own
        if not (body and (stacks := cases_of(stack))):
            raise TypeError("neighbours are read within a sweep, from a stack of few known values")
        if id(field) not in body.reads:
            footprint = Footprint(bool(self._wide), field.is_half, field.per_site, field.size)
            entry = self.needs.add(footprint)
            with body.code.ahead():
                ghosts = self._wire.ghosts(self._wire.planned(entry), field.memory.kind)
            body.reads[id(field)] = _Reading(field, entry, footprint, ghosts)
        reading = body.reads[id(field)]
        if place.is_roaming:
            reading.footprint.is_roaming = True
        else:
            slots = cases_of(slot) or Cases.any_of(range(field.per_site))
            steps = [cases_of(step) or Cases.any_of(range(8)) for step in place.steps]
            for its_stack, its_slot, *directions in jointly([stacks, slots, *steps]):
                offset = tuple(STEPS[directions].sum(axis=0).tolist())
                reading.footprint.reads.add((offset, place.parity, its_stack, its_slot))
        # Without a branch, which would make a stencil a third slower.
        ghosts, is_ghost = reading.ghosts, place.number > self.sites - 1
        ghost = choose(is_ghost, place.number - self.sites, 0)
        position = ghosts.positions[(stack * field.per_site + slot) * ghosts.each_slot + ghost]
        return choose_memory(is_ghost, ghosts.elements + position * field.size, own)

    @contextmanager
    def _traced_body(self, is_interior: bool = False) -> Iterator[_Body]:
        body = self._notes.body = _Body(Variable(0), is_interior)
        with body.code.tracing():
            yield body
        self._notes.body = None

    def _finish(self, body: _Body) -> None:
        for key in body.writes:
            version = self._notes.counter(key)
            version[0] = version[0] + 1

    def _overlapped(
        self, body: _Body, count: Value, pair_of: Callable[[Value], Value]
    ) -> Iterator[tuple[Value, Value]]:
        """This thread's share of range(count), each with whether its pair is on the rim."""
        wire, readings = self._wire, body.reads.values()
        for key, reading in body.reads.items():
            version, sent = self._notes.counter(key)[0], self._notes.counter((key, reading.entry))
            with when(sent[0] < version + 1):
                wire.send(wire.planned(reading.entry), reading.stored.memory, reading.stored.size)
                sent[0] = version + 1
        rim = Memory.at_address(wire.planned(self.needs.add([r.entry for r in readings])), I32)
        # The rim is put off only until the messages are in, since caches prefer one pass in order.
        put_off_until = Variable(count)
        for is_late in loop(0, 2):
            with when(is_late > 0):
                wire.wait()
            for k in self.share(count):
                is_due = is_late.equals(0) & (k & (_LOOKING_INTERVAL - 1)).equals(0)
                with when(is_due & (k < put_off_until.get())), when(wire.has_finished()):
                    put_off_until.set(k)
                on_rim = rim[pair_of(k)]
                with when(choose(k < put_off_until.get(), on_rim, 0).equals(is_late)):
                    yield k, on_rim > 0
        self.barrier()

    def sweep(self, count: Value) -> Iterator[Value]:
        with self._traced_body() as body:
            yield body.index.get()
        if not body.reads:
            for index in super().sweep(count):
                body.place(index)
            return self._finish(body)
        interior = None
        # A quark stencil does so little with each element that looking for ghosts would show.
        if any(reading.stored.is_half for reading in body.reads.values()):
            with self._traced_body(is_interior=True) as interior:
                yield interior.index.get()
        each = count // (self.sites >> 1)
        for pair, on_rim in self._overlapped(body, self.sites >> 1, lambda pair: pair):
            for index in loop(pair * each, (pair + 1) * each):
                if interior:
                    with when(on_rim):
                        body.place(index)
                    with when(on_rim ^ 1):
                        interior.place(index)
                else:
                    body.place(index)
        return self._finish(body)

    def each_listed_link(self, table: Memory, count: Value) -> Iterator[Value]:
        with self._traced_body() as body:
            yield body.index.get()
        for k, _ in self._overlapped(body, count, lambda k: table[k] >> 3):
            body.place(table[k])
        self._finish(body)
