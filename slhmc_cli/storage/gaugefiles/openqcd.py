"""openQCD's exported fields: t x y z and the plaquette, then the eight links at each odd site.

Sites run with z fastest and t slowest; each has U(n, μ) and U(n − μ, μ) for μ = t, x, y, z.
"""

import struct

import numpy as np

from ...errors import InputError
from .field import Links, plaquette
from .payload import Shape, checked_matrices, find_encoding, verify_average

_HEADER_BYTES = 24


def byte_order(data: memoryview) -> str | None:
    """There is no magic number, so a plausible header stands for one."""
    for order in "<>" if len(data) >= _HEADER_BYTES else "":
        *extents, trace = struct.unpack_from(f"{order}4id", data)
        if all(0 < extent < 2**16 for extent in extents) and abs(trace) <= 8:
            return order
    return None


def read(data: memoryview, hint: Shape) -> Links:
    order = byte_order(data)
    t, x, y, z, trace = struct.unpack_from(f"{order}4id", data)
    size, payload = (x, y, z, t), data[_HEADER_BYTES:]
    if any(extent % 2 for extent in size):
        raise InputError(f"its header is damaged: openQCD's extents are even, not {size}")
    encoding = find_encoding(payload, Shape(size, 3, 3, 64, order).merged_with(hint))
    stored = checked_matrices(payload, encoding).reshape(-1, 4, 2, 3, 3)
    odd = np.argwhere(np.indices((t, x, y, z)).sum(axis=0) % 2)[:, [1, 2, 3, 0]]
    links = np.empty((*size, 4, 3, 3), complex)
    for position, mu in enumerate((3, 0, 1, 2)):
        links[(*odd.T, mu)] = stored[:, position, 0]
        links[(*(odd - np.eye(4, dtype=int)[mu]).T, mu)] = stored[:, position, 1]
    verify_average("the plaquette", plaquette(links), trace / 3, 1e-9)
    return links
