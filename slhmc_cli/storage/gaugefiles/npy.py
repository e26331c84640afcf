"""NumPy's `.npy` files, holding the API's complex array [x, y, z, t, direction, row, column]."""

import io
import math
from typing import Any, BinaryIO

import numpy as np

from ...errors import InputError
from ...execution.limits import require_memory
from ..arrays import read_array_header, stated_array
from .field import Links
from .payload import Shape, find_encoding
from .reading import Origin, Reading

_LONGEST_HEADER = 1 << 16


def recognizes(start: bytes) -> bool:
    return start.startswith(np.lib.format.MAGIC_PREFIX)


def stated_size(start: bytes) -> tuple[int, ...]:
    try:
        return stated_array(io.BytesIO(start))[0][:4]
    except ValueError as error:
        raise InputError(str(error)) from None


def read(data: memoryview, reading: Reading) -> Links:
    header = io.BytesIO(data[:_LONGEST_HEADER])
    try:
        shape, is_fortran, dtype = read_array_header(header, len(data))
    except ValueError as error:
        raise InputError(str(error)) from None
    if dtype.kind != "c" or dtype.itemsize > 16 or shape[4:] != (4, *shape[-1:] * 2):
        raise InputError(
            f"it holds an array {list(shape)} of {dtype}, not a complex one [x, y, z, t, 4, N, N]"
        )
    payload: Any = data[header.tell() :][: math.prod(shape) * dtype.itemsize]
    if is_fortran:
        require_memory(len(payload), "reading it")
        payload = np.frombuffer(payload, dtype).reshape(shape, order="F").tobytes()
    stated = Shape(shape[:4], shape[-1], shape[-1], 4 * dtype.itemsize, dtype.str[0])
    encoding = find_encoding(payload, stated.merged_with(reading.hint))
    return reading.links(payload, encoding, lambda matrices: matrices.reshape(shape))


def write(file: BinaryIO, links: Links, origin: Origin) -> None:
    """The format has no place for the origin."""
    np.lib.format.write_array(file, np.ascontiguousarray(links, np.complex128), allow_pickle=False)
