"""The exact mean from a prediction P on every field, and the true O on some: ⟨P⟩ + ⟨O − P⟩.

That holds for any predictor which has not seen those fields. Its error comes from *blocks*, each of
a measured field and the fields before it, so that the two means' correlation counts.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..spec.learning_keys import PREDICTED, TRAINED_ON
from .doubts import NAMES, Doubt
from .ensemble import Ensemble
from .estimators import Estimator
from .gamma import Series

CORRECTED = "corrected_"


def _rows(ensemble: Ensemble, prediction: str, name: str) -> list[Series]:
    """For each stream with a measurement: P, O and the log of the weight, of its unseen fields."""
    streams = []
    for columns in ensemble.streams.values():
        if name in columns and prediction in columns:
            zeros = np.zeros(len(columns[name]))
            rows = np.array([columns[prediction], columns[name], columns.get("log_weight", zeros)])
            rows = rows[:, (columns.get(TRAINED_ON, zeros) == 0) & ~np.isnan(rows[0])]
            streams += [rows] * bool((~np.isnan(rows[1])).any())
    return streams


def _blocks(streams: list[Series]) -> list[Series]:
    """Their mean is the estimate, and they fluctuate as it does to first order."""
    guess, true, logarithms = np.hstack(streams)
    weights, is_measured = np.exp(logarithms - logarithms.max()), ~np.isnan(true)
    own, count = np.exp(logarithms[is_measured] - logarithms[is_measured].max()), is_measured.sum()
    misses = (true - guess)[is_measured]
    mean, bias = np.average(guess, weights=weights), np.average(misses, weights=own)
    terms = weights / weights.sum() * (guess - mean)
    terms[is_measured] += own / own.sum() * (misses - bias)
    ends = np.cumsum([len(rows[0]) for rows in streams])[:-1]
    return [
        mean + bias + count * np.add.reduceat(part, np.append(0, np.flatnonzero(marks)[:-1] + 1))
        for part, marks in zip(np.split(terms, ends), np.split(is_measured, ends), strict=True)
    ]


def _saving(
    ensemble: Ensemble, plain: Mapping[str, Any], corrected: Mapping[str, Any]
) -> dict[str, Any]:
    ratio = (
        (plain["error"] / corrected["error"]) ** 2
        if plain["error"] and corrected["error"]
        else None
    )
    share = ensemble.predicting_seconds / (ensemble.seconds + ensemble.other_seconds or 1)
    return {"variance_ratio": ratio, "cost_ratio": ratio * (1 - share) if ratio and share else None}


def corrected_predictions(
    ensemble: Ensemble, estimator: Estimator, observables: Mapping[str, Any]
) -> dict[str, Any]:
    """`observables` are the plain means."""
    found, doubts = {}, estimator.doubts
    predictions = [name for name in observables if name.startswith(PREDICTED)]
    seen = int(sum(series.sum() for series in ensemble.series(TRAINED_ON).values()))
    targets = {PREDICTED + name.lower(): name for name in observables}
    for prediction, name in targets.items():
        if not (streams := _rows(ensemble, prediction, name)):
            continue
        blocks, own = _blocks(streams), CORRECTED + name
        counts = {
            "measured": sum(map(len, blocks)),
            "predicted": sum(len(rows[0]) for rows in streams),
        }
        entry = estimator.linearized(own, blocks, round(counts["predicted"] / counts["measured"]))
        found[own] = entry | {"saving": counts | _saving(ensemble, observables[name], entry)}
        doubts.derive(own, [name])
    if seen:
        doubts.remarks.append(
            f"the predictor was trained on {seen:,} of these fields, so no corrected mean uses "
            "those; a run needs another seed than its training data"
        )
    way_out = f"publish {', '.join(found)}" if found else "measure its target on some fields too"
    text = f"the mean of {NAMES} has the network's bias, which its error leaves out; {way_out}"
    doubts.on(predictions, Doubt("predicted", text))
    return found
