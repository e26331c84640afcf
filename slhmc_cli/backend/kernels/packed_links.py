"""Links of 16 bits a number, for iterations that wait for memory. They are lined up; see `lined_up`.

A word holds two numbers in fixed point. The first is read without masking the second off, which
packing allows for. A backward link is stored as it is and not as its adjoint, so that both hops
along a link see the same rounding, and M† stays the adjoint of M.
"""

from typing import Any

from numba import types

from ..compiler.elements import Element
from ..compiler.trace import SHORT_WORDS, Number, Value, loop, nearest_integer
from ..groups.group import Group
from ..layout.grid import Grid, Place
from .launch import kernel
from .views import Links

# What a word of 1 stands for. Entries of up to ½ fit, with two steps to spare.
PACKED_UNIT = 0.5 / (2**15 - 2) / 2**16


class PackedLinks(Links):
    numba_type, item = types.int32[:, :, ::1], SHORT_WORDS

    @staticmethod
    def element(group: Group) -> tuple[type[Element], int]:
        return group.link, group.link_size // 2

    def __getitem__(self, index: Number, mask: Value | None = None) -> Any:
        words = Element.load(self.memory + index * self.size, self.size).parts
        return self.kind([part.as_real() for word in words for part in (word, word * 2**16)])


def _word(first: Value, second: Value) -> Value:
    low = nearest_integer(second * (2**-16 / PACKED_UNIT)) & (2**16 - 1)
    high = nearest_integer(first * (2**-16 / PACKED_UNIT) - low.as_real() * 2**-16)
    return high * 2**16 | low


@kernel
def pack_links(grid: Grid, even: PackedLinks, odd: PackedLinks, links: Links) -> None:
    """On a lattice in single precision."""
    for pair in grid.sweep(grid.sites >> 1):
        for parity, out in enumerate([even, odd]):
            here = Place.of_parity(pair, parity)
            for mu in loop(0, 4):
                for slot, place in [(mu, here), (mu + 4, grid.step(here, mu + 4))]:
                    parts = links.at(place, mu).parts
                    out[pair * 8 + slot] = Element(list(map(_word, parts[::2], parts[1::2])))
