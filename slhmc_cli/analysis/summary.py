"""The results of a run, as the dictionary that `analyze --format json` prints."""

import math
from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np

from ..spec.schema import LatticeSpec
from .diagnostics import stuck_warnings
from .ensemble import FIELDS, Ensemble
from .estimators import Estimator, kish
from .freezing import count_round_trips, topology_warnings
from .gamma import gamma_method
from .masses import effective_masses, quark_masses
from .scales import flow_scales

FORMAT = 1
_DIFFERENT = 4.0


def _topological(ensemble: Ensemble, observables: dict[str, Any], volume: int) -> list[str]:
    """Add the susceptibilities, and mark what the returned warnings put in doubt."""
    warnings = topology_warnings(ensemble, observables)
    for time in ensemble.flow_times:
        if square := observables.get(f"charge_squared_t{time}"):
            for entry in (square, observables[f"charge_t{time}"]) if warnings else ():
                entry["reliable"] = False
            scaled = {key: square[key] and square[key] / volume for key in ("value", "error")}
            observables[f"topological_susceptibility_t{time}"] = square | scaled
    return warnings


def _observables(
    ensemble: Ensemble, estimator: Estimator, lattice: LatticeSpec
) -> tuple[dict[str, Any], list[str]]:
    """Means and what follows from them, and the warnings about topology."""
    observables = {
        name: estimator.mean(name)
        for name in ensemble.observables
        if name != "chiral_condensate_squared" and ensemble.series(name)
    }
    frozen = _topological(ensemble, observables, lattice.volume)
    observables |= flow_scales(ensemble, estimator)
    observables |= effective_masses(ensemble, estimator, lattice.size[3])
    observables |= quark_masses(ensemble, estimator, lattice.size[3])
    volumes = dict.fromkeys(["plaquette", "polyakov_abs", "chiral_condensate"], lattice.volume)
    volumes["polyakov_abs"] //= lattice.size[3]
    for name, volume in volumes.items():
        observables |= estimator.fluctuations(name, volume)
    return observables, frozen


def summarize_ensemble(
    ensemble: Ensemble,
    lattice: LatticeSpec,
    use_jackknife: bool = False,
    bin_size: int | None = None,
) -> tuple[dict[str, Any], list[str]]:
    """One algorithm's part of the summary, and its warnings."""
    estimator = Estimator(ensemble, use_jackknife, bin_size)
    observables, frozen = _observables(ensemble, estimator, lattice)
    accepted, delta_h = ensemble.series("accepted"), ensemble.series("delta_h")
    acceptance = gamma_method(list(accepted.values()))
    if acceptance.value == 0:  # The chain shows one field, and nothing of the ensemble's spread.
        observables = {name: entry | {"error": None} for name, entry in observables.items()}
    factors = [np.exp(-np.maximum(series, -300.0)) for series in delta_h.values()]
    non_finite = sum(int(np.isinf(series).sum()) for series in delta_h.values())
    summary = {
        "trajectories": ensemble.trajectories,
        "streams": len(ensemble.streams),
        "acceptance": acceptance.value,
        "acceptance_error": acceptance.error,
        "exp_minus_delta_h": estimator.unweighted_mean("exp_minus_delta_h", factors),
        "non_finite": non_finite,
        "iterations": float(np.concatenate(list(ensemble.series("iterations").values())).mean()),
        "seconds": ensemble.seconds,
        "observables": observables,
    }
    if ensemble.bias:
        summary["round_trips"] = count_round_trips(ensemble)
    if weights := ensemble.weights("trajectory"):
        summary["effective_samples"] = kish(weights)
    if swaps := ensemble.series("swapped"):
        summary["swap_rate"] = float(np.concatenate(list(swaps.values())).mean())
    warnings = (
        ensemble.warnings + frozen + stuck_warnings({k: np.cumsum(v) for k, v in accepted.items()})
    )
    if non_finite:
        warnings.append(f"{non_finite:,} trajectories were rejected for a non-finite energy")
    return summary, warnings + estimator.warnings


def _difference(first: dict[str, Any], second: dict[str, Any]) -> float | None:
    if not (first["error"] and second["error"]):
        return None
    return (first["value"] - second["value"]) / math.hypot(first["error"], second["error"])


def summarize(
    ensembles: Mapping[str, Ensemble],
    lattice: LatticeSpec,
    use_jackknife: bool = False,
    bin_size: int | None = None,
) -> dict[str, Any]:
    summaries, warnings, differences = {}, [], {}
    for algorithm, ensemble in ensembles.items():
        summaries[algorithm], found = summarize_ensemble(ensemble, lattice, use_jackknife, bin_size)
        warnings += [f"{algorithm}: {warning}" for warning in found]
    for first, second in combinations(sorted(summaries, reverse=True), 2):
        ours, theirs = (summaries[name]["observables"] for name in (first, second))
        found_sigmas = {
            name: _difference(ours[name], theirs[name]) for name in ours if name in theirs
        }
        if (first, second) == ("slhmc", "hmc"):
            differences = found_sigmas
        warnings += [
            f"{first.upper()} and {second.upper()} differ by {abs(sigmas):.1f} sigma in {name}"
            for name, sigmas in found_sigmas.items()
            # What is marked as unreliable has a warning of its own.
            if sigmas and abs(sigmas) > _DIFFERENT and "reliable" not in ours[name] | theirs[name]
        ]
    return _document(summaries, use_jackknife, differences, warnings)


def summarize_fields(
    ensemble: Ensemble, lattice: LatticeSpec, use_jackknife: bool, bin_size: int | None
) -> dict[str, Any]:
    """Of measurements on stored fields, where nothing is known of the chain."""
    estimator = Estimator(ensemble, use_jackknife, bin_size)
    observables, frozen = _observables(ensemble, estimator, lattice)
    summary = {
        "trajectories": ensemble.trajectories,
        "streams": len(ensemble.streams),
        "observables": observables,
    }
    advice = "produce more trajectories", "measure more fields"
    warnings = [warning.replace(*advice) for warning in frozen + estimator.warnings]
    return _document({FIELDS: summary}, use_jackknife, {}, warnings)


def _document(
    summaries: dict[str, Any], use_jackknife: bool, differences: dict[str, Any], warnings: list[str]
) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "method": "jackknife" if use_jackknife else "gamma",
        "ensembles": summaries,
        "difference_sigma": differences,
        "warnings": warnings,
    }
