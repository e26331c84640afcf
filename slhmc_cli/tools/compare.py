"""`slhmc compare`: tune HMC and SLHMC by one procedure, then measure what each delivers.

Tuning maximises accepted trajectories a second at the run's trajectory length, trying every
candidate on the same fields and random numbers. The verdict comes from fresh chains.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..analysis.gamma import gamma_method
from ..assembly.model import Model
from ..assembly.samplers import hybrid_monte_carlo
from ..assembly.theory import Theory
from ..backend.compiler.native import work_clock
from ..backend.groups.group import Field
from ..errors import RunError
from ..execution.context import Context
from ..observables.gluonic import GaugeObservables
from ..sampling.hmc import HybridMonteCarlo
from ..spec.memory import link_field_bytes
from ..spec.schema import EffectiveSpec, MdSpec
from ..workflow.chain import saved_links
from ..workflow.run import Run
from ..workflow.seeds import make_generator
from .verify import reversibility_error, reversibility_limit

_STEPS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 25, 32, 40, 50, 64, 80, 100, 128, 160, 200, 256, 400)
_MOST_FIELDS, _FIELD_BYTES = 25, 256 * 2**20
_FEWEST_ACCEPTED = 30
_TURN, _YARDSTICK_FORCES = 20, 8
TUNED_KEYS = ("integrator", "steps", "gauge_substeps", "tolerance", "rational_order")


class _Tuner:
    def __init__(
        self,
        theory: Theory,
        model: Model | None,
        fields: list[Field],
        trials: int,
    ) -> None:
        self._theory, self._model, self._fields = theory, model, fields
        self._trials = trials
        self._tried: dict[MdSpec, tuple[float, float]] = {}
        self.best = theory.spec.md_for("slhmc" if model else "hmc")
        self._best_rate, self._ceiling = 0.0, 1.0

    @property
    def can_accept(self) -> bool:
        return self._best_rate > 0 and self._tried[self.best][0] > 0.005

    def sampler(self, md: MdSpec) -> HybridMonteCarlo:
        return hybrid_monte_carlo(self._theory, md, self._model)

    def _yardstick(self) -> float:
        """The seconds that a fixed piece of work takes now: a shared machine's speed drifts."""
        gradient, started = self._theory.lattice.scratch("force"), work_clock()
        for _ in range(_YARDSTICK_FORCES):
            self._theory.gauge.gradient(self._fields[0], gradient)
        return work_clock() - started

    def _try(self, md: MdSpec) -> tuple[float, float]:
        """Acceptance, and time in yardsticks. A candidate that cannot win is dropped early."""
        if md in self._tried:
            return self._tried[md]
        sampler, chances, times = self.sampler(md), [], []
        for trial in range(self._trials):
            generator = make_generator(self._theory.spec, "tools", "slhmc", trial)
            started = work_clock()
            try:
                chances.append(
                    sampler.propose(self._fields[trial % len(self._fields)], generator).probability
                )
            except RunError:  # A step so coarse that a solve fails is just a bad candidate.
                chances.append(0.0)
            times.append((work_clock() - started) / self._yardstick())
            hopeful = min(1.0, sum(chances) / len(chances) + 0.8 / len(chances) ** 0.5)
            if trial >= 4 and (hopeful / min(times) < self._best_rate or max(chances) < 1e-4):
                break
        result = self._tried[md] = float(np.mean(chances)), float(np.median(times))
        is_better = len(chances) == self._trials and result[0] / result[1] > self._best_rate
        if is_better and self._is_reversible(sampler, md):
            self.best, self._best_rate = md, result[0] / result[1]
        return result

    def _is_reversible(self, sampler: HybridMonteCarlo, md: MdSpec) -> bool:
        """A loose force is exact only as long as rounding does not spoil reversibility."""
        generator = make_generator(self._theory.spec, "tools", stream=4)
        for links in self._fields[:3]:
            sampler.target.refresh(links, generator)
            if not reversibility_error(sampler.integrator, links, generator) < reversibility_limit(
                md.tolerance
            ):
                return False
        return True

    def _scan_steps(self, md: MdSpec) -> None:
        most = max(16, 2 * self._theory.spec.md.steps)
        for steps in (steps for steps in _STEPS if steps <= most):
            acceptance, time = self._try(replace(md, steps=steps))
            if acceptance > 0.95 or self._ceiling / time < self._best_rate:
                break

    def _cheaper_forces(self) -> Iterator[MdSpec]:
        if fermion := self._theory.spec.fermion:
            for tolerance in (1e-6, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2):
                yield replace(self.best, tolerance=tolerance)
            fixed = self._model and self._model.spec.rational_order
            if fermion.is_rooted and not fixed:
                for order in (8, 6, 4, 3, 2, 1):
                    yield replace(self.best, rational_order=order)

    def tune(self) -> MdSpec:
        fermion = self._theory.spec.fermion
        # No step size lifts SLHMC above the acceptance of its exact dynamics.
        finest = replace(self.best, integrator="omelyan", steps=max(20, self.best.steps))
        self._try(self.best)
        self._ceiling = min(1.0, self._try(finest)[0] + 0.1) if self._model else 1.0
        if self._model and not self.can_accept:
            return self.best
        for _ in range(2):
            for md in self._cheaper_forces():
                self._try(md)
            for integrator in ("omelyan", "leapfrog", "omelyan4"):
                for substeps in (1, 2, 3, 5) if fermion else (1,):
                    self._scan_steps(
                        replace(self.best, integrator=integrator, gauge_substeps=substeps)
                    )
            if fermion and not self._model:
                for factor in (2, 4, 8):
                    for substeps in (1, 2):
                        heavier = (round(factor * min(fermion.mass), 6),)
                        split = replace(self.best, hasenbusch=heavier, hasenbusch_substeps=substeps)
                        self._scan_steps(split)
                        self._scan_steps(replace(split, gauge_substeps=1))
        return self.best


def _with_error(value: float, error: float | None) -> dict[str, float | None]:
    return {"value": value, "error": error}


class _Contender:
    """A fresh chain with tuned settings, and its rows of measurements."""

    def __init__(
        self, sampler: HybridMonteCarlo, effective: EffectiveSpec | None, start: Field, count: int
    ) -> None:
        self.sampler, self.effective, self.count = sampler, effective, count
        self.links = sampler.lattice.copy_links(start)
        self.rows: list[tuple[bool, int, float, float]] = []


def _race(
    theory: Theory, model: Model, contenders: dict[str, _Contender], context: Context
) -> None:
    """The chains take short turns, so that a machine whose speed drifts favours none of them."""
    gauge, generators = GaugeObservables(theory.lattice), {}
    for name, chain in contenders.items():
        generators[name] = make_generator(theory.spec, "tools", stream=3)
        context.reporter.begin(name, chain.count, 0, 0)
    for done in range(0, max(chain.count for chain in contenders.values()), _TURN):
        for name, chain in contenders.items():
            if chain.effective:
                model.assign(chain.effective)
            for _ in range(min(_TURN, chain.count - done)):
                iterations, started = theory.iterations, work_clock()
                accepted = chain.sampler.advance(chain.links, generators[name]).accepted
                cost = theory.iterations - iterations, work_clock() - started
                chain.rows.append((accepted, *cost, gauge.plaquette(chain.links)))
                context.reporter.advance(name, 1, accepted)
    context.reporter.end()


def _summary(rows: list[tuple[bool, int, float, float]]) -> dict[str, Any]:
    acceptance, work, time, plaquette = (gamma_method([column]) for column in np.array(rows).T)
    accepted, time_error = acceptance.value / time.value, (time.error or 0) / time.value
    result = {
        "acceptance": _with_error(acceptance.value, acceptance.error),
        "iterations": _with_error(work.value, work.error),
        "seconds": _with_error(time.value, time.error),
        "accepted_per_second": _with_error(
            accepted, math.hypot((acceptance.error or 0) / time.value, accepted * time_error)
        ),
        "tau_int": None,
        "samples_per_second": None,
    }
    if acceptance.value * len(rows) >= _FEWEST_ACCEPTED:
        rate = 1 / (2 * plaquette.tau_int * time.value)
        relative = math.hypot(plaquette.tau_error / plaquette.tau_int, time_error)
        result["tau_int"] = _with_error(plaquette.tau_int, plaquette.tau_error)
        result["samples_per_second"] = _with_error(rate, rate * relative)
    return result


def _verdict(plain: Any, learned: Any) -> tuple[str | None, str]:
    if not (plain and learned):
        winner = "hmc" if plain else "slhmc" if learned else None
        if winner is None:
            return None, "No verdict: too few trajectories were accepted; raise --trajectories."
        return winner, f"{winner.upper()} wins: the other accepts almost nothing."
    ratio = learned["value"] / plain["value"]
    relative = math.hypot(*(rate["error"] / rate["value"] for rate in (plain, learned)))
    winner, factor = ("slhmc", ratio) if ratio > 1 else ("hmc", 1 / ratio)
    claim = f"{factor:.2f} +/- {factor * relative:.2f} times the independent samples a second"
    if abs(math.log(ratio)) < 2 * relative:
        return None, f"No clear winner: {winner.upper()} gives {claim}; raise --trajectories."
    return winner, f"{winner.upper()} wins, with {claim}."


def compare(run: Run, context: Context, trajectories: int, trials: int) -> dict[str, Any]:
    spec = run.spec
    assert spec.effective
    theory = Theory(spec, context, run.find_input)
    links = saved_links(run.directory.thermalize, theory.lattice)
    sampler, generator, fields = (
        hybrid_monte_carlo(theory, spec.md),
        make_generator(spec, "tools"),
        [],
    )
    for _ in range(
        max(1, min(trials, _MOST_FIELDS, _FIELD_BYTES // link_field_bytes(spec.lattice)))
    ):
        for _ in range(2):
            sampler.advance(links, generator)
        fields.append(theory.lattice.copy_links(links))
    model, results, contenders = theory.model(), {}, {}
    for name, effective in [
        ("hmc", None),
        ("untrained", spec.effective),
        ("trained", run.stored_weights()),
    ]:
        context.reporter.message(f"Tuning {name if name == 'hmc' else name + ' slhmc'}")
        if effective:
            model.assign(effective)
        tuner = _Tuner(theory, model if effective else None, fields, trials)
        md = tuner.tune()
        keys = TUNED_KEYS if effective else (*TUNED_KEYS, "hasenbusch", "hasenbusch_substeps")
        settings = {key: getattr(md, key) for key in keys if getattr(md, key) is not None}
        count = trajectories if tuner.can_accept else min(trajectories, trials)
        results[name] = {"settings": settings, "trajectories": count}
        contenders[name] = _Contender(tuner.sampler(md), effective, links, count)
    _race(theory, model, contenders, context)
    for name, chain in contenders.items():
        results[name] |= _summary(chain.rows)
    winner, verdict = _verdict(
        *(results[name]["samples_per_second"] for name in ("hmc", "trained"))
    )
    return {"format": 1, "algorithms": results, "winner": winner, "verdict": verdict}
