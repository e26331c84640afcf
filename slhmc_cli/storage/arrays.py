"""NumPy's `.npy` header, read so that a false one cannot make us allocate what it claims."""

import io
import math
from typing import IO, Any

import numpy as np


def read_array_header(file: IO[bytes], length: int) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, whether it is in Fortran's order, and the type, of a file of `length` bytes."""
    shape, is_fortran, dtype = stated_array(file)
    needed = math.prod(shape) * dtype.itemsize
    if min(shape, default=0) < 0 or needed > length - file.tell():
        raise ValueError(f"it is truncated: its header claims {needed:,} bytes of data")
    return shape, is_fortran, dtype


def stated_array(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    try:
        if np.lib.format.read_magic(file) == (1, 0):
            return np.lib.format.read_array_header_1_0(file)
        return np.lib.format.read_array_header_2_0(file)
    except Exception:  # The header is Python text, and its parser can raise almost anything.
        raise ValueError("its .npy header is damaged") from None


def array_header(shape: tuple[int, ...], kind: type) -> bytes:
    """Of an array in C's order."""
    fields = {"descr": np.dtype(kind).str, "fortran_order": False, "shape": tuple(map(int, shape))}
    np.lib.format.write_array_header_1_0(header := io.BytesIO(), fields)
    return header.getvalue()
