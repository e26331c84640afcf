"""Fits of a correlator to the states that make it up, over all sensible ranges of time.

A state of energy E adds A [exp(−E t) + s(t) exp(−E (T − t))], where s is the sign of the mirror
image. The partner in a staggered correlator has the further factor (−1)^t.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from .fitting import Candidate, Curves, Data, Fit, most_points
from .gamma import Series
from .jackknife import Bins
from .masses import cosh_mass

# In errors: a point with a signal, and a parameter that the data decide.
_SIGNAL, _DECIDED = 2.0, 2.0
# The share of a point's error that a state outside the model may reach.
_HARMLESS = 0.3
_HEAVIEST, _USUAL_GAP, _SMALLEST_ERROR = 50.0, 0.7, 1e-300

# From samples of the lowest energy, and of its amplitudes as [sample, correlator].
Result = Callable[[Series, Series], Series]


@dataclass(frozen=True)
class Shape:
    extent: int
    # The sign of C(T − t) / C(t) at even and at odd t, or 0 if there is no such symmetry.
    mirror: tuple[int, int] = (0, 0)
    # None stands for quarks that are not known.
    alternates: bool | None = False
    earliest: int = 1

    def curve(self, energy: Series, times: Series) -> Series:
        """Of one state, as [..., time]."""
        signs, rate = np.where(times % 2, *self.mirror[::-1]), -energy[..., None]
        return np.asarray(np.exp(rate * times) + signs * np.exp(rate * (self.extent - times)))


@dataclass(frozen=True)
class Signal:
    """`samples` is [sample, time], and has been folded where the shape has a mirror."""

    shape: Shape
    times: Series
    samples: Series

    def effective_masses(self) -> tuple[Series, Series]:
        """Times, and samples of the energy of the one state that falls as fast there."""
        step = 2 if self.shape.alternates else 1
        ratios = self.samples[:, :-step] / self.samples[:, step:]
        early, late = self.times[:-step], self.times[step:]
        middles, signs = (early + late) / 2, np.take(self.shape.mirror, early.astype(int) % 2)
        masses = cosh_mass(self.shape.extent / 2 - middles, ratios, late - early, signs)
        return middles, np.where(masses < _HEAVIEST, masses, np.nan)


def usable_times(signal: Signal, bins: Bins) -> list[int]:
    """From the earliest to the first that has no signal, which is kept so as not to favour luck."""
    values, errors, times = signal.samples[0], bins.errors(signal.samples), signal.times
    is_lost = ~(np.abs(values) > _SIGNAL * errors) & (times >= signal.shape.earliest)
    if signal.shape.alternates is not False:  # The two states may cancel on one slice.
        is_lost &= np.append(is_lost[1:], True)
    is_kept = (
        (times <= times[is_lost].min(initial=np.inf))
        & (errors > 0)
        & (times >= signal.shape.earliest)
    )
    return times[is_kept].astype(int).tolist()


def before_the_partner(whole: Series, errors: Series) -> int:
    """The last time of a nucleon's correlator to which its partner from the far side adds nothing.

    The partner is heavier, so on its way from T − t to t it falls faster than the nucleon does.
    """
    sizes, extent = np.abs(whole), len(whole)
    for time in range(2, extent // 2):
        fall = min(sizes[time] / sizes[time - 1], 1.0)
        if sizes[extent - time] * fall ** (extent - 2 * time) > _HARMLESS * errors[time]:
            return time - 1
    return extent // 2 - 1


def _curves(shapes: Sequence[Shape], times: Series, states: int, parameters: Series) -> Series:
    """The parameters are the lowest energy, any gap above it, and any partner's energy.

    Correlators that are fitted together share them.
    """
    energies = np.abs(parameters)
    energies[..., 1:states] += energies[..., :1]
    curves = np.zeros(
        (*energies.shape[:-1], len(shapes), len(times), len(shapes), energies.shape[-1])
    )
    for k, shape in enumerate(shapes):
        curves[..., k, :, k, :] = shape.curve(energies, times).swapaxes(-1, -2)
    curves[..., states:] *= (1 - times % 2 * 2)[:, None, None]
    return curves.reshape(*energies.shape[:-1], len(shapes) * len(times), -1)


def _first_guess(values: Series) -> float:
    """From the fall over the range, in an even number of steps."""
    steps = max(1, (len(values) - 1) // 4 * 2 or len(values) - 1)
    return float(
        np.clip(np.nan_to_num(np.log(np.abs(values[0] / values[steps])) / steps), 0.05, 20)
    )


def _is_decided(fit: Fit, count: int) -> bool:
    """Or else noise has stood in for a state, or two states for each other.

    `count` is the number of states, of which only the lowest must be well known.
    """
    significance = np.abs(fit.parameters) / fit.rough_errors
    return bool(
        (significance[[0, count]] > [_DECIDED, 1]).all() and (significance[1:count] > 1).all()
    )


def _ranges(signals: Sequence[Signal], bins: Bins, span: Sequence[float] | None) -> list[list[int]]:
    if not span:
        usable = sorted(set.intersection(*(set(usable_times(signal, bins)) for signal in signals)))
        return [usable[k : k + most_points(bins) // len(signals)] for k in range(len(usable))]
    named = list(range(int(span[0]), int(span[1]) + 1))
    # The first must have them all. An axial correlator beside it vanishes at T/2.
    common = [time for time in named if all(time in signal.times for signal in signals)]
    return [common] * all(time in signals[0].times for time in named)


def _best_fit(data: Data, curves: Curves, guess: float, states: int, has_partner: bool) -> Fit:
    """A partner may be heavier or lighter, and one start does not find both."""
    own = [guess] if states == 1 else [0.9 * guess, _USUAL_GAP]
    starts = [[*own, guess + _USUAL_GAP / 2], [*own, guess / 2]] if has_partner else [own]
    fits = [Fit(data, curves, start) for start in starts]
    if data.is_correlated and all(fit.chi2 > fit.dof for fit in fits):
        # Strong correlations make the minimum narrow, and a fit without them leads near it.
        plain = Data(data.bins, data.samples, correlates=False)
        nearer = (Fit(plain, curves, start).parameters[: len(start)] for start in starts)
        fits += [Fit(data, curves, start.tolist()) for start in nearer]
    return min(fits, key=lambda fit: fit.chi2)


def _of_lowest(result: Result, count: int, parameters: Series) -> Series:
    return result(np.abs(parameters[:, 0]), parameters[:, count::count])


def candidates(
    signals: Sequence[Signal],
    bins: Bins,
    result: Result,
    states: int | None = None,
    span: Sequence[float] | None = None,
) -> Iterator[Candidate]:
    shapes, alternates = [signal.shape for signal in signals], signals[0].shape.alternates
    counts = [states] if states else [1] if span else [1, 2]
    partners = [False] if alternates is False else [True] if span and alternates else [False, True]
    for own in (own for own in _ranges(signals, bins, span) if len(own) > 1 and len(bins) > 2):
        times = np.array(own, float)
        samples = np.hstack([s.samples[:, np.searchsorted(s.times, times)] for s in signals])
        if not (bins.errors(samples) > _SMALLEST_ERROR).all():
            continue
        data, guess = Data(bins, samples), _first_guess(samples[0, : len(own)])
        for count, has_partner in product(counts, partners):
            energies = count + has_partner
            # Only a named range may do without a degree of freedom.
            if samples.shape[1] < energies * (1 + len(signals)) + (not span):
                continue
            fit = _best_fit(data, partial(_curves, shapes, times, count), guess, count, has_partner)
            if span or _is_decided(fit, energies):
                details = {"range": [own[0], own[-1]], "states": count, "partner": has_partner}
                yield Candidate(fit, partial(_of_lowest, result, energies), details)
