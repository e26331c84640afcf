"""Boundary conditions that other codes fold into the links of a last slice."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import InputError
from ...network.paths import AXES
from .extents import is_certainly_positive
from .field import inner
from .spread import Slab

# Fewer give no trustworthy standard deviation.
_FEWEST_SITES = 32


def _is_last(slab: Slab) -> Any:
    """[point, direction]: whether the link leaves the last slice."""
    return slab.size == slab.coordinates.T + 1


def _fills_last_slices(slab: Slab, marked: Any) -> list[int]:
    """The directions whose last links are all marked, if no other link is."""
    counts = np.sum(slab.ranks.gather([*(marked & _is_last(slab)).sum(axis=0), marked.sum()]), 0)
    directions = [mu for mu in range(4) if counts[mu] * slab.size[mu] == slab.volume]
    return directions if counts[directions].sum() == counts[4] else []


def _undone(mu: int) -> str:
    return f"its last {AXES[mu]} links carry the quarks' antiperiodic sign, which is taken out"


def refuse_open(slab: Slab) -> None:
    if directions := _fills_last_slices(slab, ~slab.rows.any(axis=(-2, -1))):
        raise InputError(
            f"it has open boundaries (its last {AXES[directions[-1]]} links are zero), and slhmc "
            "reads only periodic fields"
        )


def refuse_fixed(slab: Slab) -> None:
    """For a field whose plaquette is not the stated one."""
    first, corner = slab.rows[:: slab.size[3], :3], slab.fetch(np.zeros(1, int))[0, :3]
    if all(slab.ranks.gather((first == corner * np.eye(slab.colors)).all())):
        raise InputError(
            "it has Schrödinger-functional boundaries, and slhmc reads only periodic fields"
        )


def undo_signs(slab: Slab) -> Iterator[str]:
    """For odd N, where a link with the sign has the determinant −1."""
    is_negated = np.linalg.det(slab.rows).real < 0
    if not (directions := _fills_last_slices(slab, is_negated)):
        raise InputError(
            "some of its links have the determinant -1, but not those of a boundary; slhmc does "
            "not read fields that have staggered phases or other signs folded in"
        )
    slab.rows[is_negated] *= -1
    yield from map(_undone, directions)


def undo_hidden_signs(slab: Slab) -> Iterator[str]:
    """For odd N with N − 1 rows stored: the rebuilt row lacks the sign, so the link is in SU(N).

    Only the plaquettes across the boundary show that its other rows are wrong.
    """
    signs = np.append(-np.ones(slab.colors - 1), 1.0)[:, None]
    for mu, last in enumerate(_is_last(slab).T):
        gain = np.zeros(last.sum())
        for nu in sorted(set(range(4)) - {mu}):
            one_way = slab.rows[last, mu] @ slab.ahead(mu, nu, last)
            side, beside = slab.rows[last, nu], slab.ahead(nu, mu, last)
            gain += inner(one_way * signs, side @ (beside * signs)) - inner(one_way, side @ beside)
        gain = np.concatenate(slab.ranks.gather(gain))
        if gain.size >= _FEWEST_SITES and is_certainly_positive(gain):
            slab.rows[last, mu] *= signs
            yield _undone(mu)
