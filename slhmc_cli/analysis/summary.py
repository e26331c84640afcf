"""The results of a run, as the dictionary that `analyze --format json` prints."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..spec.schema import LatticeSpec
from .diagnostics import stuck_warnings, warnings_for
from .ensemble import Ensemble
from .gamma import Estimate, Series, gamma_method
from .jackknife import automatic_bin_size, jackknife

FORMAT = 1
_DIFFERENT = 4.0


def _entry(estimate: Estimate, interval: int) -> dict[str, Any]:
    times = {"tau_int": estimate.tau_int * interval, "tau_int_error": estimate.tau_error * interval}
    if interval > 1:
        # Measurements cannot show a time shorter than the interval between them.
        is_bound = estimate.tau_int - 2 * estimate.tau_error < 1
        times |= {"every": interval, "tau_int_is_upper_bound": is_bound}
    return {"value": estimate.value, "error": estimate.error, **times}


def _susceptibility(volume: int, m1: Series, m2: Series, *higher: Series) -> Series:
    return volume * (m2 - m1**2)


def _binder(m1: Series, m2: Series, m3: Series, m4: Series) -> Series:
    return (m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4) / (m2 - m1**2) ** 2


class _Estimator:
    def __init__(self, ensemble: Ensemble, use_jackknife: bool, bin_size: int | None) -> None:
        self._ensemble, self._use_jackknife, self._bin_size = ensemble, use_jackknife, bin_size
        self.warnings: list[str] = []

    def mean(self, name: str, series: Mapping[int, Series], interval: int = 1) -> dict[str, Any]:
        streams = list(series.values())
        estimate = gamma_method(streams)
        if estimate.error != 0 and name != "exp_minus_delta_h":
            self.warnings += warnings_for(name, series, estimate.tau_int, interval)
        if self._use_jackknife and estimate.error:
            return self._binned(name, streams, estimate, interval, lambda mean: mean)
        return _entry(estimate, interval)

    def _binned(
        self,
        name: str,
        streams: list[Series],
        estimate: Estimate,
        interval: int,
        function: Callable[..., Series],
    ) -> dict[str, Any]:
        size = automatic_bin_size(streams, estimate.tau_int)
        if self._bin_size:
            size = math.ceil(self._bin_size / interval)
            if size < 4 * estimate.tau_int - 2:
                self.warnings.append(
                    f"bins of {self._bin_size} are short beside tau_int "
                    f"{estimate.tau_int * interval:.3g} of {name}, so its error is too small"
                )
        value, error = jackknife(streams, size, function)
        return _entry(replace(estimate, value=value, error=error), interval) | {
            "bin_size": size * interval
        }

    def fluctuations(self, name: str, volume: int) -> dict[str, Any]:
        """V ⟨δO²⟩ and ⟨δO⁴⟩ / ⟨δO²⟩², always by jackknife."""
        streams, interval = (
            list(self._ensemble.series(name).values()),
            self._ensemble.interval(name),
        )
        if not streams or not (estimate := gamma_method(streams)).error:
            return {}
        # Powers of O itself would cancel to nothing in a fourth central moment.
        shifted = [series - estimate.value for series in streams]
        powers = [series[:, None] ** np.arange(1, 5) for series in shifted]
        functions: dict[str, Callable[..., Series]] = {
            "susceptibility": partial(_susceptibility, volume),
            "binder": _binder,
        }
        if name == "chiral_condensate":
            # The square of a noisy estimate is biased; products of different vectors are not.
            squares = self._ensemble.series(f"{name}_squared").values()
            if not squares:
                return {}
            powers = [
                np.column_stack(
                    [deviation, square - 2 * estimate.value * series + estimate.value**2]
                )
                for deviation, series, square in zip(shifted, streams, squares, strict=True)
            ]
            del functions["binder"]
        return {
            f"{name}_{kind}": self._binned(f"{name}_{kind}", powers, estimate, interval, function)
            for kind, function in functions.items()
        }


def _summarize(
    ensemble: Ensemble, lattice: LatticeSpec, use_jackknife: bool, bin_size: int | None
) -> tuple[dict[str, Any], list[str]]:
    estimator = _Estimator(ensemble, use_jackknife, bin_size)
    observables = {
        name: estimator.mean(name, series, ensemble.interval(name))
        for name in ensemble.observables
        if name != "chiral_condensate_squared" and (series := ensemble.series(name))
    }
    volumes = dict.fromkeys(["plaquette", "polyakov_abs", "chiral_condensate"], lattice.volume)
    volumes["polyakov_abs"] //= lattice.size[3]
    for name, volume in volumes.items():
        observables |= estimator.fluctuations(name, volume)
    accepted, delta_h = ensemble.series("accepted"), ensemble.series("delta_h")
    acceptance = gamma_method(list(accepted.values()))
    if acceptance.value == 0:  # The chain shows one field, and nothing of the ensemble's spread.
        observables = {name: entry | {"error": None} for name, entry in observables.items()}
    weights = {index: np.exp(-np.maximum(series, -300.0)) for index, series in delta_h.items()}
    non_finite = sum(int(np.isinf(series).sum()) for series in delta_h.values())
    summary = {
        "trajectories": ensemble.trajectories,
        "streams": len(ensemble.streams),
        "acceptance": acceptance.value,
        "acceptance_error": acceptance.error,
        "exp_minus_delta_h": estimator.mean("exp_minus_delta_h", weights),
        "non_finite": non_finite,
        "iterations": float(np.concatenate(list(ensemble.series("iterations").values())).mean()),
        "seconds": ensemble.seconds,
        "observables": observables,
    }
    warnings = ensemble.warnings + stuck_warnings({k: np.cumsum(v) for k, v in accepted.items()})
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
        summaries[algorithm], found = _summarize(ensemble, lattice, use_jackknife, bin_size)
        warnings += [f"{algorithm}: {warning}" for warning in found]
    if {"slhmc", "hmc"} <= summaries.keys():
        learned, plain = (summaries[name]["observables"] for name in ("slhmc", "hmc"))
        differences = {
            name: _difference(learned[name], plain[name]) for name in learned if name in plain
        }
        warnings += [
            f"SLHMC and HMC differ by {abs(sigmas):.1f} sigma in {name}"
            for name, sigmas in differences.items()
            if sigmas and abs(sigmas) > _DIFFERENT
        ]
    return {
        "format": FORMAT,
        "method": "jackknife" if use_jackknife else "gamma",
        "ensembles": summaries,
        "difference_sigma": differences,
        "warnings": warnings,
    }
