"""NERSC archive files: `KEY = value` lines, then the links."""

import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any, BinaryIO

import numpy as np

from ... import __version__
from ...errors import InputError
from .field import Links, link_trace, plaquette
from .payload import (
    Shape,
    arrange,
    checked_matrices,
    file_order,
    find_encoding,
    verify_average,
    verify_checksum,
)

MAGIC = b"BEGIN_HEADER"
_LONGEST_HEADER = 1 << 20
# Some writers average in single precision, or before rounding the links to it.
_AVERAGE_TOLERANCE = 2e-6


class _Header:
    def __init__(self, text: str) -> None:
        pairs = (line.partition("=") for line in text.splitlines())
        self._pairs = [(key.strip().upper(), value.strip()) for key, _, value in pairs]

    def get(self, key: str, convert: Callable[[str], Any] = str.upper) -> Any:
        texts = [value for name, value in self._pairs if name == key and value]
        try:
            values = {convert(text) for text in texts}
        except (ValueError, ArithmeticError, TypeError):
            raise InputError(f"its header is damaged: {key} is {texts[0][:40]!r}") from None
        if len(values) > 1:
            raise InputError(f"its header gives {key} more than once, with different values")
        return values.pop() if values else None


def _stated_shape(header: _Header) -> Shape:
    extents = tuple(header.get(f"DIMENSION_{axis}", int) for axis in range(1, 5))
    colors = rows = None
    if datatype := header.get("DATATYPE"):
        if not (match := re.fullmatch(r"4D_SU(\d{1,3})_GAUGE(?:_(\d{1,3})X\1)?", datatype)):
            raise InputError(f"its DATATYPE {datatype[:40]!r} is not an SU(N) gauge field")
        colors, rows = int(match[1]), int(match[2]) if match[2] else None
    # Codes disagree about the byte order of a bare IEEE32, so that is left to the data.
    number = header.get("FLOATING_POINT") or ""
    precision = 64 if re.search("64|DOUBLE", number) else 32 if "32" in number else None
    order = "<" if "LITTLE" in number else ">" if "BIG" in number else None
    return Shape(None if None in extents else extents, colors, rows, precision, order)


def _checksum(data: Any, byte_order: str) -> int:
    return int(np.frombuffer(data, f"{byte_order}u4").sum(dtype=np.uint32))


def read(data: memoryview, hint: Shape) -> Links:
    start = bytes(data[:_LONGEST_HEADER])
    if not (end := re.search(rb"END_HEADER[ \t\r]{0,80}\n", start)):
        raise InputError("it is truncated or damaged: its header has no END_HEADER")
    header, payload = _Header(start[: end.start()].decode("latin-1")), data[end.end() :]
    stated = _stated_shape(header)
    shape = stated.merged_with(hint)
    encoding = find_encoding(payload, shape)
    if (checksum := header.get("CHECKSUM", lambda text: int(text, 16))) is not None:
        verify_checksum((_checksum(payload, encoding.dtype.byteorder),), (checksum,))
    links = arrange(checked_matrices(payload, encoding), shape.size, stated.size is not None)
    for key, average in [("PLAQUETTE", plaquette), ("LINK_TRACE", link_trace)]:
        if (value := header.get(key, Decimal)) is not None:
            exponent = value.as_tuple().exponent if value.is_finite() else 0
            last_digit = 10.0 ** min(-2, exponent)
            verify_average(key, average(links), float(value), max(_AVERAGE_TOLERANCE, last_digit))
    return links


def write(file: BinaryIO, links: Links) -> None:
    colors, payload = links.shape[-1], file_order(links)
    header = {
        "HDR_VERSION": "1.0",
        "DATATYPE": f"4D_SU{colors}_GAUGE_{colors}x{colors}",
        "STORAGE_FORMAT": "1.0",
        **{f"DIMENSION_{axis}": extent for axis, extent in enumerate(links.shape[:4], 1)},
        "LINK_TRACE": f"{link_trace(links):.15f}",
        "PLAQUETTE": f"{plaquette(links):.15f}",
        **{f"BOUNDARY_{axis}": "PERIODIC" for axis in range(1, 5)},
        "CHECKSUM": f"{_checksum(payload, '>'):08x}",
        "SEQUENCE_NUMBER": 0,  # Grid aborts without one.
        "CREATOR": f"slhmc {__version__}",
        "FLOATING_POINT": "IEEE64BIG",
    }
    lines = ["BEGIN_HEADER", *(f"{key} = {value}" for key, value in header.items()), "END_HEADER\n"]
    file.write("\n".join(lines).encode())
    file.write(payload.view(np.uint8).data)
