"""Noise that is a function of a key and the lattice point, so any rank can draw its own part."""

from numpy.random import Generator

from ..compiler.randoms import normal_pair
from ..compiler.trace import LANES, loop
from ..groups.group import Field
from ..layout.grid import Grid
from ..layout.lattice import Lattice
from .launch import kernel
from .views import Integer, LinkIntegers, LinkReals, Real


@kernel
def _normals(
    grid: Grid,
    out: LinkReals,
    points: LinkIntegers,
    first: Integer,
    is_half: Integer,
    pairs: Integer,
    key: Integer,
    width: Real,
) -> None:
    for row in grid.sweep(grid.sites // (is_half + 1)):
        point = points[row * (is_half + 1) + first]
        for pair in loop(0, pairs):
            for k, number in enumerate(normal_pair(key, point, pair)):
                out[(row * pairs + pair) * 2 + k] = number * width


def draw_normal(
    lattice: Lattice,
    field: Field,
    generator: Generator,
    width: float = 1.0,
    parity: int | None = None,
) -> Field:
    """Fill a field of all sites or of one parity, which has an even count of numbers a site."""
    is_half, key = int(parity is not None), int(generator.integers(2**63))
    numbers = field.reshape(lattice.sites >> is_half, -1, LANES)
    pairs, points = numbers.shape[1] // 2, lattice.points[:, None]
    _normals(lattice, numbers, points, parity or 0, is_half, pairs, key, width)
    return field
