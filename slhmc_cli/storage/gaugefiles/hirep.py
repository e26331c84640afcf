"""HiRep's own files, all big-endian: N, t, x, y, z and the plaquette, then the links.

Sites run with z fastest and t slowest, and the directions are t, x, y, z. An SU(2) link is usually
four numbers q, for the matrix whose first row is (q0 + i q3, −q2 + i q1).
"""

import math
import struct
from typing import Any

import numpy as np

from ...errors import InputError
from ...execution.limits import require_memory
from ...spec.schema import LONGEST_EXTENT
from .checksums import verify_exact_plaquette
from .field import Links
from .payload import Shape
from .reading import Reading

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


def _first_rows(payload: memoryview) -> Any:
    require_memory(len(payload), "reading it")
    numbers = np.frombuffer(payload, ">f8").reshape(-1, 4)[:, [0, 3, 2, 1]] * [1, 1, -1, 1]
    return np.ascontiguousarray(numbers, ">f8").reshape(-1).view(np.uint8).data


def read(data: memoryview, reading: Reading) -> Links:
    colors, *_, plaquette = _HEADER.unpack_from(data)
    size, payload, rows = stated_size(data), data[_HEADER.size :], colors
    if colors == 2 and len(payload) <= (quaternions := 128 * math.prod(size)):
        if len(payload) < quaternions:
            raise InputError(f"it is truncated: {quaternions - len(payload):,} bytes are missing")
        payload, rows = _first_rows(payload), 1

    def place(matrices: Any) -> Links:
        stored = matrices.reshape(size[3], *size[:3], *matrices.shape[1:])
        return np.roll(np.moveaxis(stored, 0, 3), -1, axis=4)

    encoding = reading.encoding(payload, Shape(size, colors, rows, 64, ">"))
    links = reading.links(payload, encoding, place)
    verify_exact_plaquette(links, plaquette)
    return links
