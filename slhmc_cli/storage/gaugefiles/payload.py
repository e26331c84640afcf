"""The numbers in a gauge file: how they are encoded.

Most formats store sites with x running fastest and t slowest, then the directions
x y z t, then the matrix row by row, real part first. Whatever a header leaves unsaid is settled by
the data: only the right colours, precision and byte order give matrices of the group.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from itertools import product
from math import prod
from typing import Any

import numpy as np

from ...errors import InputError
from ...spec.schema import LONGEST_EXTENT, MOST_COLORS
from .field import distance_from_group, with_last_row

# Far above the rounding of single precision or of six printed digits, far below any real damage.
GROUP_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Shape:
    """What is known about the numbers; `None` is unknown."""

    size: tuple[int, ...] | None = None
    colors: int | None = None
    rows: int | None = None
    precision: int | None = None
    byte_order: str | None = None

    def merged_with(self, other: "Shape", source: str = "the run or option gives") -> "Shape":
        known = {}
        for name in (field.name for field in fields(self)):
            mine, theirs = getattr(self, name), getattr(other, name)
            if mine is not None and theirs is not None and mine != theirs:
                raise InputError(
                    f"the file has {name} {_shown(mine)}, but {source} {_shown(theirs)}"
                )
            known[name] = theirs if mine is None else mine
        return Shape(**known)


def _shown(value: Any) -> str:
    return "x".join(map(str, value)) if isinstance(value, tuple) else str(value)


@dataclass(frozen=True)
class Encoding:
    colors: int
    rows: int
    dtype: np.dtype[Any]

    @property
    def site_bytes(self) -> int:
        return 4 * self.rows * self.colors * self.dtype.itemsize

    def matrices(self, data: Any) -> Any:
        """[site, direction, row, column]."""
        with np.errstate(all="ignore"):
            stored = np.frombuffer(data, self.dtype).astype(np.complex128)
        stored = stored.reshape(-1, 4, self.rows, self.colors)
        return stored if self.rows == self.colors else with_last_row(stored)

    def suits(self, data: Any) -> bool:
        """Whether the first sites give links of the group."""
        sites = min(64, len(data) // self.site_bytes)
        start = self.matrices(data[: sites * self.site_bytes])
        return sites > 0 and bool(np.median(distance_from_group(start)) < GROUP_TOLERANCE)


def _encodings(shape: Shape) -> Iterator[Encoding]:
    for colors, precision, order in product(
        [shape.colors] if shape.colors else range(2, MOST_COLORS + 1),
        [shape.precision] if shape.precision else (64, 32),
        shape.byte_order or "><",
    ):
        for rows in (colors, colors - 1):
            if shape.rows in (None, rows):
                yield Encoding(colors, rows, np.dtype(f"{order}c{precision // 4}"))


def find_encoding(data: Any, shape: Shape) -> Encoding:
    """Looks at the length and the first sites only, so nothing large is allocated."""
    if shape.colors is not None and not 2 <= shape.colors <= MOST_COLORS:
        raise InputError(f"it claims {shape.colors} colors; the limit is 2 to {MOST_COLORS}")
    if shape.size and not all(1 <= extent <= LONGEST_EXTENT for extent in shape.size):
        raise InputError(
            f"it claims a {_shown(shape.size)} lattice; extents are limited to {LONGEST_EXTENT}"
        )
    possible = list(_encodings(shape))
    if not possible:
        raise InputError(f"it claims {shape.rows} stored rows, which is not N or N − 1")
    volume = prod(shape.size) if shape.size else None
    fitting = [
        encoding
        for encoding in possible
        if len(data) == (volume or max(1, len(data) // encoding.site_bytes)) * encoding.site_bytes
    ]
    if found := next((e for e in fitting if e.suits(data)), None):
        return found
    encoding = next((e for e in possible if e.suits(data)), None)
    if encoding is None and len(fitting) == 1:
        return fitting[0]  # The caller's checksum or group test names the damage better.
    if encoding is None and len(possible) > 1 and len(data):
        expected = f"SU({shape.colors})" if shape.colors else "the group"
        raise InputError(
            f"the links are far from {expected} in every precision and byte order, so it is "
            "damaged or holds another kind of field"
        )
    site_bytes = (encoding or possible[0]).site_bytes
    sites = f"{len(data) / site_bytes:,.2f}".removesuffix(".00")
    if shape.size is None:
        raise InputError(f"it is truncated: its data fills {sites} sites")
    fault = "it is truncated, or " if len(data) < prod(shape.size) * site_bytes else ""
    raise InputError(
        f"{fault}its size does not match: a {_shown(shape.size)} lattice has {volume:,} sites, and "
        f"the data fills {sites}"
    )


@dataclass(frozen=True)
class Recoded:
    """Sites that a file stores in another way, as bytes that are converted where they are read."""

    sites: int
    site_bytes: int
    convert: Callable[[slice], Any]

    def __len__(self) -> int:
        return self.sites * self.site_bytes

    def __getitem__(self, part: slice) -> bytes:
        start, stop, _ = part.indices(len(self))
        first, skipped = divmod(start, self.site_bytes)
        data = self.convert(slice(first, -(-stop // self.site_bytes))).tobytes()
        return data[skipped : skipped + stop - start]
