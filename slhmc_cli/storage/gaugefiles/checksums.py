"""What files store to show that their links are intact."""

from functools import reduce
from operator import xor
from typing import Any

import numpy as np

from ...errors import InputError
from ...ranks import Ranks
from .boundaries import refuse_fixed
from .field import plaquette
from .spread import Slab


def rotating_checksums(words: Any, ranks: Ranks) -> tuple[int, int]:
    """The exclusive or of 32-bit words rotated left by their index modulo 29, and modulo 31.

    The words of the ranks follow each other.
    """
    first, sums = sum(ranks.gather(len(words))[: ranks.rank]), []
    for period in (29, 31):
        total = 0
        for shift in range(period):
            word = int(np.bitwise_xor.reduce(words[(shift - first) % period :: period], initial=0))
            total ^= (word << shift | word >> (32 - shift)) & 0xFFFFFFFF
        sums.append(reduce(xor, ranks.gather(total)))
    return sums[0], sums[1]


def verify_checksum(computed: tuple[int, ...], stated: tuple[int, ...]) -> None:
    if computed != stated:
        found, wanted = (" ".join(f"{word:08x}" for word in sums) for sums in (computed, stated))
        raise InputError(f"it is damaged: the checksum of its data is {found}, not {wanted}")


def verify_average(name: str, computed: float, stated: float, tolerance: float) -> None:
    if not abs(computed - stated) <= tolerance:
        raise InputError(f"its header has {name} {stated:.9g}, but its links give {computed:.9g}")


def verify_exact_plaquette(slab: Slab, stated: float) -> None:
    """For the codes that store it in double precision, and that have boundaries other than ours."""
    try:
        verify_average("the plaquette", plaquette(slab), stated, 1e-9)
    except InputError:
        refuse_fixed(slab)
        raise
