"""From an ensemble's correlators to masses, decay constants, the static potential and scales."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..observables.column_names import HADRON
from ..spec.spectrum_keys import FitSpec
from . import sommer, states
from .correlators import Correlator, GlueballBasis, glueballs, hadrons, potentials
from .doubts import NAMES, Doubt, listed
from .ensemble import Ensemble
from .estimators import Estimator
from .fitting import Average, Candidate, average
from .gamma import Series
from .jackknife import Bins
from .states import Signal

# Bins of B leave out about τ/B of the variance, which is put back.
_BIN_IN_TAU, _FEWEST_BINS, _MOST_BINS = 10, 20, 200
# With fewer bins, even the correction for the covariance's noise is a guess.
_FEW_BINS = 10
_LOWEST_P = 0.01
# A place in an ensemble is its stream times this, plus its trajectory.
_STREAM_LENGTH = 2.0**40
_FIRST_TIMES = 4
UNITS = {"r0": "r0", "sqrt_t0": "t0"}


@dataclass(frozen=True)
class _Number:
    """With what each stretch of the chains adds to its error. They begin at `places`."""

    value: float
    error: float
    places: Series
    deviations: Series

    def covariance(self, other: "_Number") -> float:
        coarse = min(self.places, other.places, key=len)
        first, second = (
            np.bincount(
                np.searchsorted(coarse[1:], own.places, "right"), own.deviations, len(coarse)
            )
            for own in (self, other)
        )
        sizes = [np.linalg.norm(x) for x in (self.deviations, other.deviations, first, second)]
        return float(first @ second * sizes[0] * sizes[1] / (sizes[2] * sizes[3]))


def _plain(values: Series) -> list[float | None]:
    return [x if math.isfinite(x) else None for x in values.tolist()]


def _arrays(times: Series, samples: Series, bins: Bins) -> dict[str, Any]:
    errors = bins.errors(samples) if len(bins) > 1 else np.full(len(times), np.nan)
    return {"time": times.tolist(), "value": _plain(samples[0]), "error": _plain(errors)}


class Spectrum:
    """`observables` and `correlators` are for the summary, whose doubts it adds to."""

    def __init__(
        self, ensemble: Ensemble, estimator: Estimator, extent: int, settings: FitSpec
    ) -> None:
        self._ensemble, self._estimator, self._settings = ensemble, estimator, settings
        self._bin_size, self._doubts = estimator.bin_size, estimator.doubts
        self.observables: dict[str, Any] = {}
        self.correlators: dict[str, Any] = {}
        self._numbers: dict[str, _Number] = {}
        self._unfitted: dict[str, list[str]] = {}
        with np.errstate(all="ignore"):
            self._hadrons({own.name: own for own in hadrons(ensemble, extent)})
            self._potential(list(potentials(ensemble, extent)))
            for basis, best in glueballs(ensemble, extent):
                self._glueball(basis, best)
        for why, names in self._unfitted.items():
            self._doubts.remarks.append(f"there is no fit for {listed(names)}: {why}")
        fitted = [
            *self.correlators,
            *["r0", "string_tension"] * any("potential" in n for n in self.correlators),
        ]
        if unused := [
            key for key in settings.ranges if not any(f"{n}_".startswith(f"{key}_") for n in fitted)
        ]:
            self._doubts.remarks.append(f"fit.ranges has {listed(unused)}, which is not measured")

    def _bins(self, correlators: Sequence[Correlator]) -> Bins:
        """Common to them all, and as short as their autocorrelation allows."""
        column, lengths = correlators[0].column, list(map(len, correlators[0].rows))
        estimates = [
            self._estimator.estimate(column, [rows[:, k] for rows in own.rows])[0]
            for own in correlators
            for k in np.flatnonzero(own.times >= own.shape.earliest)[:_FIRST_TIMES]
        ]
        # Noise alone makes an estimate of τ exceed 1/2 by about its error.
        tau = float(
            np.median([e.tau_int - e.tau_error * (e.tau_int < 1) for e in estimates] or [0])
        )
        excess, count = max(tau - 0.25 / max(tau, 0.5), 0.0), sum(lengths)
        size = max(
            1, min(math.ceil(_BIN_IN_TAU * excess), count // _FEWEST_BINS), count // _MOST_BINS
        )
        size = (
            math.ceil(self._bin_size / self._ensemble.interval(column)) if self._bin_size else size
        )
        lost = -excess / size * math.expm1(-size / max(tau, 0.5))
        return Bins(lengths, size, 1 / math.sqrt(1 - min(lost, 0.5)))

    def _signal(self, correlator: Correlator, bins: Bins) -> Signal:
        """What a fit may see of it."""
        weights, folded = self._ensemble.weights(correlator.column), correlator.folded()
        signal = Signal(folded.shape, folded.times, bins.means(folded.rows, weights))
        if correlator.name.startswith("nucleon") and not any(folded.shape.mirror):
            is_kept = 2 * signal.times < folded.shape.extent
            if len(signal.times) == folded.shape.extent:
                last = states.before_the_partner(signal.samples[0], bins.errors(signal.samples))
                named = self._settings.range_of(correlator.name)
                is_kept &= signal.times <= (named[1] if named else last)
            signal = replace(
                signal, times=signal.times[is_kept], samples=signal.samples[:, is_kept]
            )
        return signal

    def _describe(self, correlator: Correlator, bins: Bins, name: str) -> None:
        """`name` is that of its energy."""
        signal = self._signal(correlator, bins)
        samples = bins.means(correlator.rows, self._ensemble.weights(correlator.column))
        times, masses = signal.effective_masses()
        self._doubts.derive(
            correlator.name, [name, *(f"{correlator.name}_t{t:.0f}" for t in correlator.times)]
        )
        self.correlators[correlator.name] = _arrays(correlator.times, samples, bins) | {
            "effective_mass": _arrays(times, masses, bins),
            "energy": name,
            **correlator.notes,
        }

    def _places(self, column: str) -> Series:
        streams = self._ensemble.streams
        rows = (
            k * _STREAM_LENGTH + streams[k]["trajectory"][~np.isnan(streams[k][column])]
            for k in self._ensemble.series(column)
        )
        return np.concatenate(list(rows))

    def _enter(
        self, name: str, candidates: Iterable[Candidate], column: str, why: str
    ) -> Average | None:
        """`why` there may be no fit."""
        if not (found := average(list(candidates))):
            self._unfitted.setdefault(why, []).append(name)
            return None
        fit, bins = found.best.fit, found.best.fit.data.bins
        details = {
            "chi2": fit.chi2,
            "dof": fit.dof,
            "p_value": fit.p_value,
            "weight": found.weight_of_best,
        }
        details |= {"spread": found.spread, "bins": len(bins), "inflation": fit.inflation}
        size = bins.size * self._ensemble.interval(column)
        entry = {"value": found.value, "error": found.error, "bin_size": size}
        self.observables[name] = entry | {"fit": found.best.details | details}
        self._numbers[name] = _Number(
            found.value, found.error, self._places(column)[bins.starts], found.deviations
        )
        if not fit.data.is_correlated or len(bins) < _FEW_BINS:
            text = (
                f"{len(bins)} bins give no good covariance for {NAMES}, so chi^2 says little; "
                "measure more, or fit fewer points than half the bins"
            )
            self._doubts.on([name], Doubt("poor_covariance", text, -len(bins)))
        if fit.data.is_correlated and (p := fit.p_value or 0.0) < _LOWEST_P:
            text = (
                f"the best fit for {NAMES} is bad or untested, with chi^2/dof = {fit.chi2:.1f}/"
                f"{fit.dof}; more smearing, a longer lattice or another range may help"
            )
            self._doubts.on([name], Doubt("bad_fit", text, -p))
        return found

    def _fit(
        self,
        name: str,
        correlators: Sequence[Correlator],
        bins: Bins,
        result: Callable[[Series, Series], Series] = lambda energy, amplitudes: energy,
    ) -> None:
        """They share their energies, and the first gives its name to a range."""
        first, span = correlators[0], self._settings.range_of(correlators[0].name)
        signals = [self._signal(own, bins) for own in correlators]
        found = states.candidates(signals, bins, result, self._settings.states, span)
        why = "too few time slices have a signal, or there are too few measurements"
        if span and not all(
            {*range(int(span[0]), int(span[1]) + 1)} <= {*s.times.tolist()} for s in signals
        ):
            found, why = (
                iter(()),
                "fit.ranges has times that cannot be fitted, such as those beyond T/2",
            )
        if not (fitted := self._enter(name, found if len(bins) > 2 else (), first.column, why)):
            return
        start, end = fitted.best.details["range"]
        times, folded = range(start, end + 1), first.folded()
        slices = (
            [rows[:, k] for rows in folded.rows]
            for k in np.flatnonzero(np.isin(folded.times, times))
        )
        self.observables[name] |= self._estimator.judge(name, first.column, slices)
        columns = (
            f"{own.name}_t{t % own.shape.extent}"
            for own in correlators
            for time in times
            for t in (time, -time)
        )
        self._doubts.derive(name, list(columns))

    def _energy(self, correlator: Correlator, bins: Bins, suffix: str = "_mass") -> None:
        self._describe(correlator, bins, correlator.name + suffix)
        self._fit(correlator.name + suffix, [correlator], bins)

    def _hadrons(self, found: dict[str, Correlator]) -> None:
        for name, own in found.items():
            bins = self._bins([own])
            if name.startswith(("axial", "midpoint")) and not name.startswith("axial_pion"):
                samples = bins.means(own.rows, self._ensemble.weights(own.column))
                self.correlators[name] = _arrays(own.times, samples, bins)
                self._doubts.derive(name, [f"{name}_t{t:.0f}" for t in own.times])
                continue
            is_moving = name[-5:-3] == "_p" and name[-3:].isdecimal()
            self._energy(own, bins, "_energy" if is_moving else "_mass")
            parts = HADRON.fullmatch(f"{name}_t0")
            if parts and parts["channel"] == "pion" and not (is_moving or parts["sink"]):
                self._decay_constant(own, found, parts["species"], bins)

    def _decay_constant(
        self, pion: Correlator, found: dict[str, Correlator], species: str, bins: Bins
    ) -> None:
        """The source's overlap comes from the correlator that has the source at both ends."""
        quarks, alike = (
            self._ensemble.quarks,
            found.get(pion.name + "_smeared" * ("gaussian" in pion.name)),
        )
        current, factor = found.get(pion.name.replace("pion", "axial")), None
        if quarks and quarks.is_staggered:
            numbers = [int(k) for k in species.split("_")[1:]] or [1]
            current, factor = pion, sum(quarks.masses[k - 1] for k in (numbers[0], numbers[-1])) / 2
        if not (alike and current and f"{pion.name}_mass" in self.observables):
            return
        if list(map(len, alike.rows)) == list(map(len, current.rows)):
            both = [alike] if current is alike else [alike, current]
            self._fit(f"{pion.name}_decay_constant", both, bins, partial(_decay, factor))

    def _potential(self, found: Sequence[Correlator]) -> None:
        if not found:
            return
        bins, column = self._bins(found), found[0].column
        for own in found:
            self._energy(own, bins, "")
        vectors = {
            own.name: tuple(map(int, own.name.partition("_")[2].split("x"))) for own in found
        }
        for name in (
            known := sorted(
                vectors.keys() & self.observables.keys(), key=lambda n: (math.hypot(*vectors[n]), n)
            )
        ):
            self.observables[name]["distance"] = math.hypot(*vectors[name])
        if not known:
            return
        numbers = [self._numbers[name] for name in known]
        # The spread of the fits in time is carried along, as if it were noise of the same pattern.
        deviations = np.array(
            [own.deviations * own.error / np.linalg.norm(own.deviations) for own in numbers]
        ).T
        samples = bins.samples(np.array([own.value for own in numbers]), deviations)
        reasons = {
            "r0": "it needs V(r) at four or more distances around it",
            "string_tension": "it needs V(r) at four or more distances",
        }
        for key, why in reasons.items():
            name = key if key == "r0" else "sqrt_string_tension"
            fits = sommer.candidates(
                key, [vectors[n] for n in known], samples, bins, self._settings.range_of(key)
            )
            if fitted := self._enter(name, fits, column, why):
                start, end = fitted.best.details["range"]
                used = [
                    n for n in known if start <= round(self.observables[n]["distance"], 2) <= end
                ]
                slowest = max(
                    (self.observables[n] for n in used), key=lambda entry: entry["tau_int"]
                )
                self.observables[name] |= {
                    k: v for k, v in slowest.items() if k.startswith(("tau", "every"))
                }
                self._doubts.derive(name, used)
        if root := self.observables.get("sqrt_string_tension"):
            self.observables["string_tension"] = root | {
                "value": root["value"] ** 2,
                "error": 2 * root["value"] * root["error"],
            }
            del self.observables["string_tension"]["fit"]
            self._doubts.derive("string_tension", ["sqrt_string_tension"])

    def _glueball(self, basis: GlueballBasis, best: Correlator) -> None:
        bins = self._bins([best])
        self._energy(best, bins)

        def first_mass(operators: Sequence[str]) -> Series:
            own = basis.best(operators, longest=1)
            return (
                self._signal(own, bins).effective_masses()[1][:, 0]
                if own
                else np.full(1 + len(bins), np.nan)
            )

        loops = [name for name in basis.operators if not name.startswith("term")]
        masses = {name: first_mass([name]) for name in basis.operators}
        masses["all"] = first_mass(basis.operators)
        if loops != basis.operators:
            masses["loops"] = first_mass(loops)
            masses["gain"] = masses["loops"] - masses["all"]
        found = _arrays(np.zeros(0), np.column_stack(list(masses.values())), bins)
        self.correlators[best.name]["first_masses"] = {
            name: {"value": value, "error": error}
            for name, value, error in zip(masses, found["value"], found["error"], strict=True)
        }

    def in_units(self, scales: dict[str, Any]) -> dict[str, Any]:
        """Each fitted number of the dimension of a mass, times r0 and times √t0."""
        units = {"r0": self._numbers["r0"]} if "r0" in self._numbers else {}
        if (t0 := scales.get("t0")) and t0["error"]:
            column, seen = self._estimator.fluctuations_of["t0"]
            root, rows = math.sqrt(t0["value"]), np.concatenate(seen)
            deviations = (rows - rows.mean()) * (
                t0["error"] / (2 * root) / np.linalg.norm(rows - rows.mean())
            )
            units["sqrt_t0"] = _Number(
                root, t0["error"] / (2 * root), self._places(column), deviations
            )
        found = {}
        for name, own in self._numbers.items():
            for unit, scale in units.items() if name != "r0" and "potential" not in name else ():
                variance = (own.error * scale.value) ** 2 + (scale.error * own.value) ** 2
                variance += 2 * own.value * scale.value * own.covariance(scale)
                entry = {k: v for k, v in self.observables[name].items() if k != "fit"}
                entry |= {"value": own.value * scale.value, "error": math.sqrt(max(variance, 0))}
                found[f"{name}_times_{unit}"] = entry
                self._doubts.derive(f"{name}_times_{unit}", [name, UNITS[unit]])
        return found


def _decay(quark_mass: float | None, energy: Series, amplitudes: Series) -> Series:
    """With ⟨0|A_t|π⟩ = f m. Staggered quarks have 2 m_q P = ∂A in its place, and four tastes."""
    from_axial = np.abs(amplitudes[:, -1]) * np.sqrt(2 / (energy * amplitudes[:, 0]))
    return np.asarray(from_axial if quark_mass is None else from_axial * quark_mass / energy)
