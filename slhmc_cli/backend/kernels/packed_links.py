"""Links of 16 bits a number, for iterations that wait for memory. See `lined_up` for their order.

A word holds two numbers in fixed point. The first is read without masking the second off, which
packing allows for. A backward link is stored as it is and not as its adjoint, so that both hops
along a link see the same rounding, and M† stays the adjoint of M.
"""

from typing import Any

import numpy as np

from ..compiler.elements import Element
from ..compiler.native import Argument
from ..compiler.trace import (
    HALF_WORDS,
    SHORT_WORDS,
    Memory,
    Number,
    Value,
    choose,
    loop,
    nearest,
    to_words,
    vector,
)
from ..groups.group import Group
from ..layout.alignment import aligned_zeros
from ..layout.grid import Grid, Place
from ..layout.lattice import Lattice
from .launch import kernel
from .views import Factors, Links, Real

# What a word of 1 stands for. Entries of up to ½ fit, with two steps to spare.
PACKED_UNIT = 0.5 / (2**15 - 2) / 2**16


class PackedLinks(Links):
    argument, item = Argument(np.int32, 3), SHORT_WORDS

    @staticmethod
    def element(group: Group) -> tuple[type[Element], int]:
        return group.link, group.link_size // 2

    def __getitem__(self, index: Number, mask: Value | None = None) -> Any:
        words = Element.load(self.memory + index * self.size, self.size).parts
        return self.kind([part.as_real() for word in words for part in (word, word * 2**16)])


class _HalfWords(Memory):
    """The same memory, in the halves of its vectors that stand for narrow sites."""

    argument, item = PackedLinks.argument, HALF_WORDS


def _word(first: Value, second: Value) -> Value:
    signed = nearest(second * (2**-16 / PACKED_UNIT))
    low = choose(signed < 0.0, signed + 2.0**16, signed)
    return to_words(nearest(first * (2**-16 / PACKED_UNIT) - low * 2**-16)) * 2**16 + to_words(low)


def new_packed(lattice: Lattice) -> Any:
    """For one parity."""
    double = lattice.double
    shape = 2 * double.sites, double.group.link_size // 2, 2 * double.lanes
    return aligned_zeros(*shape, dtype=np.int32)


@kernel
def pack_lined_up(grid: Grid, out: PackedLinks, links: Links, factor: Real) -> None:
    """Of one parity, in single precision. The factor must bring all entries down to ½."""
    for pair in grid.sweep(grid.sites >> 1):
        for mu in loop(0, 4):
            ahead, back = pair * 8 + mu, pair * 8 + mu + 4
            for index, link in [(ahead, links[ahead]), (back, -links[back].dagger)]:
                parts = [vector(part * factor) for part in link.parts]
                Element(list(map(_word, parts[::2], parts[1::2]))).store(out.written(index))


@kernel
def pack_links(
    grid: Grid, even: _HalfWords, odd: _HalfWords, links: Links, phases: Factors
) -> None:
    wide_pairs, size = grid.sites >> 2, links.size // 2
    for pair in grid.sweep(grid.sites >> 1):
        half = choose(pair < wide_pairs, 0, 1)
        for parity, out in enumerate([even, odd]):
            here = Place.of_parity(pair, parity)
            for mu in loop(0, 4):
                for slot, place in [(mu, here), (mu + 4, grid.step(here, mu + 4))]:
                    parts = (links.at(place, mu) * phases.at(place, mu).parts[0]).parts
                    words = out + (((pair - half * wide_pairs) * 8 + slot) * (2 * size) + half)
                    for k in range(size):
                        words[2 * k] = _word(*parts[2 * k : 2 * k + 2])
