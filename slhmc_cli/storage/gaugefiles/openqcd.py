"""openQCD's exported fields: t x y z and the plaquette, then the eight links at each odd site.

Sites run with z fastest and t slowest; each has U(n, μ) and U(n − μ, μ) for μ = t, x, y, z.
"""

import struct
from functools import partial
from typing import Any

import numpy as np

from ...spec.schema import LONGEST_EXTENT, MOST_COLORS
from .checksums import verify_exact_plaquette
from .field import Links
from .payload import Shape
from .reading import Reading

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


def _placed(size: tuple[int, ...], matrices: Any) -> Links:
    stored = matrices.reshape(-1, 4, 2, *matrices.shape[-2:])
    odd = np.argwhere(np.indices((size[3], *size[:3])).sum(axis=0) % 2)[:, [1, 2, 3, 0]]
    links = np.empty((*size, *matrices.shape[1:]), complex)
    for position, mu in enumerate((3, 0, 1, 2)):
        links[(*odd.T, mu)] = stored[:, position, 0]
        links[(*(odd - np.eye(4, dtype=int)[mu]).T, mu)] = stored[:, position, 1]
    return links


def read(data: memoryview, reading: Reading) -> Links:
    order, size, payload = _byte_order(data), stated_size(data), data[_HEADER_BYTES:]
    encoding = reading.encoding(payload, Shape(size, 3, 3, 64, order))
    links = reading.links(payload, encoding, partial(_placed, size))
    verify_exact_plaquette(links, struct.unpack_from(f"{order}16xd", data)[0] / encoding.colors)
    return links
