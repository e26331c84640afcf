"""MILC's version 5 binary files: SU(3) in single precision, in either byte order."""

import struct
from math import prod

import numpy as np

from ...errors import InputError
from .checksums import rotating_checksums, verify_checksum
from .extents import arrange
from .field import Links
from .payload import Shape
from .reading import Reading

_BYTE_ORDERS = {struct.pack(f"{order}i", 20103): order for order in "<>"}


def recognizes(start: bytes) -> bool:
    return start[:4] in _BYTE_ORDERS


def stated_size(start: bytes) -> tuple[int, ...] | None:
    return struct.unpack_from(f"{_BYTE_ORDERS[start[:4]]}4x4i", start) if start[19:] else None


def read(data: memoryview, reading: Reading) -> Links:
    order = _BYTE_ORDERS[bytes(data[:4])]
    header = struct.Struct(f"{order}4x4i64xi")
    if len(data) < header.size + 8:
        raise InputError("it is truncated in its MILC header")
    *extents, has_site_list = header.unpack_from(data)
    size = tuple(extents)
    # A file dumped node by node lists its sites between the header and the checksums.
    checksums_at = header.size + (4 * max(0, prod(size)) if has_site_list else 0)
    payload = data[checksums_at + 8 :]
    encoding = reading.encoding(payload, Shape(size, 3, 3, 32, order))
    if any(stated := struct.unpack_from(f"{order}2I", data, checksums_at)):
        verify_checksum(rotating_checksums(np.frombuffer(payload, f"{order}u4")), stated)
    if not has_site_list:
        return reading.links_in_file_order(payload, encoding, size)
    sites = np.frombuffer(data[header.size : checksums_at], f"{order}i4")
    if not np.array_equal(np.sort(sites), np.arange(prod(size))):
        raise InputError("it is damaged: its site list does not name each site once")
    return reading.links(payload, encoding, lambda found: arrange(found[np.argsort(sites)], size))
