"""The measurements that a run file asks for, as the columns of a row."""

import math
from collections.abc import Mapping
from typing import Any

from numpy.random import Generator

from ..backend.groups.group import Field
from ..errors import DOMAINS, RunError
from ..observables.meter import Apparatus, Meter
from ..spec.parts import MEASUREMENTS, IntervalSpec
from .lookup import code_of
from .theory import Theory


def _meter(name: str, settings: IntervalSpec, apparatus: Apparatus) -> Meter:
    keys = {key: value for key, value in vars(settings).items() if key != "every"}
    return code_of(MEASUREMENTS[name])(apparatus, **keys)


class Meters:
    def __init__(
        self, theory: Theory, generator: Generator, measure: Mapping[str, Any] | None = None
    ) -> None:
        """`measure` takes the place of the run's own table."""
        quarks, context = theory.measured_quarks, theory.context
        apparatus = Apparatus(
            theory.lattice, generator, quarks, context.poll, context.warn_once, theory.observable
        )
        self._meters = [
            (settings.every, _meter(name, settings, apparatus))
            for name, settings in (theory.spec.measure if measure is None else measure).items()
            if settings.every
        ]
        self.columns = [name for _, meter in self._meters for name in meter.columns]

    def row(self, links: Field, trajectory: int) -> list[float | None]:
        row: list[float | None] = []
        for every, meter in self._meters:
            row += [None] * len(meter.columns) if trajectory % every else meter(links)
        # An analysis would take such a value for one that was not measured, and leave it out.
        for column, value in zip(self.columns, row, strict=True):
            if value is not None and not math.isfinite(value):
                raise RunError(f"{column} is {value} on this field; {DOMAINS}")
        return row
