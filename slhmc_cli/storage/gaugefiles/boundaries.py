"""Boundary conditions that other codes fold into the links of a last slice."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import InputError
from ...network.paths import AXES
from .extents import is_certainly_positive
from .field import Links

# Fewer give no trustworthy standard deviation.
_FEWEST_SITES = 32


def _last(array: Any, mu: int) -> Any:
    """A view of the entries of the links that leave the last slice in direction μ."""
    return array[(*[slice(None)] * mu, slice(-1, None))][:, :, :, :, mu]


def _fills_last_slices(marked: Any) -> list[int]:
    """The directions whose last links are all marked, if no other link is."""
    directions = [mu for mu in range(4) if _last(marked, mu).all()]
    return directions if sum(_last(marked, mu).size for mu in directions) == marked.sum() else []


def _undone(mu: int) -> str:
    return f"its last {AXES[mu]} links carry the quarks' antiperiodic sign, which is taken out"


def refuse_open(links: Links) -> None:
    is_zero = ~links.any(axis=(-2, -1))
    if directions := _fills_last_slices(is_zero):
        raise InputError(
            f"it has open boundaries (its last {AXES[directions[-1]]} links are zero), and slhmc "
            "reads only periodic fields"
        )


def refuse_fixed(links: Links) -> None:
    """For a field whose plaquette is not the stated one."""
    first = links[:, :, :, 0, :3]
    if not (first * (1 - np.eye(links.shape[-1]))).any() and (first == first[0, 0, 0]).all():
        raise InputError(
            "it has Schrödinger-functional boundaries, and slhmc reads only periodic fields"
        )


def undo_signs(links: Links) -> Iterator[str]:
    """For odd N, where a link with the sign has the determinant −1."""
    directions = _fills_last_slices(np.linalg.det(links).real < 0)
    if not directions:
        raise InputError(
            "some of its links have the determinant -1, but not those of a boundary; slhmc does "
            "not read fields that have staggered phases or other signs folded in"
        )
    for mu in directions:
        _last(links, mu)[:] *= -1
        yield _undone(mu)


def _plaquettes_across(links: Links, mu: int, last: Any) -> Any:
    """At each site of the last slice, the sum of the plaquettes that its link `last` starts."""
    total = 0.0
    for nu in set(range(4)) - {mu}:
        here, ahead = (links[..., nu, :, :].take([place], axis=mu) for place in (-1, 0))
        other_way = here @ np.roll(last, -1, nu)
        total += np.einsum("...ab,...ab", last @ ahead, other_way.conj()).real
    return total


def undo_hidden_signs(links: Links) -> Iterator[str]:
    """For odd N with N − 1 rows stored: the rebuilt row lacks the sign, so the link is in SU(N).

    Only the plaquettes across the boundary show that its other rows are wrong.
    """
    signs = np.append(-np.ones(links.shape[-1] - 1), 1.0)[:, None]
    for mu in range(4):
        last = _last(links, mu)
        gain = _plaquettes_across(links, mu, last * signs) - _plaquettes_across(links, mu, last)
        if gain.size >= _FEWEST_SITES and is_certainly_positive(gain):
            last *= signs
            yield _undone(mu)
