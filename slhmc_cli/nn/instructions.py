"""The interpreter's table for one stage. Items that need not wait share an instruction."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend.kernels import mixing, routines
from ..backend.kernels.interpreter import Routine, operand, row_bytes, scratch_start
from ..backend.kernels.mixing import COLUMNS, ROWS
from ..backend.layout.lattice import Lattice
from .algebra import Mix, Outer, Tally, Weight
from .fusion import Monomial, Polynomial
from .graph import HERE, Node, Offset, Ref, Term
from .schedule import Buffer, Schedule, Stage


def _padded(items: Sequence[Any], multiple: int, filler: Any) -> list[Any]:
    return [*items, *[filler] * (-len(items) % multiple)]


def _padded_matrix(positions: Any, columns: int) -> Any:
    """To whole blocks, with the position −1."""
    extra = [(0, -positions.shape[0] % ROWS), (0, -positions.shape[1] % columns)]
    return np.pad(positions, extra, constant_values=-1)


class Packing:
    """Entries of a vector in the order in which routines read or add to them. −1 is no entry."""

    def __init__(self) -> None:
        self._places: dict[Any, int] = {}
        self._pieces, self._factors, self.length = [np.zeros(0, int)], [np.zeros(0)], 0

    def place(self, positions: Any, factor: float = 1.0) -> int:
        if (key := (positions.tobytes(), factor)) not in self._places:
            self._places[key], self.length = self.length, self.length + positions.size
            self._pieces.append(positions.ravel())
            self._factors.append(np.full(positions.size, factor))
        return self._places[key]

    def arrays(self) -> tuple[Any, Any]:
        """The position of each, and its factor."""
        return np.concatenate(self._pieces), np.concatenate(self._factors)


@dataclass(eq=False)
class _Register:
    """It is written from level `first` to `ready`, and is needed until level `last`."""

    is_matrix: bool
    first: int
    ready: int
    last: int
    # Where it is in a field. All others are given a place in the scratch.
    word: int | None = None


class StageCode:
    def __init__(
        self,
        lattice: Lattice,
        schedule: Schedule,
        stage: Stage,
        packings: tuple[Packing, Packing],
        neighbour: Callable[[Term, Offset], tuple[int, list[int]]],
    ) -> None:
        """`packings` are for weights and for sums. `neighbour` gives a table and ghosts."""
        self._lattice, self._schedule, self._stage = lattice, schedule, stage
        self._weights, self._sums = packings
        self._vector = lattice.lanes * np.dtype(lattice.dtype).itemsize
        self._items: dict[tuple[int, Routine, int], list[list[Any]]] = defaultdict(list)
        self._all: list[_Register] = []
        self._registers: dict[Any, _Register] = {}
        # What is read in place, by the part of the memory that it is in.
        self._read: dict[tuple[int, int], list[_Register]] = defaultdict(list)
        for term, offset in sorted(stage.loads, key=lambda load: self._order(*load)):
            out = self._registers[term, offset] = self._new(term.is_matrix, 0)
            slot, start = self._in_field(*schedule.places[term])
            if offset == HERE:
                out.word = operand(slot, start)
                self._read[self._part(slot, start)].append(out)
            else:
                table, ghosts = neighbour(term, offset)
                words = [out, table, slot, start, row_bytes(lattice.group), *ghosts]
                self._emit(0, Routine(routines.load_shifted, (term.is_matrix,)), words)
        for node in stage.nodes:
            self._compute(node)
        self._store(
            [(ref, *self._in_field(b, k)) for b in stage.writes for k, ref in enumerate(b.refs)]
        )
        self.scratch_size = self._place_registers()

    def _part(self, slot: int, start: int) -> tuple[int, int]:
        return self._schedule.memory_of(slot), start // self._size(True)

    def _store(self, writes: Sequence[tuple[Ref, int, int]]) -> None:
        """A term is computed straight into its field, unless what is there is still needed."""
        sources = [self._plain(ref) for ref, _, _ in writes]
        for k, source in enumerate(sources):
            if source.word is not None:  # It is in a field, which another write may overwrite.
                sources[k] = self._copy(source, self._new(source.is_matrix, 1))
        for source, (_, slot, start) in zip(sources, writes, strict=True):
            busy = max((read.last for read in self._read[self._part(slot, start)]), default=-1)
            if source.word is not None or source.first <= busy:
                source = self._copy(
                    source, self._new(source.is_matrix, max(source.ready, busy) + 1)
                )
            source.word = operand(slot, start)

    def _copy(self, source: _Register, out: _Register) -> _Register:
        form = "matrix" if out.is_matrix else "number"
        self._emit(
            out.first, Routine(routines.term, (form, *[False] * 4)), [out, source, source, 0]
        )
        return out

    def _order(self, term: Term, offset: Offset) -> tuple[Any, ...]:
        buffer, k = self._schedule.places[term]
        return offset, buffer.slot, k

    def _size(self, is_matrix: bool) -> int:
        return self._vector * (self._lattice.group.link_size if is_matrix else 1)

    def _in_field(self, buffer: Buffer, index: int) -> tuple[int, int]:
        """The slot, and the bytes from the start of a site's row."""
        is_matrix, field = (
            buffer.refs[0].is_matrix,
            self._lattice.sites * row_bytes(self._lattice.group),
        )
        stack, within = divmod(index, self._schedule.per_field(is_matrix))
        return buffer.slot, stack * field + within * self._size(is_matrix)

    def _new(self, is_matrix: bool, level: int) -> _Register:
        self._all.append(register := _Register(is_matrix, level, level, level))
        return register

    def _emit(self, level: int, routine: Routine, words: list[Any]) -> None:
        for word in words:
            if isinstance(word, _Register):
                word.last = max(word.last, level)
        self._items[level, routine, len(words)].append(words)

    def _stored(self, ref: Ref) -> _Register:
        """Without its dagger."""
        is_loaded = self._schedule.is_loaded(ref, self._stage.number)
        return self._registers[(ref.term, ref.offset) if is_loaded else ref.term]

    def _plain(self, ref: Ref) -> _Register:
        if not ref.is_daggered:
            return self._stored(ref)
        if ref not in self._registers:
            self._registers[ref] = self._add_up([Monomial.of(ref)], True)
        return self._registers[ref]

    def _add_up(self, monomials: Sequence[Monomial], is_matrix: bool) -> _Register:
        """One term at each level, so that the additions of different sums overlap."""
        start = 1 + max(self._stored(arg).ready for m in monomials for arg in m.args)
        out = self._new(is_matrix, start)
        for out.ready, (coefficient, form, args) in enumerate(monomials, start):
            daggers = args[0].is_daggered, args[-1].is_daggered
            routine = Routine(routines.term, (form, *daggers, coefficient != 1, out.ready > start))
            operands = self._stored(args[0]), self._stored(args[-1])
            self._emit(out.ready, routine, [out, *operands, np.float64(coefficient).view(np.int64)])
        return out

    def _compute(self, node: Node) -> None:
        op = node.op
        if isinstance(op, Polynomial):
            term = node.refs[0].term
            self._registers[term] = self._add_up(list(op.monomials(node.args)), term.is_matrix)
            return
        args = list(map(self._plain, node.operands))
        level = 1 + max((arg.ready for arg in args), default=0)
        outs = [self._new(ref.is_matrix, level) for ref in node.refs]
        self._registers |= {ref.term: out for ref, out in zip(node.refs, outs, strict=True)}
        if isinstance(op, Mix):
            blocks = _padded_matrix(op.positions, 1).reshape(-1, ROWS, len(args)).swapaxes(1, 2)
            outs = _padded(outs, ROWS, self._new(args[0].is_matrix, level))
            words = [self._weights.place(blocks), len(blocks), len(args), *outs, *args]
            self._emit(level, Routine(mixing.mix, (args[0].is_matrix,)), words)
        elif isinstance(op, Outer):
            self._emit(level, Routine(mixing.outer, (args[0].is_matrix,)), self._outer(op, args))
        elif isinstance(op, Tally):
            place = self._sums.place(np.full(self._lattice.lanes, op.position))
            self._emit(level, Routine(mixing.tally), [place, *args])
        elif isinstance(op, Weight):
            place = self._weights.place(np.array([op.position]))
            self._emit(level, Routine(routines.weight), [*outs, place])
        else:
            self._emit(level, op.routine(node.args), [*outs, *args])

    def _outer(self, op: Outer, args: Sequence[_Register]) -> list[Any]:
        matrix = _padded_matrix(op.positions, COLUMNS)
        blocks = matrix.reshape(len(matrix) // ROWS, ROWS, -1, COLUMNS).swapaxes(1, 2)
        # Re tr A†B of quaternions is twice their dot product.
        factor = 2.0 if args[0].is_matrix and self._lattice.colors == 2 else 1.0
        sides = _padded(args[: op.rows], ROWS, args[0]), _padded(args[op.rows :], COLUMNS, args[0])
        return [self._sums.place(blocks, factor), *blocks.shape[:2], *sides[0], *sides[1]]

    def _place_registers(self) -> int:
        """Each takes the place of one that has died, if there is one. Returns the bytes of all."""
        free: dict[bool, list[int]] = {False: [], True: []}
        registers = [register for register in self._all if register.word is None]
        dying: list[Any] = sorted(registers, key=lambda register: -register.last)
        end = scratch_start(self._schedule.slots)
        for register in sorted(registers, key=lambda register: register.first):
            while dying[-1].last < register.first:
                free[dying[-1].is_matrix].append(dying.pop().word)
            if places := free[register.is_matrix]:
                register.word = places.pop()
            else:
                register.word, end = operand(None, end), end + self._size(register.is_matrix)
        return end

    def table(self) -> Any:
        words: list[Any] = []
        for (_, routine, length), items in sorted(self._items.items(), key=lambda pair: pair[0][0]):
            words += [routine.address(self._lattice), len(items), length]
            words += [w.word if isinstance(w, _Register) else w for item in items for w in item]
        return np.array([*words, 0], np.int64)
