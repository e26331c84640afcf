"""The box of sites that stands for a lattice, its tiles, and the blocks that ranks get of it.

Half-lattice shifts that keep parity carry a *box* over the whole lattice; every even lattice has
at least eight of them. The box is cut into *tiles*, whose shape depends on the lattice alone. Sums
are added tile by tile and a rank's block is made of whole tiles, so no sum depends on the split.
"""

from itertools import product
from math import prod

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError

Indices = NDArray[np.int64]
Extents = tuple[int, ...]

# A tile of fewer pairs of sites would slow sums down. Small lattices get a few of those anyway.
_SMALLEST_TILE, _FEW_TILES = 16, 12
# With more, a sum of the tiles' sums would no longer be exact; see `ledger`.
_MOST_TILES = 2**19


def half_shifts(size: Extents) -> Indices:
    """All parity-keeping half shifts, ordered so that shift[a] + shift[b] = shift[a ^ b]."""
    group: list[tuple[int, ...]] = [(0, 0, 0, 0)]
    # Shifts along one axis come first: steps along the other axes then never change lanes.
    for bits in sorted(product((0, 1), repeat=4), key=lambda bits: (sum(bits), bits)):
        if bits not in group and np.dot(bits, size) // 2 % 2 == 0:
            group += [tuple(a ^ b for a, b in zip(bits, old, strict=True)) for old in group]
    return np.array(group) * size // 2


def _prime_factors(number: int) -> list[int]:
    factors, prime = [], 2
    while number > 1:
        if number % prime:
            prime += 1
        else:
            factors.append(prime)
            number //= prime
    return factors


def _tile_of(box: Extents) -> Extents:
    """Cut by the factors that numbers of ranks most often have: 4, each odd prime, then 2s."""
    # The box is even along t. A tile stays so, and therefore holds whole pairs of sites.
    pairs = [*box[:3], box[3] // 2]
    factors, count = _prime_factors(prod(pairs)), 1
    first = [2] * min(2, factors.count(2)) + sorted(set(factors) - {2})
    for prime in first:
        factors.remove(prime)
    for turn, prime in enumerate(first + factors):
        smallest = _SMALLEST_TILE
        if count * prime <= _FEW_TILES:
            smallest = 1 if turn < len(first) else _SMALLEST_TILE // 4
        if prod(pairs) >= smallest * prime and count * prime <= _MOST_TILES:
            axes = (mu for mu in range(4) if pairs[mu] % prime == 0)
            pairs[max(axes, key=lambda mu: pairs[mu] << (mu == 3))] //= prime
            count *= prime
    return (*pairs[:3], 2 * pairs[3])


class Tiling:
    def __init__(self, size: Extents, lanes: int) -> None:
        """Twice as many shifts as lanes are used where they exist, for single precision."""
        if len(size) != 4 or any(extent < 2 or extent % 2 for extent in size):
            raise InputError(f"a lattice needs four even extents, not {list(size)}")
        self.size, self.shifts = size, half_shifts(size)[: 2 * lanes]
        # For each of the 16 corners of the lattice, the shift that takes it into the box.
        images = np.arange(16)[:, None] ^ (self.shifts > 0) @ [8, 4, 2, 1]
        self._shift_of_corner, inside = images.argmin(axis=1), images.min(axis=1)
        self.box = tuple(n if (inside & 8 >> mu).any() else n // 2 for mu, n in enumerate(size))
        self.tile = _tile_of(self.box)

    def into_box(self, coordinates: Indices) -> tuple[Indices, Indices]:
        """[..., direction] to the image in the box, and the number of the shift between the two."""
        corners = (coordinates % self.size >= np.array(self.size) // 2) @ [8, 4, 2, 1]
        shift = self._shift_of_corner[corners]
        return (coordinates + self.shifts[shift]) % self.size, shift

    @property
    def splits(self) -> list[int]:
        """The numbers of ranks that divide the lattice."""
        tiles = prod(self.box) // prod(self.tile)
        return [count for count in range(1, tiles + 1) if tiles % count == 0]

    def surface(self, block: Extents) -> float:
        """The share of a site's eight steps that lead out of a block, on average."""
        # A step past the end of the box may come back shifted along another axis.
        beyond = self.into_box(np.diag(block))[0]
        leaves = (beyond >= block).any(axis=1)
        return float(np.mean(leaves / np.array(block)))

    def block_for(self, ranks: int) -> Extents:
        """The extents of each rank's part of the box, for the least exchange."""
        if ranks not in (splits := self.splits):
            nearest = sorted(sorted(splits[1:], key=lambda n: abs(np.log(n / ranks)))[:24])
            raise InputError(
                f"--split {ranks} does not divide the {'x'.join(map(str, self.size))} lattice into "
                + "whole tiles; "
                + (f"these do: {', '.join(map(str, nearest))}" if nearest else "it is too small")
            )
        choices = [
            [extent for extent in range(tile, box + 1, tile) if box % extent == 0]
            for box, tile in zip(self.box, self.tile, strict=True)
        ]
        blocks = (block for block in product(*choices) if prod(block) * ranks == prod(self.box))
        return min(blocks, key=lambda block: round(self.surface(block), 12))
