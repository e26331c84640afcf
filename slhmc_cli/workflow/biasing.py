"""The chain that trains a bias. It runs in rounds, and changes the bias only between them.

1. Survey: no potential, to find how many untrained layers read the charge.
2. Explore: a potential grows until the chain passes between Q = 0 and 1. Fields from all along
   that way then train the network.
3. Flatten: the potential is found again for that network, up to `bias.charge`.
4. Validate: everything is frozen, and round trips are counted.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..actions.potential import Potential
from ..analysis.sectors import EXPLORE, FLATTEN, SURVEY, VALIDATE, round_trips
from ..assembly.charge_search import ChargeSearch
from ..assembly.networks import plain_stouts
from ..assembly.samplers import USUAL_BIAS_STEP, USUAL_SWEEPS, biased
from ..assembly.theory import Theory
from ..backend.groups.group import Field
from ..errors import RunError
from ..execution.context import Context
from ..observables.flow import along_flow
from ..sampling.biased import Biased
from ..sampling.update import Step
from ..spec.memory import bias_samples
from ..spec.schema import CHARGE_WEIGHT, BiasSpec
from ..spec.values import table, to_plain
from ..training.flattening import Flattening, carried_over
from ..training.pacing import first_sweeps, next_bias_step, next_sweeps, reading_cost
from .chain import Chain
from .dataset import Dataset
from .run import Run
from .seeds import make_generator

_FLOW_TIME, _FLOW_STEP, _FLOWS_A_ROUND = 2.0, 0.125, 10
_ROUND, _LONGEST_ROUND, _FEWEST_ROUNDS = 100, 400, 20
# A phase ends with its round trips, after so many rounds, or at this share of `bias.steps`.
_SHORTEST_PHASE = {EXPLORE: 6, FLATTEN: 8, VALIDATE: 2}
_LATEST_END = {EXPLORE: 0.3, FLATTEN: 0.8, VALIDATE: 1.0}
_EXPLORING_TRIPS, _VALIDATING_TRIPS = 4, 3
_DONE = VALIDATE + 1


@dataclass(frozen=True)
class _Lesson:
    """All that the chain has learned. A trajectory makes a new one, so it can be abandoned."""

    bias: BiasSpec
    round_length: int
    phase: int = SURVEY
    # The acceptance without a potential, and the longest step of the bias that is worth a try.
    baseline: float = 1.0
    ceiling: float = 1e3
    # For each trajectory of this phase, q and the probability of acceptance.
    charges: Any = field(default_factory=lambda: np.empty(0))
    chances: Any = field(default_factory=lambda: np.empty(0))
    flattening: Flattening = field(default_factory=lambda: Flattening((), ()))
    # Fields from every `spacing` trajectories, and their q and flowed charge.
    spacing: int = 1
    samples: tuple[Field, ...] = ()
    labels: Any = ()


_ARRAYS = ("charges", "chances", "labels")


class BiasTraining(Chain):
    update: Biased

    def __init__(self, run: Run, context: Context) -> None:
        spec, theory = run.spec, Theory(run.spec, context, run.find_input)
        assert spec.bias
        self._run = run
        self.theory, self._wanted, self._md = theory, spec.bias, spec.md_for("biased")
        trained = context.ranks.from_root(run.stored_weights) if spec.effective else None
        self._model = theory.model(trained) if trained else None
        self._capacity, self._has_sweeps = bias_samples(spec), spec.bias.dynamics == "heatbath"
        # Short trajectories need more of them to get as far.
        length = _ROUND if self._has_sweeps else _ROUND * max(1.0, 4 / self._md.length)
        length = min(round(length), _LONGEST_ROUND, spec.bias.steps // _FEWEST_ROUNDS)
        self._lesson = _Lesson(spec.bias, length, VALIDATE)
        if not spec.bias.heights:
            self._lesson = _Lesson(self._blank(), length, spacing=math.ceil(length / 32))
        self._built_from: BiasSpec | None = None
        super().__init__(theory, self._current_update(), make_generator(spec, "bias"))
        self.columns += ["phase", "q", "log_weight", "flowed_charge"]
        self.start_from(run.directory.thermalize)

    @property
    def result(self) -> BiasSpec:
        return self._lesson.bias

    @property
    def is_over(self) -> bool:
        return self._lesson.phase == _DONE

    def _blank(self) -> BiasSpec:
        """No potential, and its wall out of reach."""
        bias = self._wanted
        pace: dict[str, Any] = {"sweeps": bias.sweeps or USUAL_SWEEPS}
        if not self._has_sweeps:
            pace = {"bias_step": bias.bias_step or USUAL_BIAS_STEP}
        layers = bias.layers or plain_stouts([CHARGE_WEIGHT])
        return replace(bias, layers=layers, scale=1e-3, peak=1.0, heights=(0.0, 0.0), **pace)

    def _current_update(self) -> Biased:
        if (numbers := self._lesson.bias) is not self._built_from:
            # Training tunes its own pace, whatever the table under [produce] says.
            md = replace(self._md, bias_step=numbers.bias_step, sweeps=numbers.sweeps)
            self.update = biased(self.theory, md, self._model, self.theory.bias(numbers))
            self._built_from = numbers
        return self.update

    def step(self, number: int) -> Step:
        return self._current_update().step(self.links, self.generators[0])

    def observe(self, number: int, step: Step) -> list[Any]:
        lesson, (q, log_weight), flowed = self._lesson, step.notes, None
        if not math.isfinite(q):
            raise RunError("bias.layers give a charge that is not finite; use smaller weights")
        chance, row = math.exp(-max(step.delta_h, 0.0)), [lesson.phase, q, log_weight]
        charges, chances = np.append(lesson.charges, q), np.append(lesson.chances, chance)
        lesson = replace(lesson, charges=charges, chances=chances)
        is_sample = lesson.phase <= EXPLORE and len(charges) % lesson.spacing == 0
        if is_sample or len(charges) % math.ceil(lesson.round_length / _FLOWS_A_ROUND) == 0:
            settings = "wilson", [_FLOW_TIME], _FLOW_STEP, self.context.poll
            flowed = along_flow(self.theory.lattice, step.links, *settings)[0].charge
        if is_sample:
            lesson = self._with_sample(lesson, step.links, (q, flowed))
        if len(charges) % lesson.round_length == 0:
            lesson = self._after_round(lesson, number)
        self._lesson = lesson
        return [*row, flowed]

    def _with_sample(self, lesson: _Lesson, links: Field, label: Any) -> _Lesson:
        samples = (*lesson.samples, self.theory.lattice.copy_links(links))
        labels, thinning = (*lesson.labels, label), 1 + (len(samples) > self._capacity)
        kept = slice(thinning - 1, None, thinning)
        return replace(
            lesson, samples=samples[kept], labels=labels[kept], spacing=lesson.spacing * thinning
        )

    def _after_round(self, lesson: _Lesson, number: int) -> _Lesson:
        if lesson.phase == SURVEY:
            lesson = replace(lesson, baseline=max(float(lesson.chances.mean()), 1e-3))
            return self._with_new_network(lesson, train=False)
        potential, phase = self.update.bias.potential, lesson.phase
        if phase != VALIDATE:
            flattening = lesson.flattening.after(potential, lesson.charges[-lesson.round_length :])
            bias = replace(lesson.bias, heights=tuple(flattening.heights.tolist()))
            lesson = self._paced(replace(lesson, bias=bias, flattening=flattening))
        needed = {EXPLORE: _EXPLORING_TRIPS, FLATTEN: self._wanted.round_trips}
        trips = round_trips(lesson.charges, potential.charge, potential.peak)
        succeeded = trips >= needed.get(phase, _VALIDATING_TRIPS)
        succeeded &= len(lesson.charges) >= _SHORTEST_PHASE[phase] * lesson.round_length
        if (
            not succeeded
            and number + lesson.round_length <= _LATEST_END[phase] * self._wanted.steps
        ):
            return lesson
        if phase == EXPLORE:
            return self._with_new_network(lesson, train=True)
        if phase == FLATTEN:
            heights = tuple(lesson.flattening.estimate.tolist())
            return self._next_phase(lesson, replace(lesson.bias, heights=heights))
        return replace(lesson, phase=_DONE)

    def _paced(self, lesson: _Lesson) -> _Lesson:
        bias, length = lesson.bias, lesson.round_length
        # While the potential is still growing, nearly everything passes.
        is_due = lesson.phase == FLATTEN and len(lesson.chances) % (4 * length) == 0
        if bias.sweeps and not self._wanted.sweeps and is_due:
            sweeps = next_sweeps(
                bias.sweeps, float(lesson.chances[-4 * length :].mean()), self._reading_cost(bias)
            )
            return replace(lesson, bias=replace(bias, sweeps=sweeps))
        if bias.bias_step and not self._wanted.bias_step:
            share = float(lesson.chances[-length:].mean()) / lesson.baseline
            step, ceiling = next_bias_step(bias.bias_step, lesson.ceiling, share)
            step = min(max(step, USUAL_BIAS_STEP / 20), self._md.length)
            return replace(lesson, bias=replace(bias, bias_step=step), ceiling=ceiling)
        return lesson

    def _with_new_network(self, lesson: _Lesson, train: bool) -> _Lesson:
        old, (charges, flowed) = self.theory.bias(lesson.bias).potential, np.array(lesson.labels).T
        # V is the logarithm of the true density in x, which the samples have by their count.
        inside = np.minimum(np.abs(charges), old.charge)
        logarithms, bins = np.array(list(map(old, inside))), np.digitize(inside, old.knots()[1::2])
        weights = np.exp(logarithms - logarithms.max()) / np.bincount(bins)[bins]
        search = ChargeSearch(
            self.theory,
            lesson.samples,
            flowed,
            weights if train else np.ones(len(bins)),
            self._stored_fields() if train else (),
        )
        chosen = search.trained(len(lesson.bias.layers)) if train else search.untrained()
        scale, noise = chosen.calibration.scale, chosen.calibration.noise
        new = Potential(self._wanted.charge if train else 1, noise)
        heights = tuple(carried_over(old, new, charges, chosen.charges).tolist())
        bias = replace(
            lesson.bias,
            charge=new.charge,
            layers=chosen.layers,
            scale=scale,
            peak=noise,
            heights=heights,
        )
        if bias.sweeps and not self._wanted.sweeps:
            bias = replace(bias, sweeps=first_sweeps(self._reading_cost(bias)))
        return self._next_phase(lesson, bias)

    def _stored_fields(self) -> list[Field]:
        """From all along the chains of [data]. Rare fields matter most, so weights do not count."""
        if not self._run.spec.data:
            return []
        dataset = Dataset(self._run, self.context, "bias", self.theory)
        count = len(dataset.entries)
        return list(map(dataset.read, range(0, count, math.ceil(count / self._capacity))))

    def _reading_cost(self, bias: BiasSpec) -> float:
        return reading_cost(len(bias.layers), self.theory.spec.gauge.rectangle != 0)

    def _next_phase(self, lesson: _Lesson, bias: BiasSpec) -> _Lesson:
        spacing = math.ceil(lesson.round_length / 32)
        kept = lesson.round_length, lesson.phase + 1, lesson.baseline, lesson.ceiling
        heights = np.array(bias.heights)
        return _Lesson(bias, *kept, spacing=spacing, flattening=Flattening(heights, 0 * heights))

    def state(self) -> dict[str, Any]:
        lesson, lattice = self._lesson, self.theory.lattice
        plain = {
            k: v for k, v in vars(lesson).items() if k not in (*_ARRAYS, "samples", "flattening")
        }
        state = super().state() | {name: np.array(getattr(lesson, name)) for name in _ARRAYS}
        state |= {f"sample{k}": lattice.shard(links) for k, links in enumerate(lesson.samples)}
        state |= {name: np.array(value) for name, value in vars(lesson.flattening).items()}
        return state | {"lesson": np.array(json.dumps(to_plain(plain)))}

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        plain, lattice = json.loads(str(state["lesson"])), self.theory.lattice
        plain["bias"] = table(BiasSpec)(plain["bias"], "bias")
        samples = tuple(lattice.new_links() for _ in state["labels"])
        for index, links in enumerate(samples):
            lattice.fill(links, state[f"sample{index}"])
        plain["flattening"] = Flattening(*(state[name] for name in vars(self._lesson.flattening)))
        self._lesson = _Lesson(**plain, **{name: state[name] for name in _ARRAYS}, samples=samples)


def train_bias(context: Context, run: Run, steps: int) -> BiasSpec:
    training = BiasTraining(run, context)
    training.run(run.directory.bias, steps, "bias")
    return training.result
