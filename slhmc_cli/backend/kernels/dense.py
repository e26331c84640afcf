"""Dense complex matrices of 16 bits a number, times several vectors at once.

A word holds the leading halves of a real and an imaginary part in single precision. That is enough
for a preconditioner, and halves what it reads.
"""

from dataclasses import astuple, dataclass
from itertools import product

import numpy as np

from ..compiler.native import Argument
from ..compiler.splicing import prefetch
from ..compiler.trace import (
    REGISTERS,
    SHORT_WORDS,
    SINGLES,
    Memory,
    Value,
    Variable,
    loop,
    subroutine,
)
from ..groups.matrix import Complex, sum_of_products
from ..layout.grid import Grid
from .launch import kernel
from .views import Integer, Lanes

_HALF = 2**16


class Words(Memory):
    argument, item = Argument(np.int32, None), SHORT_WORDS


def _packed(real: Value, imaginary: Value) -> Value:
    high, low = (part.reinterpreted(SHORT_WORDS) + _HALF // 2 for part in (real, imaginary))
    return (high & -_HALF) | (low >> 16)


def _unpacked(word: Value) -> Complex:
    return (word & -_HALF).reinterpreted(SINGLES), (word * _HALF).reinterpreted(SINGLES)


@kernel
def pack_rows(
    grid: Grid,
    out: Words,
    field: Lanes,
    rows: Integer,
    length: Integer,
    start: Integer,
    stride: Integer,
) -> None:
    """Rows of so many complex numbers become parts of longer rows, from this `start` on."""
    for row in grid.sweep(rows):
        numbers, words = field + row * length * 2, out + (row * stride + start)
        for k in loop(0, length):
            words[k] = _packed(numbers[2 * k], numbers[2 * k + 1])


@kernel
def unpack_rows(
    grid: Grid,
    out: Lanes,
    packed: Words,
    rows: Integer,
    length: Integer,
    start: Integer,
    stride: Integer,
) -> None:
    for row in grid.sweep(rows):
        numbers, words = out + row * length * 2, packed + (row * stride + start)
        for k in loop(0, length):
            numbers[2 * k], numbers[2 * k + 1] = _unpacked(words[k])


def _divisors(number: int) -> list[int]:
    return [k for k in range(1, number + 1) if number % k == 0]


@dataclass(frozen=True)
class Product:
    """The shape of a product. A matrix is stored column by column, `stride` words apart."""

    rows: int
    columns: int
    stride: int
    is_adjoint: bool
    sources: int
    # Complex numbers from one source to the next, in the result and in the vectors.
    out_stride: int
    in_stride: int

    def add(self, out: Memory, matrix: Memory, vectors: Memory, ahead: Memory) -> None:
        """out += matrix · vectors. As many words from `ahead` on are brought into the cache."""
        name = "dense_" + "_".join(map(str, astuple(self)))
        subroutine(name, self._add, out, matrix, vectors, ahead)

    def _block(self) -> tuple[int, int]:
        """The rows and sources whose sums stay in registers, beside the factors."""
        blocks = product(_divisors(self.rows), _divisors(self.sources))
        fitting = (block for block in blocks if 2 * (block[0] + 1) * block[1] + 2 <= REGISTERS)
        return max(fitting, key=lambda block: (block[0] * block[1], block[1]))

    def _add(self, out: Memory, matrix: Memory, vectors: Memory, ahead: Memory) -> None:
        height, width = self._block()
        down, across = (self.stride, 1) if self.is_adjoint else (1, self.stride)
        cells = list(product(range(height), range(width)))
        for group in loop(0, self.sources // width):
            own = vectors + group * (2 * width * self.in_stride)
            for block in loop(0, self.rows // height):
                corner = out + (group * (width * self.out_stride) + block * height) * 2
                places = [corner + 2 * (s * self.out_stride + i) for i, s in cells]
                sums = [(Variable(place[0]), Variable(place[1])) for place in places]
                for k in loop(0, self.columns):
                    words = matrix + (block * (height * down) + k * across)
                    prefetch(ahead + (block * self.columns + k) * height, 0, height)
                    factors = [own + (k + s * self.in_stride) * 2 for s in range(width)]
                    entries = [_unpacked(words[i * down]) for i in range(height)]
                    for (i, s), (real, imaginary) in zip(cells, sums, strict=True):
                        a, b = entries[i]
                        term = (a, -b if self.is_adjoint else b), (factors[s][0], factors[s][1])
                        total = sum_of_products([term], (real.get(), imaginary.get()))
                        real.set(total[0])
                        imaginary.set(total[1])
                for place, (real, imaginary) in zip(places, sums, strict=True):
                    place[0], place[1] = real.get(), imaginary.get()
