"""Memory as kernels need it: arrays that start on a cache line, and tables of addresses."""

from collections.abc import Iterable
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

_CACHE_LINE = 64


def aligned_zeros(*shape: int, dtype: Any = np.float64) -> Any:
    size = prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def words_of(items: Iterable[Any]) -> NDArray[np.int64]:
    """Numbers as they are, and arrays by their address. The caller must keep those alive."""
    return np.array([x.ctypes.data if isinstance(x, np.ndarray) else x for x in items], np.int64)
