"""Observables that users write with `nn`. Each column is a channel's mean over the lattice."""

from collections.abc import Sequence

import numpy as np

from ..backend.groups.group import Field
from ..nn.plan import Plan
from .meter import Apparatus, Meter

_NO_WEIGHTS = np.zeros(0)


class OwnMeter(Meter):
    def __init__(self, apparatus: Apparatus, functions: Sequence[str]) -> None:
        assert apparatus.observable
        self._volume, self._plans, self.columns = apparatus.lattice.volume, [], []
        for function in functions:
            traced, name = apparatus.observable(function), "own_" + function.rpartition(":")[2]
            self._plans.append(Plan(apparatus.lattice, traced.schedule(summed=True)))
            for index in np.ndindex(traced.result.shape):
                self.columns += ["_".join([name, *(str(k + 1) for k in index)])]

    def __call__(self, links: Field) -> list[float]:
        totals = np.concatenate([plan.forward([links], _NO_WEIGHTS) for plan in self._plans])
        # An analysis would take such a value for one that was not measured, and leave it out.
        return (totals / self._volume).tolist()
