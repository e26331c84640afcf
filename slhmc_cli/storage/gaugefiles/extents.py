"""Putting a file's sites on the lattice, whose size the links may have to tell."""

from itertools import combinations
from math import isqrt
from typing import Any

import numpy as np

from ...errors import InputError
from ...spec.schema import LONGEST_EXTENT
from .field import Links
from .payload import Shape

_CERTAIN_SIGMAS = 6.0


class UnknownSize(InputError):
    """The file is sound, but someone has to say what lattice it fills."""


def is_certainly_positive(samples: Any) -> bool:
    return bool(samples.mean() > _CERTAIN_SIGMAS * samples.std() / samples.size**0.5 + 1e-9)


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
        if size != best and not is_certainly_positive(scores[best] - score):
            return None
    return best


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
