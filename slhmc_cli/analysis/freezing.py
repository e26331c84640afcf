"""Signs that a chain has not sampled the topological charge, however small its errors look."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .ensemble import Ensemble
from .sectors import peak_visits, round_trips, sector_changes, traces

_FEWEST_CHANGES, _FEWEST_RETURNS = 20, 10
# Before this flow time, lattice noise in Q looks like tunnelling.
_SHORTEST_FLOW = 0.5
_ASYMMETRY = 4.0
# The sectors beyond the wall matter if they would move ⟨Q²⟩ by this many errors.
_NOTICEABLE = 0.5


def _visits(ensemble: Ensemble) -> Iterator[tuple[int, list[tuple[Any, Any]]]]:
    """For each stream, its length and the `peak_visits` of each of its fields."""
    bias = ensemble.bias
    assert bias and bias.peak
    for columns in ensemble.streams.values():
        yield len(columns["q"]), [peak_visits(q, bias.charge, bias.peak) for q in traces(columns)]


def count_round_trips(ensemble: Ensemble) -> float:
    bias = ensemble.bias
    assert bias and bias.peak
    fields = (q for columns in ensemble.streams.values() for q in traces(columns))
    return sum(round_trips(q, bias.charge, bias.peak) for q in fields)


def passage_time(ensemble: Ensemble) -> float:
    """The trajectories that a biased chain takes from one end of q to the other, or else 0."""
    if not ensemble.bias:
        return 0.0
    return ensemble.trajectories / max(2 * count_round_trips(ensemble), 2 * _FEWEST_RETURNS)


def _missed_peaks(ensemble: Ensemble) -> list[str]:
    assert ensemble.bias
    streams = list(_visits(ensemble))
    for sector in range(ensemble.bias.charge + 1):
        returns, away = 0, 0
        for length, fields in streams:
            # Where a field starts is no return.
            rows = np.sort(np.concatenate([r[1:][s[1:] == sector] for r, s in fields]))
            returns, away = returns + len(rows), away + np.diff([0, *rows, length]).max()
        share = away / ensemble.trajectories
        if returns < _FEWEST_RETURNS or (share > 0.5 and returns > 5 * len(streams)):
            return [
                f"the biased chain does not keep returning to the peak at |Q| = {sector}: it came "
                f"back {returns:,} times, and not at all for {share:.0%} of the run, so weighted "
                "means may be far off; produce more trajectories, or train the bias again"
            ]
    return []


def _frozen(ensemble: Ensemble, time: str) -> list[str]:
    name = f"charge_t{time}"
    changes = sum(map(sector_changes, ensemble.series(name).values()))
    if changes < _FEWEST_CHANGES:
        advice = "produce more trajectories" + ", or use [bias]" * (not ensemble.bias)
        return [
            f"the topological charge is frozen: {name} changed sector {changes} times in "
            f"{ensemble.trajectories:,} trajectories, so charge_squared and the topological "
            f"susceptibility cannot be trusted, nor can their errors; {advice}"
        ]
    if float(time) < _SHORTEST_FLOW:
        return [
            f"a frozen topological charge cannot be told from noise at flow time {time}; add one "
            f"of at least {_SHORTEST_FLOW} to measure.flow.times before trusting charge_squared"
        ]
    return []


def _beyond_the_wall(ensemble: Ensemble, relative_error: float) -> list[str]:
    """The sectors' shares are continued as in a dilute gas, whose tail is the heaviest expected."""
    assert ensemble.bias
    top, weights = ensemble.bias.charge, ensemble.weights("q")
    sectors = np.rint(np.abs(np.concatenate(list(ensemble.series("q").values())))).astype(int)
    if not weights and np.count_nonzero(np.diff(sectors > top)) >= _FEWEST_CHANGES:
        return []  # The plain chain of a tempered pair gets there by itself.
    shares = np.bincount(np.minimum(sectors, top), weights and np.concatenate(weights), top + 1)
    if not (shares[top] and shares[top - 1]):
        return []
    # Each |Q| > 0 is two sectors.
    ratio, further = top * shares[top] / shares[top - 1] / (1 + (top == 1)), np.arange(top + 1, 40)
    missing = shares[top] * np.cumprod(np.minimum(ratio / further, 1)) @ further**2
    lost = missing / (missing + shares @ np.arange(top + 1) ** 2)
    if lost < _NOTICEABLE * relative_error:
        return []
    return [
        f"the wall past |Q| = {top} cuts off sectors that may hold {lost:.0%} of charge_squared; "
        "raise bias.charge"
    ]


def topology_warnings(ensemble: Ensemble, observables: Mapping[str, Any]) -> list[str]:
    """`observables` are the entries of the summary."""
    warnings, relative_error = _missed_peaks(ensemble) if ensemble.bias else [], 0.1
    if times := [time for time in ensemble.flow_times if f"charge_t{time}" in observables]:
        charge, square = (observables[f"charge{kind}_t{times[-1]}"] for kind in ("", "_squared"))
        warnings += _frozen(ensemble, times[-1])
        if not warnings and charge["error"] and abs(charge["value"]) > _ASYMMETRY * charge["error"]:
            warnings.append(
                f"the topological charge may be frozen: the mean of charge_t{times[-1]} is "
                f"{abs(charge['value']) / charge['error']:.1f} errors from zero"
            )
        if square["error"]:
            relative_error = square["error"] / square["value"]
    return warnings + (_beyond_the_wall(ensemble, relative_error) if ensemble.bias else [])
