"""The kept trajectories of one algorithm, read from a run directory."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ..errors import RunError
from ..spec.parts import UPDATES
from ..spec.schema import BiasSpec, RunSpec
from ..storage.chainstore import BIAS_COLUMNS, BOOKKEEPING, WEIGHT_PREFIX, ChainStore, Columns
from ..storage.rundir import RunDirectory
from ..storage.weightsfile import read_bias
from .diagnostics import AFTER_A_STUCK_START, stuck_start
from .gamma import Series

# Stands among the stream numbers for the trajectories made while training.
TRAINING_STREAM = -1
# Stands for the algorithm where the measurements were made on stored fields.
FIELDS = "fields"


@dataclass
class Ensemble:
    streams: dict[int, Columns] = field(default_factory=dict)
    seconds: float = 0.0
    warnings: list[str] = field(default_factory=list)
    # Of a biased or tempered chain.
    bias: BiasSpec | None = None

    @property
    def trajectories(self) -> int:
        return sum(len(columns["trajectory"]) for columns in self.streams.values())

    @property
    def observables(self) -> list[str]:
        names = next(iter(self.streams.values()))
        others = (*BOOKKEEPING, *BIAS_COLUMNS, "loss")
        return [n for n in names if n not in others and not n.startswith(WEIGHT_PREFIX)]

    @property
    def flow_times(self) -> list[str]:
        """Ascending, as the columns spell them."""
        return [n.removeprefix("charge_t") for n in self.observables if n.startswith("charge_t")]

    def weights(self, name: str) -> list[Series] | None:
        """For each of `series(name)`, with a mean of 1 overall; None for an unweighted chain."""
        if not all("log_weight" in columns for columns in self.streams.values()):
            return None
        rows = (self.streams[index] for index in self.series(name))
        logarithms = [columns["log_weight"][~np.isnan(columns[name])] for columns in rows]
        largest = max(series.max() for series in logarithms)
        weights = [np.exp(series - largest) for series in logarithms]
        mean = np.concatenate(weights).mean()
        return [series / mean for series in weights]

    def series(self, name: str) -> dict[int, Series]:
        """By stream, without the trajectories on which nothing was measured."""
        found = {
            index: columns[name][~np.isnan(columns[name])]
            for index, columns in self.streams.items()
            if name in columns
        }
        return {index: series for index, series in found.items() if len(series)}

    def interval(self, name: str) -> int:
        """Trajectories from one measurement to the next, which are made at its multiples."""
        measured = [c["trajectory"][~np.isnan(c[name])] for c in self.streams.values() if name in c]
        if sum(map(len, measured)) in (0, self.trajectories):
            return 1
        return int(np.gcd.reduce(np.concatenate(measured).astype(int)))

    def add(self, index: int, store: ChainStore, discard: int) -> None:
        progress, columns = store.progress(), store.columns()
        if not store.rows_match(progress):
            self.warnings.append(
                f"{store.rows_path} has been changed or damaged since it was written"
            )
        if not columns or not (kept := columns["trajectory"] > discard).any():
            return
        self.add_rows(index, {name: values[kept] for name, values in columns.items()})
        self.seconds += progress.seconds / max(progress.done, 1) * int(kept.sum())

    def add_rows(self, index: int, columns: Columns) -> None:
        squares = {
            name.replace("charge", "charge_squared"): values**2
            for name, values in columns.items()
            if name.startswith("charge_t")
        }
        self.streams[index] = columns | squares


def read_ensemble(
    directory: RunDirectory, spec: RunSpec, algorithm: str, include_training: bool = False
) -> Ensemble:
    ensemble = Ensemble()
    with suppress(RunError):  # Damage to the thermalization's rows must not hide the results.
        if cause := stuck_start(directory.thermalize.columns(), spec):
            ensemble.warnings.append(f"{AFTER_A_STUCK_START}: {cause}")
    for index, store in directory.streams(algorithm).items():
        ensemble.add(index, store, spec.produce.discard)
    if include_training and spec.train and spec.train.algorithm == algorithm == "slhmc":
        ensemble.add(TRAINING_STREAM, directory.train, 0)
    if UPDATES[algorithm].biased and ensemble.streams:
        ensemble.bias = read_bias(directory.bias_file)
    return ensemble
