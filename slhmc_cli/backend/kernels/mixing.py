"""The interpreter's routines for dense weights, and for the sums that are their gradients.

Both work on blocks that fill the vector registers, and that is where a wide network's time goes.
"""

from collections.abc import Sequence

from ..compiler.trace import LANES, Memory, Value, Variable, loop, reals, shuffle, vector
from .interpreter import Site

# Of a block of weights. Only CPUs with eight lanes have 32 registers.
ROWS, COLUMNS = 4, 4 if LANES == 8 else 2
_WIDTHS = (6, 4, 2, 1) if LANES == 8 else (3, 2, 1)


def mix(site: Site, item: Memory, is_matrix: bool) -> None:
    """out_i = Σ_k w_ik in_k.

    The item is the place of the weights, as [block, k, row], the numbers of blocks and of inputs,
    and then the outputs and the inputs.
    """
    size, blocks, count = site.size(is_matrix), item[1], item[2]
    width, inputs = next(w for w in _WIDTHS if size % w == 0), item + 3 + blocks * ROWS
    weights = Memory.at_address(site.setting.weights, reals().element) + item[0]
    for part in loop(0, size // width):
        for block in loop(0, blocks):
            sums = [[Variable(vector(0.0)) for _ in range(width)] for _ in range(ROWS)]
            for k in loop(0, count):
                source = site.at(inputs[k]) + part * width
                values = [source[c] for c in range(width)]
                for row in range(ROWS):
                    factor = vector(weights[(block * count + k) * ROWS + row])
                    for total, value in zip(sums[row], values, strict=True):
                        total.add(factor * value)
            targets = [site.at(item[3 + block * ROWS + row]) + part * width for row in range(ROWS)]
            for target, totals in zip(targets, sums, strict=True):
                for c, total in enumerate(totals):
                    target[c] = total.get()


def _lane_sums(vectors: Sequence[Value]) -> Value:
    """Lane k is the sum of the lanes of vector k."""
    lanes = reals().count
    while len(vectors) > 1:
        vectors = [
            shuffle(a, range(0, 2 * lanes, 2), b) + shuffle(a, range(1, 2 * lanes, 2), b)
            for a, b in zip(vectors[::2], vectors[1::2], strict=True)
        ]
    return vectors[0]


def outer(site: Site, item: Memory, is_matrix: bool) -> None:
    """Add the dot product of each left operand with each right one to the tile's sums.

    The item is the place of those, as [row block, column block, row, column], the two numbers of
    blocks, and then the operands.
    """
    lanes, rights = reals().count, item + 3 + item[1] * ROWS
    sums = Memory.at_address(site.setting.sums, reals().element) + item[0]
    for i in loop(0, item[1]):
        left = [site.at(item[3 + i * ROWS + row]) for row in range(ROWS)]
        for k in loop(0, item[2]):
            right = [site.at(rights[k * COLUMNS + column]) for column in range(COLUMNS)]
            dots = [Variable(vector(-0.0)) for _ in range(ROWS * COLUMNS)]
            for c in loop(0, site.size(is_matrix)):
                values = [memory[c] for memory in right]
                for row, memory in enumerate(left):
                    factor = memory[c]
                    for column, value in enumerate(values):
                        dots[row * COLUMNS + column].add(factor * value)
            block = Memory((sums + (i * item[2] + k) * len(dots)).pointer, reals())
            for j in range(len(dots) // lanes):
                own = [dot.get() for dot in dots[j * lanes : (j + 1) * lanes]]
                block[j] = block[j] + _lane_sums(own)


def tally(site: Site, item: Memory) -> None:
    """Add a number, lane by lane, to a vector of the tile's sums."""
    sums = Memory.at_address(site.setting.sums, reals().element) + item[0]
    total = Memory(sums.pointer, reals())
    total[0] = total[0] + site.at(item[1])[0]
