"""HiRep's own files, all big-endian: N, t, x, y, z and the plaquette, then the links.

Sites run with z fastest and t slowest, and the directions are t, x, y, z. An SU(2) link is usually
four numbers q, for the matrix whose first row is (q0 + i q3, −q2 + i q1).
"""

import math
import struct
from typing import Any

import numpy as np

from ...errors import InputError
from ...spec.schema import LONGEST_EXTENT
from .checksums import verify_exact_plaquette
from .payload import Recoded, Shape
from .reading import Reading
from .spread import Slab, Spread, own_coordinates

_HEADER = struct.Struct(">5id")


def recognizes(start: bytes) -> bool:
    """There is no magic number, so a plausible header stands for one."""
    if len(start) < _HEADER.size:
        return False
    colors, *extents, plaquette = _HEADER.unpack_from(start)
    return all(0 < n <= LONGEST_EXTENT for n in (colors - 1, *extents)) and abs(plaquette) < 1.001


def stated_size(start: bytes | memoryview) -> tuple[int, ...]:
    _, t, x, y, z, _ = _HEADER.unpack_from(start)
    return x, y, z, t


def _first_rows(payload: memoryview) -> Recoded:
    quaternions = np.frombuffer(payload, ">f8").reshape(-1, 4, 4)

    def convert(sites: slice) -> Any:
        return (quaternions[sites][..., [0, 3, 2, 1]] * [1, 1, -1, 1]).astype(">f8")

    return Recoded(len(quaternions), 128, convert)


def read(data: memoryview, reading: Reading) -> Slab:
    colors, *_, plaquette = _HEADER.unpack_from(data)
    size, rows = stated_size(data), colors
    payload: Any = data[_HEADER.size :]
    if colors == 2 and len(payload) <= (quaternions := 128 * math.prod(size)):
        if len(payload) < quaternions:
            raise InputError(f"it is truncated: {quaternions - len(payload):,} bytes are missing")
        payload, rows = _first_rows(payload), 1

    def place(stored: Spread) -> Slab:
        x, y, z, t = own_coordinates(size, stored.ranks)
        matrices = stored.fetch(np.ravel_multi_index((t, x, y, z), (size[3], *size[:3])))
        return Slab(size, np.roll(matrices, -1, axis=1), stored.ranks)

    encoding = reading.encoding(payload, Shape(size, colors, rows, 64, ">"))
    slab = reading.links(payload, encoding, place)
    verify_exact_plaquette(slab, plaquette)
    return slab
