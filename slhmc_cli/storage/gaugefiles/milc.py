"""MILC's version 5 binary files: SU(3) in single precision, in either byte order."""

import struct
from math import prod

import numpy as np

from ...errors import InputError
from .field import Links
from .payload import (
    Shape,
    arrange,
    checked_matrices,
    find_encoding,
    rotating_checksums,
    verify_checksum,
)

BYTE_ORDERS = {struct.pack(f"{order}i", 20103): order for order in "<>"}


def read(data: memoryview, hint: Shape) -> Links:
    order = BYTE_ORDERS[bytes(data[:4])]
    header = struct.Struct(f"{order}4x4i64xi")
    if len(data) < header.size + 8:
        raise InputError("it is truncated in its MILC header")
    *extents, has_site_list = header.unpack_from(data)
    size = tuple(extents)
    # A file dumped node by node lists its sites between the header and the checksums.
    checksums_at = header.size + (4 * max(0, prod(size)) if has_site_list else 0)
    payload = data[checksums_at + 8 :]
    encoding = find_encoding(payload, Shape(size, 3, 3, 32, order).merged_with(hint))
    if any(stated := struct.unpack_from(f"{order}2I", data, checksums_at)):
        verify_checksum(rotating_checksums(np.frombuffer(payload, f"{order}u4")), stated)
    matrices = checked_matrices(payload, encoding)
    if has_site_list:
        sites = np.frombuffer(data[header.size : checksums_at], f"{order}i4")
        if not np.array_equal(np.sort(sites), np.arange(len(matrices))):
            raise InputError("it is damaged: its site list does not name each site once")
        matrices = matrices[np.argsort(sites)]
    return arrange(matrices, size)
