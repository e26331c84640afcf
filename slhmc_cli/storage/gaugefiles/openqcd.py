"""openQCD's exported fields: t x y z and the plaquette, then the eight links at each odd site.

Sites run with z fastest and t slowest; each has U(n, μ) and U(n − μ, μ) for μ = t, x, y, z.
"""

import struct
from functools import partial

import numpy as np

from ...spec.schema import LONGEST_EXTENT, MOST_COLORS
from .checksums import verify_exact_plaquette
from .payload import Shape
from .reading import Reading
from .spread import Slab, Spread, own_coordinates

_HEADER_BYTES = 24


def _byte_order(start: bytes | memoryview) -> str | None:
    """There is no magic number, so a plausible header stands for one."""
    for order in "<>" if len(start) >= _HEADER_BYTES else "":
        *extents, trace = struct.unpack_from(f"{order}4id", start)
        if (
            all(0 < n <= LONGEST_EXTENT and n % 2 == 0 for n in extents)
            and abs(trace) <= MOST_COLORS
        ):
            return order
    return None


def recognizes(start: bytes) -> bool:
    return _byte_order(start) is not None


def stated_size(start: bytes | memoryview) -> tuple[int, ...]:
    t, x, y, z = struct.unpack_from(f"{_byte_order(start)}4i", start)
    return x, y, z, t


def _placed(size: tuple[int, ...], stored: Spread) -> Slab:
    coordinates, shape = own_coordinates(size, stored.ranks), stored.rows.shape[2:]
    is_even, numbers = 1 - coordinates.sum(axis=0) % 2, []
    for mu, step in enumerate(np.eye(4, dtype=int)):
        x, y, z, t = coordinates + step[:, None] * is_even
        odd_site = np.ravel_multi_index((t, x, y, z), (size[3], *size[:3]), mode="wrap") // 2
        numbers.append(8 * odd_site + 2 * ((mu + 1) % 4) + is_even)
    links = Spread(stored.rows.reshape(-1, *shape), stored.count, stored.ranks, unit=4)
    return Slab(size, links.fetch(np.ravel(numbers, "F")).reshape(-1, 4, *shape), stored.ranks)


def read(data: memoryview, reading: Reading) -> Slab:
    order, size, payload = _byte_order(data), stated_size(data), data[_HEADER_BYTES:]
    encoding = reading.encoding(payload, Shape(size, 3, 3, 64, order))
    slab = reading.links(payload, encoding, partial(_placed, size))
    verify_exact_plaquette(slab, struct.unpack_from(f"{order}16xd", data)[0] / encoding.colors)
    return slab
