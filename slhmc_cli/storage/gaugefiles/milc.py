"""MILC's version 5 binary files: SU(3) in single precision, in either byte order."""

import struct
from math import prod
from typing import Any

import numpy as np

from ...errors import InputError
from ...ranks import Route
from .checksums import rotating_checksums, verify_checksum
from .extents import file_numbers
from .payload import Shape
from .reading import Reading
from .spread import Slab, Spread

_BYTE_ORDERS = {struct.pack(f"{order}i", 20103): order for order in "<>"}


def recognizes(start: bytes) -> bool:
    return start[:4] in _BYTE_ORDERS


def stated_size(start: bytes) -> tuple[int, ...] | None:
    return struct.unpack_from(f"{_BYTE_ORDERS[start[:4]]}4x4i", start) if start[19:] else None


def _positions(site_list: Any, reading: Reading) -> Spread:
    """For each site, where it is in the file."""
    ranks, count = reading.ranks, len(site_list)
    share = ranks.share(count)
    listed, positions = site_list[share.start : share.stop], np.full(len(share), -1)
    is_site = (listed >= 0) & (listed < count)
    route = Route.to_shares(ranks, listed[is_site].astype(int), count)
    positions[route.indices] = route.deliver(share.start + np.flatnonzero(is_site))
    if any(ranks.gather((positions < 0).any())):
        raise InputError("it is damaged: its site list does not name each site once")
    return Spread(positions, count, ranks)


def read(data: memoryview, reading: Reading) -> Slab:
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
        words = np.frombuffer(reading.own_part(payload, encoding), f"{order}u4")
        verify_checksum(rotating_checksums(words, reading.ranks), stated)
    if not has_site_list:
        return reading.links_in_file_order(payload, encoding, size)
    positions = _positions(np.frombuffer(data[header.size : checksums_at], f"{order}i4"), reading)

    def place(stored: Spread) -> Slab:
        return Slab(size, stored.fetch(positions.fetch(file_numbers(size, stored))), stored.ranks)

    return reading.links(payload, encoding, place)
