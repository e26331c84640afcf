"""Adaptive multigrid on two levels, for Wilson quarks.

A *cycle* solves roughly within the `Subspace`, and then smooths what that has left. Cycles
precondition the solves, and also improve the subspace itself, by inverse iteration.
"""

from math import prod

import numpy as np

from ..backend.groups.group import Field
from ..backend.layout.aggregates import aggregate_extents
from ..backend.layout.lattice import Lattice
from .effort import Moment
from .residuals import Residuals, Space
from .spinors import apply_gamma5
from .subspace import Subspace
from .wilson_batches import Batches, TwistedSchur, WilsonFields, flat

# Multigrid is considered from the first volume of an aggregate on, and possible from the second.
WORTHWHILE_VOLUME, SMALLEST_VOLUME = 64, 8
_SMOOTHING, _ADAPTING, _FIRST_ROUNDS = 5, 4, 4
# Each pass of a set-up has so many cycles, and then builds the subspace anew.
_PASSES, _CYCLES = 2, 2
# A subspace that is older than this time is made anew.
_LIFETIME = 0.4
# Directions for one source, and for a whole batch, whose memory they mostly are.
_DIRECTIONS, _BATCH_DIRECTIONS = 10, 3
# In products with M: a cycle's transfers and sums, a coarse step and a spinor's share of a build.
# The last two are for aggregates of 256 points.
_CYCLE_WORK, _COARSE_WORK, _BUILD_WORK = 1.4, 0.14, 8.0
# What a cycle costs more for one source, which has the subspace and its many directions to itself.
_LONE_WORK = 3.5
# What a quark needs that is just light enough for multigrid.
_CYCLES_A_DIGIT, _COARSE_STEPS = 1.9, 10


def aggregate_volume(lattice: Lattice) -> int:
    """Zero where the lattice has no single precision."""
    return prod(aggregate_extents(lattice.size)) * lattice.layout.has_wide_sites


class Costs:
    """In products with M in single precision. They are fixed, so no clock decides a choice."""

    def __init__(self, lattice: Lattice) -> None:
        volume = max(1, aggregate_volume(lattice))
        self.vectors = 4 * lattice.colors * (2 if volume > 128 else 1)
        self.coarse_step = _COARSE_WORK * 256 / volume * (self.vectors / lattice.colors / 8) ** 2
        adapting = _ADAPTING + _CYCLE_WORK + _COARSE_STEPS * self.coarse_step
        self.refresh = self.vectors * (adapting + _BUILD_WORK)
        passes = _PASSES * (_CYCLES * adapting + _BUILD_WORK)
        self.set_up = self.vectors * (_FIRST_ROUNDS * _SMOOTHING + _BUILD_WORK + passes)

    def cycle(self, sources: int) -> float:
        """For each source, without the coarse steps."""
        return _SMOOTHING + 1 + _CYCLE_WORK + _LONE_WORK * (sources == 1)

    def digit(self, sources: int) -> float:
        return _CYCLES_A_DIGIT * (self.cycle(sources) + _COARSE_STEPS * self.coarse_step)


class Multigrid:
    def __init__(self, batches: Batches) -> None:
        self._batches, lattice = batches, batches.lattice
        self.costs, self.moment = Costs(lattice), Moment(object())
        self._subspace = Subspace(lattice, self.costs.vectors, batches.width)
        numbers, pairs = (np.split(own, 2)[0] for own in lattice.layout.tiles())
        self._space = Space(lattice, numbers, pairs)

    def _cycle(self, operator: TwistedSchur, out: Field, source: Field, smoothing: int) -> None:
        subspace = self._subspace
        coarse = subspace.restrict(subspace.new_coarse(out.shape[1]), source)
        subspace.coarse.solve(coarse, operator.fields.diagonal, operator.twist)
        operator.smooth(subspace.prolong(out, coarse), source, smoothing)

    def _memory(self, fields: WilsonFields) -> tuple[TwistedSchur, Field, Field]:
        """Three batches of which the operator has the first, and those of the new spinors."""
        memory = self._batches.take(3 + len(self._subspace.starts), self._batches.width)
        return TwistedSchur(fields, 0.0, memory[0]), memory[:3], memory[3:]

    def _build(self, operator: TwistedSchur, work: Field, spinors: Field) -> None:
        for start, batch in zip(self._subspace.starts, spinors, strict=True):
            self._subspace.store(start, batch)
            self._subspace.store(start, operator.odd_half(work[1], batch), 1)
        self._subspace.build(operator.fields, work)

    def _adapt(self, fields: WilsonFields, cycles: int) -> None:
        operator, work, spinors = self._memory(fields)
        for batch, coarse in zip(spinors, self._subspace.orthonormal_spinors(), strict=True):
            self._subspace.prolong(batch, coarse)
            for _ in range(cycles):
                np.copyto(work[1], batch)
                apply_gamma5(flat(work[1]))
                self._cycle(operator, batch, work[1], _ADAPTING)
        self._build(operator, work, spinors)

    def _set_up(self, fields: WilsonFields) -> None:
        operator, work, spinors = self._memory(fields)
        for seed, batch in enumerate(spinors):
            self._batches.draw(batch, seed)
            for _ in range(_FIRST_ROUNDS):
                np.multiply(batch, 2.0, out=work[1])
                operator.smooth(batch, work[1], _SMOOTHING)
        self._build(operator, work, spinors)
        for _ in range(_PASSES):
            self._adapt(fields, _CYCLES)

    def upkeep(self, moment: Moment) -> float:
        """What it costs to follow the links to there."""
        if moment == self.moment:
            return 0.0
        is_near = abs(moment.time - self.moment.time) < _LIFETIME
        is_known = moment.trajectory is self.moment.trajectory and is_near
        return self.costs.refresh if is_known else self.costs.set_up

    def follow(self, fields: WilsonFields, moment: Moment) -> None:
        """Nothing is kept from one trajectory to the next, so a checkpoint needs nothing."""
        if upkeep := self.upkeep(moment):
            self.moment = Moment(object())
            if upkeep == self.costs.set_up:
                self._set_up(fields)
            else:
                self._adapt(fields, 1)
            self.moment = moment

    def solver(self, sources: int) -> tuple[Residuals, Field]:
        directions = _DIRECTIONS if sources == 1 else _BATCH_DIRECTIONS
        memory = self._batches.take(2 * directions + 3, sources)
        return Residuals(self._space, memory[1:]), memory[0]

    def solve(
        self, solver: Residuals, operator: TwistedSchur, fall: float, most_cycles: int
    ) -> tuple[int, float]:
        """Returns the cycles, and the work for each source."""

        def search(direction: Field, image: Field, residual: Field) -> None:
            self._cycle(operator, direction, residual, _SMOOTHING)
            operator.apply(image, direction)

        coarse, before = self._subspace.coarse, self._subspace.coarse.steps
        cycles = solver.solve(search, fall, most_cycles)
        each = self.costs.cycle(solver.solution.shape[1])
        return cycles, cycles * each + (coarse.steps - before) * self.costs.coarse_step
