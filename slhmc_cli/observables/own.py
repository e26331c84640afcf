"""Observables that users write with `nn`. Each column is a channel's mean over the lattice."""

from collections.abc import Sequence

import numpy as np

from ..backend.groups.group import Field
from ..nn.densities import NO_WEIGHTS
from ..nn.plan import Plan
from .meter import Apparatus, Density, Meter, channel_of


class OwnMeter(Meter):
    def __init__(self, apparatus: Apparatus, functions: Sequence[str]) -> None:
        assert apparatus.observable
        self._lattice, self._plans, self._channels, self.columns = apparatus.lattice, [], [], []
        for function in functions:
            traced, name = apparatus.observable(function), "own_" + function.rpartition(":")[2]
            self._plans.append(Plan(apparatus.lattice, traced.schedule(summed=True)))
            for channel, index in enumerate(np.ndindex(traced.result.shape)):
                self.columns += ["_".join([name, *(str(k + 1) for k in index)])]
                self._channels.append((traced, channel))

    def __call__(self, links: Field) -> list[float]:
        totals = np.concatenate([plan.forward([links], NO_WEIGHTS) for plan in self._plans])
        return (totals / self._lattice.volume).tolist()

    def density(self, column: str) -> Density:
        traced, channel = self._channels[self.columns.index(column)]
        return channel_of(self._lattice, traced.function, channel)
