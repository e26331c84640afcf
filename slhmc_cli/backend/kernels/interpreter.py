"""One kernel that runs any list of site-local instructions, site by site.

An instruction is a *routine* and a table of *items* for it, each of which says where its operands
are: in the site's row of a field, or in the thread's *scratch*. What is computed on the way thus
stays in the cache. Each routine is compiled once, so another network needs no other code.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from ..compiler.native import compile_code
from ..compiler.splicing import address_of, call_at
from ..compiler.trace import (
    I64,
    LANES,
    SINGLES,
    VECTOR,
    Memory,
    Value,
    Variable,
    computing_in,
    loop,
    reals,
    repeat_while,
)
from ..groups.group import Group
from ..layout.grid import Grid
from ..layout.lattice import Lattice
from .launch import code_name, kernel
from .views import Table

T = TypeVar("T")
_BASE_BITS = 16


def operand(slot: int | None, offset: int) -> int:
    """The word for so many bytes into the site's row of a field on the board, or of the scratch."""
    return offset << _BASE_BITS | (0 if slot is None else slot + 1)


def scratch_start(slots: int) -> int:
    """The scratch begins with the address of itself, and of the site's row in each field."""
    return (8 * slots + 8 + 63) // 64 * 64


def row_bytes(group: Group) -> int:
    """Of a site in a field of links, in either precision."""
    return 4 * group.link_size * LANES * 8


class Setting(NamedTuple, Generic[T]):
    """What a run of instructions is told. The first six are addresses."""

    scratch: T
    # Each tile adds to a row of its own, so that no sum depends on threads or ranks.
    sums: T
    # The addresses of the fields.
    board: T
    weights: T
    # A count of matrices that could not be projected.
    failures: T
    # The pairs of sites, tile by tile.
    pairs: T
    # In bytes: a thread's scratch, and a row of the sums.
    scratch_size: T
    sums_size: T
    tiles: T
    slots: T
    sites: T


class Site:
    """The site that a routine is working on, while tracing."""

    def __init__(self, group: Group, frame: Memory) -> None:
        self.group, self.number = group, frame[0]
        self.setting = Setting[Value](*(frame[1 + k] for k in range(len(Setting._fields))))

    def at(self, word: Value) -> Memory:
        base = Memory.at_address(self.setting.scratch, I64)[word & 2**_BASE_BITS - 1]
        return Memory.at_address(base + (word >> _BASE_BITS), reals())

    def matrix(self, word: Value, is_daggered: bool = False) -> Any:
        matrix = self.group.link.load(self.at(word), self.group.link_size)
        return matrix.dagger if is_daggered else matrix

    def size(self, is_matrix: bool) -> int:
        return self.group.link_size if is_matrix else 1


@dataclass(frozen=True)
class Routine:
    """`body(site, item, *constants)` traces the work for one item."""

    body: Callable[..., None]
    constants: tuple[Any, ...] = ()

    def address(self, lattice: Lattice) -> int:
        body, constants = self.body, self.constants

        def trace(frame: Value, start: Value, count: Value, length: Value) -> None:
            with computing_in(SINGLES if lattice.is_single else VECTOR):
                site = Site(lattice.group, Memory.at_address(frame, I64))
                for k in loop(0, count):
                    body(site, Memory.at_address(start, I64) + k * length, *constants)

        if (key := (self, lattice.variant)) not in _addresses:
            name = code_name([body], {f"{k}is": v for k, v in enumerate(constants)}, lattice)
            _addresses[key] = compile_code(name, trace, 4)
        return _addresses[key]


_addresses: dict[tuple[Routine, tuple[int, bool, bool]], int] = {}


@kernel
def interpret(grid: Grid, instructions: Table, told: Table) -> None:
    """An instruction is a routine's address, its items' count and length, and those. 0 ends."""
    setting = Setting[Value](*(told[k] for k in range(len(Setting._fields))))
    frame, length = Memory.on_stack(I64, 1 + len(setting)), (setting.sites >> 1) // setting.tiles
    scratch, next_one = setting.scratch + grid.thread * setting.scratch_size, Variable(0)
    bases, board, pairs = (
        Memory.at_address(a, I64) for a in (scratch, setting.board, setting.pairs)
    )
    bases[0] = scratch
    for tile in grid.sweep(setting.tiles):
        own = setting._replace(scratch=scratch, sums=setting.sums + tile * setting.sums_size)
        for k, word in enumerate(own):
            frame[1 + k] = word
        for j in loop(tile * length * 2, (tile + 1) * length * 2):
            site = frame[0] = pairs[j >> 1] * 2 + (j & 1)
            for slot in loop(0, setting.slots):
                bases[slot + 1] = board[slot] + site * row_bytes(grid.group)
            next_one.set(0)
            with repeat_while(lambda: instructions[next_one.get()] > 0):
                head = instructions + next_one.get()
                call_at(head[0], address_of(frame), address_of(head + 3), head[1], head[2])
                next_one.add(head[1] * head[2] + 3)
