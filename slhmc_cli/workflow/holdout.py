"""Which stored fields are trained on, which decide when to stop, and which give the final test.

Each chain is cut into those three stretches, with gaps as long as its autocorrelation lasts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..analysis.estimators import kish
from ..analysis.gamma import Series, gamma_method
from ..errors import InputError
from ..storage.catalog import Entry

SHORTEST_CHAIN, _FEWEST_INDEPENDENT = 5, 10
# A gap takes at most this share of a chain.
_LONGEST_GAP = 0.1


@dataclass(frozen=True)
class Holdout:
    """Places in the catalog."""

    training: list[int]
    stopping: list[int]
    test: list[int]
    warning: str | None


def _chains(entries: Sequence[Entry], has_classes: bool) -> list[list[int]]:
    """Those too short to cut are laid end to end, each class by itself."""
    chains: dict[int, list[int]] = {}
    for index, entry in enumerate(entries):
        chains.setdefault(entry.chain, []).append(index)
    pools: dict[str | None, list[int]] = {}
    for chain in (chain for chain in chains.values() if len(chain) < SHORTEST_CHAIN):
        pools.setdefault(entries[chain[0]].label if has_classes else None, []).extend(chain)
    return [chain for chain in chains.values() if len(chain) >= SHORTEST_CHAIN] + [*pools.values()]


def hold_out(
    entries: Sequence[Entry], share: float, targets: Series | None = None, has_classes: bool = False
) -> Holdout:
    chains = _chains(entries, has_classes)
    series = [*np.array([(entry.plaquette, entry.polyakov_abs) for entry in entries]).T]
    series += [] if targets is None else [targets]
    tau = max(gamma_method([x[own] - x[own].mean() for own in chains]).tau_int for x in series)
    parts: tuple[list[int], list[int], list[int]] = [], [], []
    for chain in chains:
        held = max(1, round(len(chain) * share / 2)) * (len(chain) >= SHORTEST_CHAIN)
        gap = min(math.ceil(3 * tau - 1.5), int(_LONGEST_GAP * (len(chain) - 2 * held)))
        ends = len(chain) - (held + gap) * np.array([2, 1, 0])
        for part, start, end in zip(parts, [0, *(ends[1:] - held)], ends, strict=True):
            part += chain[start:end]
    if not parts[2] or len(parts[0]) < 2:
        raise InputError(
            f"data.fields has {len(entries)} field(s), too few to hold any out for a test; a chain "
            f"or a class needs at least {SHORTEST_CHAIN}"
        )
    independent, warning = kish([np.array([entries[k].weight for k in parts[2]])]) / (2 * tau), None
    if independent < _FEWEST_INDEPENDENT:
        warning = (
            f"the {len(parts[2]):,} held-out test fields are worth only about {independent:.2g} "
            f"independent ones, as tau_int is {tau:.2g} fields, so the test is rough and may "
            "flatter the training; give more fields"
        )
    return Holdout(*parts, warning)
