"""Chains that take short turns, so that a machine whose speed drifts favours none of them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.random import Generator

from ..assembly.theory import Theory
from ..backend.compiler.native import work_clock
from ..backend.groups.group import Field
from ..execution.context import Reporter
from ..sampling.update import Update
from ..storage.chainstore import BOOKKEEPING, Columns

_TURN = 20


@dataclass
class Runner:
    """`prepare` is called before each turn, and `measure` after every `every` trajectories."""

    update: Update
    links: Field
    generator: Generator
    count: int
    columns: Sequence[str]
    measure: Callable[[Field], Sequence[float | None]]
    every: int = 1
    prepare: Callable[[], None] = lambda: None
    rows: list[list[Any]] = field(default_factory=list)

    def advance(self, theory: Theory) -> bool:
        number, iterations, started = len(self.rows) + 1, theory.iterations, work_clock()
        step = self.update.advance(self.links, self.generator)
        cost = theory.iterations - iterations, theory.slowest(work_clock() - started)
        values = [None] * len(self.columns) if number % self.every else self.measure(self.links)
        self.rows.append([number, step.accepted, step.delta_h, *cost, *values, *step.notes])
        return step.accepted

    def table(self) -> Columns:
        """Like a stream's, with the `seconds` of each update."""
        names = [*BOOKKEEPING, "seconds", *self.columns, *self.update.columns]
        return dict(zip(names, np.array(self.rows, float).T, strict=True))


def race(theory: Theory, runners: Mapping[str, Runner], reporter: Reporter) -> None:
    """Until each has its `count` of trajectories. They all finish together."""
    for name, runner in runners.items():
        reporter.begin(name, runner.count, len(runner.rows), sum(row[1] for row in runner.rows))
    starts = {name: len(runner.rows) for name, runner in runners.items()}
    turns = math.ceil(max(r.count - starts[name] for name, r in runners.items()) / _TURN)
    try:
        for turn in range(1, turns + 1):
            for name, runner in runners.items():
                runner.prepare()
                while (
                    len(runner.rows) < starts[name] + (runner.count - starts[name]) * turn // turns
                ):
                    reporter.advance(name, 1, runner.advance(theory))
    finally:
        reporter.end()
