"""Fits as entries of a summary: their bins, their numbers, and what puts them in doubt."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..spec.spectrum_keys import FitSpec, covers
from . import states
from .correlators import Correlator
from .doubts import NAMES, Doubt, listed
from .ensemble import Ensemble
from .estimators import Estimator
from .fitting import Average, Candidate, average
from .gamma import Series
from .jackknife import Bins
from .states import Result, Signal
from .units import Number, places_of

# Bins of B leave out about τ/B of the variance, which is put back.
_BIN_IN_TAU, _FEWEST_BINS, _MOST_BINS = 10, 20, 200
# With fewer bins, even the correction for the covariance's noise is a guess.
_FEW_BINS = 10
_LOWEST_P = 0.01
# A correlator's τ_int is taken on so many slices.
_FIRST_TIMES = 4


def values_and_errors(samples: Series, bins: Bins) -> dict[str, list[float | None]]:
    """For JSON, which has no NaN."""
    errors = bins.errors(samples) if len(bins) > 1 else np.full(samples.shape[1], np.nan)
    found = {"value": samples[0], "error": errors}
    return {k: [x if math.isfinite(x) else None for x in own.tolist()] for k, own in found.items()}


def _slices(correlator: Correlator, times: Iterable[float]) -> list[list[Series]]:
    places = np.flatnonzero(np.isin(correlator.times, list(times)))
    return [[rows[:, k] for rows in correlator.rows] for k in places]


def _first_slices(correlator: Correlator) -> list[list[Series]]:
    later = correlator.times[correlator.times >= correlator.shape.earliest]
    return _slices(correlator, later[:_FIRST_TIMES] if len(later) else correlator.times)


class Fitter:
    """It fills `observables` and `correlators`, and adds to the estimator's doubts."""

    def __init__(self, ensemble: Ensemble, estimator: Estimator, settings: FitSpec) -> None:
        self.ensemble, self.settings, self.doubts = ensemble, settings, estimator.doubts
        self._estimator = estimator
        self.observables: dict[str, Any] = {}
        self.correlators: dict[str, Any] = {}
        self.numbers: dict[str, Number] = {}
        self._unfitted: dict[str, list[str]] = {}

    def bins(self, correlators: Sequence[Correlator]) -> Bins:
        """Common to them all, and as short as their autocorrelation allows."""
        column, lengths = correlators[0].column, list(map(len, correlators[0].rows))
        slices = (series for own in correlators for series in _first_slices(own))
        estimates = [self._estimator.estimate(column, series)[0] for series in slices]
        # Noise alone makes an estimate of τ exceed 1/2 by about its error.
        times = [own.tau_int - own.tau_error * (own.tau_int < 1) for own in estimates]
        tau, count = max(float(np.median(times)), 0.5), sum(lengths)
        excess = tau - 0.25 / tau
        size = min(math.ceil(_BIN_IN_TAU * excess), count // _FEWEST_BINS)
        size = max(1, size, count // _MOST_BINS)
        size = self._estimator.asked_bin(self.ensemble.interval(column)) or size
        lost = -excess / size * math.expm1(-size / tau)
        return Bins(lengths, size, 1 / math.sqrt(1 - min(lost, 0.5)))

    def signal(self, correlator: Correlator, bins: Bins) -> Signal:
        """What a fit may see of it."""
        own, extent = correlator.folded(), correlator.shape.extent
        times, samples = own.times, bins.means(own.rows, self.ensemble.weights(own.column))
        last = float(extent)
        if own.name.startswith("nucleon") and not any(own.shape.mirror):
            last = extent // 2 - 1
            if len(times) == extent and not self.settings.range_of(own.name):
                last = states.before_the_partner(samples[0], bins.errors(samples))
        return Signal(own.shape, times[times <= last], samples[:, times <= last])

    def describe(self, correlator: Correlator, bins: Bins, energy: str = "") -> None:
        """`energy` names the fit of its lowest state, if it is to have one."""
        name, times = correlator.name, correlator.times
        samples = bins.means(correlator.rows, self.ensemble.weights(correlator.column))
        entry = {"time": times.tolist(), **values_and_errors(samples, bins), **correlator.notes}
        parents = [f"{name}_t{time:.0f}" for time in times]
        if energy:
            times, masses = self.signal(correlator, bins).effective_masses()
            entry["effective_mass"] = {"time": times.tolist(), **values_and_errors(masses, bins)}
            entry["energy"] = energy
        self.correlators[name] = entry
        self.doubts.derive(name, parents + [energy] * (energy != name))

    def enter(self, name: str, found: Iterable[Candidate], column: str, why: str) -> Average | None:
        """`why` there may be no fit."""
        if not (mean := average(list(found))):
            self._unfitted.setdefault(why, []).append(name)
            return None
        fit, bins = mean.best.fit, mean.best.fit.data.bins
        details = mean.best.details | {"chi2": fit.chi2, "dof": fit.dof, "p_value": fit.p_value}
        details |= {"weight": mean.weight_of_best, "spread": mean.spread}
        details |= {"bins": len(bins), "inflation": fit.inflation}
        size, places = bins.size * self.ensemble.interval(column), places_of(self.ensemble, column)
        self.observables[name] = {"value": mean.value, "error": mean.error}
        self.observables[name] |= {"bin_size": size, "fit": details}
        self.numbers[name] = Number(mean.value, mean.error, places[bins.starts], mean.deviations)
        if not fit.data.is_correlated or len(bins) < _FEW_BINS:
            text = (
                f"{len(bins)} bins give no good covariance for {NAMES}, so chi^2 says little; "
                "measure more, or fit fewer points than half the bins"
            )
            self.doubts.on([name], Doubt("poor_covariance", text, -len(bins)))
        if fit.data.is_correlated and (chance := fit.p_value or 0.0) < _LOWEST_P:
            text = (
                f"the best fit for {NAMES} is bad or untested, with chi^2/dof = {fit.chi2:.1f}/"
                f"{fit.dof}; more smearing, a longer lattice or another range may help"
            )
            self.doubts.on([name], Doubt("bad_fit", text, -chance))
        return mean

    def candidates(
        self, correlators: Sequence[Correlator], bins: Bins, result: Result = lambda e, _: e
    ) -> list[Candidate]:
        """They share their energies, and the first gives its name to a range."""
        signals = [self.signal(own, bins) for own in correlators]
        span = self.settings.range_of(correlators[0].name)
        return list(states.candidates(signals, bins, result, self.settings.states, span))

    def fit(
        self,
        name: str,
        correlators: Sequence[Correlator],
        bins: Bins,
        result: Result = lambda e, _: e,
    ) -> None:
        first, why = correlators[0], "too few time slices have a signal, or too few are measured"
        if self.settings.range_of(first.name):
            why = "its fit.ranges does not decide the states, or is beyond T/2 or what is measured"
        if not (
            mean := self.enter(name, self.candidates(correlators, bins, result), first.column, why)
        ):
            self._estimator.judge(first.name, first.column, _first_slices(first))
            return
        start, end = mean.best.details["range"]
        times = np.arange(start, end + 1)
        slices = _slices(first.folded(), times)
        self.observables[name] |= self._estimator.judge(name, first.column, slices)
        both = np.append(times, -times * any(first.shape.mirror) % first.shape.extent)
        self.doubts.derive(name, [f"{own.name}_t{time}" for own in correlators for time in both])

    def fit_energy(self, correlator: Correlator, bins: Bins, suffix: str = "_mass") -> None:
        self.describe(correlator, bins, correlator.name + suffix)
        self.fit(correlator.name + suffix, [correlator], bins)

    def remarks(self) -> list[str]:
        """Of what has no fit, and of ranges that nothing has used."""
        lines = [f"there is no fit for {listed(own)}: {why}" for why, own in self._unfitted.items()]
        names = [*self.correlators]
        names += ["r0", "string_tension"] * any(name.startswith("potential") for name in names)
        unused = [key for key in self.settings.ranges if not any(covers(key, n) for n in names)]
        return lines + [f"fit.ranges has {listed(unused)}, which is not measured"] * bool(unused)
