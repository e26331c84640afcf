"""Putting a file's sites on the lattice, whose size the links may have to tell."""

from itertools import combinations
from math import isqrt
from typing import Any

import numpy as np

from ...errors import InputError
from ...spec.schema import LONGEST_EXTENT
from .field import inner
from .payload import Shape
from .spread import Slab, Spread, own_coordinates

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


def _evident_size(stored: Spread) -> tuple[int, ...] | None:
    """With the wrong extents, plaquettes are made of unrelated links and come out smaller."""
    volume, ranks = stored.count, stored.ranks
    sites = np.random.default_rng(0).choice(volume, min(volume, 256 + isqrt(volume)), replace=False)
    share = ranks.share(len(sites))
    sites = sites[share.start : share.stop]
    here = stored.fetch(sites)

    def plaquettes(size: tuple[int, ...]) -> Any:
        place = np.array(np.unravel_index(sites, size, order="F"))
        ahead = [
            stored.fetch(np.ravel_multi_index(tuple(place + step), size, mode="wrap", order="F"))
            for step in np.eye(4, dtype=int)[..., None]
        ]
        traces = sum(
            inner(here[:, mu] @ ahead[mu][:, nu], here[:, nu] @ ahead[nu][:, mu])
            for mu, nu in combinations(range(4), 2)
        )
        return np.concatenate(ranks.gather(traces))

    scores = {size: plaquettes(size) for size in _factorisations(volume, 4)}
    if not scores:
        return None
    best = max(scores, key=lambda size: scores[size].mean())
    for size, score in scores.items():
        if size != best and not is_certainly_positive(scores[best] - score):
            return None
    return best


def file_numbers(size: tuple[int, ...], stored: Spread) -> Any:
    """Where the points of this rank's slab come in a file whose x runs fastest."""
    return np.ravel_multi_index(tuple(own_coordinates(size, stored.ranks)), size, order="F")


def arrange(stored: Spread, size: tuple[int, ...] | None, is_stated: bool = True) -> Slab:
    """Put file-ordered sites on the lattice. A size that the file does not state is verified."""
    if size is None or not is_stated:
        evident = Shape(size=_evident_size(stored))
        size = evident.merged_with(Shape(size=size)).size
    if size is None:
        raise UnknownSize(
            f"it does not state its size, and its {stored.count:,} sites leave doubt; "
            "give --size X,Y,Z,T"
        )
    return Slab(size, stored.fetch(file_numbers(size, stored)), stored.ranks)
