"""The numbers in a gauge file: how they are encoded, and which lattice they fill.

All formats but openQCD's store sites with x running fastest and t slowest, then the directions
x y z t, then the matrix row by row, real part first. Whatever a header leaves unsaid is settled by
the data: only the right colours, precision and byte order give matrices of the group.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from itertools import combinations, product
from math import isqrt, prod
from typing import Any

import numpy as np

from ...errors import InputError
from ...execution.limits import require_memory
from ...spec.schema import LONGEST_EXTENT, MOST_COLORS
from .field import Links, distance_from_group, with_last_row

# Far above the rounding of single precision or of six printed digits, far below any real damage.
GROUP_TOLERANCE = 1e-4
_CERTAIN_SIGMAS = 6.0


class UnknownSize(InputError):
    """The file is sound, but someone has to say what lattice it fills."""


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

    def looks_right(encoding: Encoding) -> bool:
        sites = min(64, len(data) // encoding.site_bytes)
        start = encoding.matrices(data[: sites * encoding.site_bytes])
        return sites > 0 and np.median(distance_from_group(start)) < GROUP_TOLERANCE

    if found := next(filter(looks_right, fitting), None):
        return found
    encoding = next(filter(looks_right, possible), None)
    if encoding is None and len(fitting) == 1:
        return fitting[0]  # The caller's checksum or group test names the damage better.
    if encoding is None and len(possible) > 1 and len(data):
        expected = f"SU({shape.colors})" if shape.colors else "the group"
        raise InputError(f"the links are far from {expected} in every precision and byte order")
    site_bytes = (encoding or possible[0]).site_bytes
    sites = f"{len(data) / site_bytes:,.2f}".removesuffix(".00")
    if shape.size is None:
        raise InputError(f"it is truncated: its data fills {sites} sites")
    fault = "it is truncated, or " if len(data) < prod(shape.size) * site_bytes else ""
    raise InputError(
        f"{fault}its size does not match: a {_shown(shape.size)} lattice has {volume:,} sites, and "
        f"the data fills {sites}"
    )


def _factorisations(volume: int, count: int) -> list[tuple[int, ...]]:
    if count == 1:
        return [(volume,)] if 2 <= volume <= LONGEST_EXTENT else []
    firsts = (n for n in range(2, min(LONGEST_EXTENT, volume) + 1) if volume % n == 0)
    return [(n, *rest) for n in firsts for rest in _factorisations(volume // n, count - 1)]


def _evident_size(matrices: Any) -> tuple[int, ...] | None:
    """With the wrong extents, plaquettes are made of unrelated links and come out smaller."""
    volume = len(matrices)
    sites = np.random.default_rng(0).choice(volume, min(volume, 256 + isqrt(volume)), replace=False)

    def plaquettes(size: tuple[int, ...]) -> Any:
        place = np.array(np.unravel_index(sites, size, order="F"))
        ahead = [
            np.ravel_multi_index(tuple(place + step[:, None]), size, mode="wrap", order="F")
            for step in np.eye(4, dtype=int)
        ]
        return sum(
            np.einsum(
                "sab,sab->s",
                matrices[sites, mu] @ matrices[ahead[mu], nu],
                (matrices[sites, nu] @ matrices[ahead[nu], mu]).conj(),
            ).real
            for mu, nu in combinations(range(4), 2)
        )

    scores = {size: plaquettes(size) for size in _factorisations(volume, 4)}
    if not scores:
        return None
    best = max(scores, key=lambda size: scores[size].mean())
    for size, score in scores.items():
        lead = scores[best] - score
        if size != best and lead.mean() <= _CERTAIN_SIGMAS * lead.std() / len(lead) ** 0.5 + 1e-9:
            return None
    return best


def checked_matrices(data: Any, encoding: Encoding) -> Any:
    sites = len(data) // encoding.site_bytes
    require_memory(3 * sites * 4 * encoding.colors**2 * 16, "reading it")
    matrices = encoding.matrices(data)
    distances = distance_from_group(matrices)
    if bad := np.count_nonzero(distances > GROUP_TOLERANCE):
        site = np.argmax(distances) // 4
        raise InputError(
            f"{bad:,} of its links are far from SU({encoding.colors}): off by "
            f"{distances.max():.1e} at site {site:,} of the file"
        )
    return matrices


def arrange(matrices: Any, size: tuple[int, ...] | None, is_stated: bool = True) -> Links:
    """Put file-ordered sites on the lattice. A size that the file does not state is verified."""
    if size is None or not is_stated:
        evident = Shape(size=_evident_size(matrices))
        size = evident.merged_with(Shape(size=size)).size
    if size is None:
        raise UnknownSize(
            f"it does not state its size, and its {len(matrices):,} sites leave doubt; "
            "give --size X,Y,Z,T"
        )
    return matrices.reshape(*size[::-1], *matrices.shape[1:]).transpose(3, 2, 1, 0, 4, 5, 6)


def file_order(links: Links) -> Any:
    """Big-endian doubles, a row for each site."""
    ordered = np.ascontiguousarray(links.transpose(3, 2, 1, 0, 4, 5, 6), ">c16")
    return ordered.reshape(prod(links.shape[:4]), -1).view(">f8")


def rotating_checksums(words: Any) -> tuple[int, int]:
    """The exclusive or of 32-bit words rotated left by their index modulo 29, and modulo 31."""
    sums = []
    for period in (29, 31):
        total = 0
        for shift in range(period):
            word = int(np.bitwise_xor.reduce(words[shift::period], initial=0))
            total ^= (word << shift | word >> (32 - shift)) & 0xFFFFFFFF
        sums.append(total)
    return sums[0], sums[1]


def verify_checksum(computed: tuple[int, ...], stated: tuple[int, ...]) -> None:
    if computed != stated:
        found, wanted = (" ".join(f"{word:08x}" for word in sums) for sums in (computed, stated))
        raise InputError(f"it is damaged: the checksum of its data is {found}, not {wanted}")


def verify_average(name: str, computed: float, stated: float, tolerance: float) -> None:
    if not abs(computed - stated) <= tolerance:
        raise InputError(f"its header has {name} {stated:.9g}, but its links give {computed:.9g}")
