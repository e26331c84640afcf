"""The rules between keys: defaults that depend on other keys, and combinations that are refused."""

import re
from dataclasses import replace
from typing import Any

from ..errors import InputError
from ..network.paths import NAMED_PATHS, POLYAKOV_DIRECTIONS, parse_path
from .chiral_rules import check_coarse_force
from .flow_rules import with_enough_steps
from .gauge_keys import LayerSpec, keeps_phase
from .memory import sample_bytes
from .parts import LAYERS, MEASUREMENTS, UPDATES, biased_updates
from .precision_rules import check_precision
from .quark_keys import EffectiveSpec
from .quark_rules import resolve_effective_quarks, resolve_fermion, resolve_valence
from .schema import CHARGE_WEIGHT, FORMAT, MOST_DRIFTS, BiasSpec, ProduceSpec, RunSpec, TrainSpec
from .values import choice, with_defaults, wrong

_BUFFER_BYTES, _LONGEST_BUFFER, _SHORTEST_BUFFER = 256 * 2**20, 1000, 50
_RATES = {"sgd": 1e-7, "adam": 3e-4}
_BATCH, _BATCH_RATES = 8, _RATES | {"adam": 1e-3}


def _layer(layer: LayerSpec, key: str, spec: RunSpec) -> LayerSpec:
    kind = layer.kind
    unused = ["loops"] * bool(kind.weights or layer.is_function)
    unused += [
        name for other in LAYERS.values() for name in other.options if name not in kind.options
    ]
    for name in unused:
        if getattr(layer, name) is not None:
            raise InputError(f"{key}.{name} does not apply to a layer of type {layer.type!r}")
    needs_steps = layer.type == "flow" and layer.steps is None
    layer = with_defaults(layer, **kind.options)
    if layer.is_function:
        if layer.sharing != "shared":
            raise InputError(f"{key}.sharing does not apply to a layer of type {layer.type!r}")
        if layer.rows:
            expectation = "the name of an .npz file, or a table such as {name = 0.1}"
            raise wrong(f"{key}.weights", list(layer.rows), expectation)
        return layer
    if layer.weights is not None and not layer.rows:
        raise InputError(
            f"{key}.weights must be a list of numbers for a layer of type {layer.type!r}"
        )
    if kind.weights:
        layer = with_defaults(layer, weights=tuple(kind.weights.values()))
    else:
        layer = with_defaults(layer, loops=("plaquette",))
        for name in layer.loops or ():
            choice(*NAMED_PATHS, *POLYAKOV_DIRECTIONS, *spec.loops)(name, f"{key}.loops")
        layer = with_defaults(layer, weights=(0.0,) * len(layer.loops or ()))
    names, rows = layer.weight_names, list(layer.rows)
    if len(rows) != len(names):
        raise wrong(f"{key}.weights", rows, f"a list of {len(names)}, for {', '.join(names)}")
    widths = {"shared": [1], "direction": [1, 4], "link": [1, 4, 4 * spec.lattice.volume]}
    for index, row in enumerate(rows, 1):
        if isinstance(row, tuple) and len(row) not in widths[layer.sharing]:
            allowed = " or ".join(map(str, widths[layer.sharing]))
            raise InputError(
                f"{key}.weights.{index} has {len(row)} numbers; sharing = {layer.sharing!r} "
                f"takes {allowed}"
            )
    return with_enough_steps(layer, spec) if needs_steps else layer


def _network(layers: tuple[LayerSpec, ...], key: str, spec: RunSpec) -> tuple[LayerSpec, ...]:
    for index, layer in enumerate(layers, 1):
        if layer.is_own and keeps_phase(layers[: index - 1]) and spec.lattice.colors > 2:
            raise InputError(
                f"{key}.{index}: a layer in a file of its own needs SU(N) links, and an nhyp or "
                "fat7 layer before it gives U(N) ones; put it before that layer"
            )
    return tuple(_layer(layer, f"{key}.{index}", spec) for index, layer in enumerate(layers, 1))


def _with_fixed_layers(quarks: Any, table: str, spec: RunSpec) -> Any:
    for index, layer in enumerate(quarks.layers, 1):
        if layer.weights is None and not (layer.is_own and layer.is_function):
            what = "the target" if table == "fermion" else "a measurement"
            raise InputError(f"{table}.layers.{index}.weights is missing; {what} is not trained")
    return replace(quarks, layers=_network(quarks.layers, f"{table}.layers", spec))


def _check_loops(spec: RunSpec) -> None:
    for name, loop in spec.loops.items():
        if name in NAMED_PATHS or name in POLYAKOV_DIRECTIONS:
            raise InputError(f"loops.{name} is a built-in loop; choose another name")
        if not re.fullmatch(r"\w{1,64}", name):
            raise InputError(f"loops.{name}: a loop's name may hold only letters, digits and _")
        try:
            parse_path(loop.path)
        except InputError as error:
            raise InputError(f"loops.{name}: {error}") from None


def _extra_poles(effective: EffectiveSpec, spec: RunSpec) -> EffectiveSpec:
    masses = effective.extra_masses
    scales = effective.extra_scales or (0.0,) * len(masses)
    if len(scales) != len(masses):
        raise wrong(
            "effective.extra_scales", list(scales), "one number for each effective.extra_masses"
        )
    if masses and spec.fermion and spec.fermion.kind.family.has_spin:
        raise InputError("effective.extra_masses applies only to staggered quarks")
    if masses and not (
        spec.fermion and len(spec.fermion.mass) == 1 and spec.fermion.powers[0] <= 1
    ):
        raise InputError("effective.extra_masses needs one fermion species of at most four flavors")
    if masses and min(masses) <= max(effective.mass or ()):
        raise wrong("effective.extra_masses", list(masses), "heavier than effective.mass")
    return replace(effective, extra_scales=scales)


def _like_target(
    layers: tuple[LayerSpec, ...], target: tuple[LayerSpec, ...]
) -> tuple[LayerSpec, ...]:
    """Smearing shifts the Wilson operator's spectrum, so the identity would be a hopeless start."""
    started = list(layers or target)
    for index, (own, theirs) in enumerate(zip(layers, target, strict=False)):
        if own.weights is not None or own.type != theirs.type:
            continue
        if own.is_function:
            own = with_defaults(own, **theirs.options())
            if own.options() == theirs.options():
                started[index] = replace(own, weights=theirs.weights)
        else:
            rows = dict(zip(theirs.weight_names, theirs.rows, strict=True))
            names = theirs.weight_names if own.kind.weights else own.loops or ("plaquette",)
            started[index] = replace(own, weights=tuple(rows.get(name, 0.0) for name in names))
    return tuple(started)


def _terms(terms: tuple[LayerSpec, ...], spec: RunSpec) -> tuple[LayerSpec, ...]:
    for index, term in enumerate(terms, 1):
        if not (term.kind.action_code or (term.is_own and term.is_function)):
            kinds = [f'"{name}"' for name, kind in LAYERS.items() if kind.action_code]
            expectation = f'an action: {", ".join(kinds)}, or a function such as "mine.py:action"'
            raise wrong(f"effective.terms.{index}.type", term.type, expectation)
    return _network(terms, "effective.terms", spec)


def _effective(effective: EffectiveSpec, spec: RunSpec) -> EffectiveSpec:
    effective = resolve_effective_quarks(effective, spec.fermion)
    if spec.fermion and spec.fermion.kind.family.has_spin:
        effective = replace(effective, layers=_like_target(effective.layers, spec.fermion.layers))
    return replace(
        with_defaults(
            _extra_poles(effective, spec), beta=spec.gauge.beta, rectangle=spec.gauge.rectangle
        ),
        layers=_network(effective.layers, "effective.layers", spec),
        gauge_layers=_network(effective.gauge_layers, "effective.gauge_layers", spec),
        terms=_terms(effective.terms, spec),
    )


def _quark_training(train: TrainSpec, spec: RunSpec, effective: EffectiveSpec) -> TrainSpec:
    has_paths = bool(effective.action and effective.kind.weights)
    has_sign = bool(effective.action and effective.kind.sign_numbers)
    # Another kind of quark has another renormalisation of its mass.
    is_other_kind = bool(spec.fermion and spec.fermion.action != effective.action)
    has_spin = bool(spec.fermion and spec.fermion.kind.family.has_spin)
    has_mass = all(effective.mass or ()) and not effective.extra_masses
    train = with_defaults(train, mass=(is_other_kind or has_spin) and has_mass, fattening=has_paths)
    train = with_defaults(train, loss="robust" if has_sign else "difference")
    if has_sign:
        train = with_defaults(train, sign=True)
    elif train.sign:
        raise InputError('train.sign needs an effective.action of "domain_wall" or "overlap"')
    if train.mass and not all(effective.mass or ()):
        raise InputError("train.mass multiplies effective.mass, so that cannot start at zero")
    if train.fattening and not has_paths:
        raise InputError('train.fattening needs an effective.action of "asqtad" or "hisq"')
    if train.mass and not spec.fermion:
        raise InputError("train.mass needs a [fermion] table")
    if effective.extra_masses and (train.mass or effective.mass_factors):
        key = "train.mass" if train.mass else "effective.mass_factors"
        raise InputError(f"{key} cannot be combined with effective.extra_masses")
    return train


def _optimizer(train: TrainSpec, spec: RunSpec, is_deep: bool) -> TrainSpec:
    fitting = min(_LONGEST_BUFFER, _BUFFER_BYTES // sample_bytes(spec))
    if (is_deep or train.batch) and not train.fit_every:
        train = with_defaults(train, optimizer="adam")
    for key in ("rate", "batch"):
        if getattr(train, key) is not None and train.optimizer in (None, "lm"):
            raise InputError(f'train.{key} applies only with train.optimizer = "sgd" or "adam"')
    can_fit = train.buffer or train.fit_every or fitting >= _SHORTEST_BUFFER
    train = with_defaults(train, optimizer="lm" if can_fit else "adam")
    if train.optimizer == "lm":
        train = with_defaults(train, buffer=max(fitting, _SHORTEST_BUFFER))
        return with_defaults(train, fit_every=max(1, (train.buffer or 0) // 4))
    if is_deep:
        train = with_defaults(train, batch=max(1, min(_BATCH, train.buffer or fitting)))
    if train.fit_every:
        raise InputError('train.fit_every applies only with train.optimizer = "lm"')
    if train.buffer and not train.batch:
        raise InputError('train.buffer applies only with train.optimizer = "lm", or a train.batch')
    if train.batch:
        train = with_defaults(train, buffer=max(fitting, train.batch))
        if (train.batch or 0) > (train.buffer or 0):
            raise wrong("train.batch", train.batch, f"at most train.buffer ({train.buffer})")
    rates = _BATCH_RATES if train.batch else _RATES
    return with_defaults(train, rate=rates[train.optimizer or ""])


def _train(spec: RunSpec, effective: EffectiveSpec) -> TrainSpec:
    train = _quark_training(spec.train or TrainSpec(), spec, effective)
    if train.scale and not spec.fermion:
        raise InputError("train.scale needs a [fermion] table: c multiplies the fermion action")
    layers = (*effective.layers, *effective.gauge_layers, *effective.terms)
    train = _optimizer(train, spec, any(x.kind.is_deep and not x.frozen for x in layers))
    train = with_defaults(train, scale=train.loss != "action" and spec.fermion is not None)
    numbers = train.scale, train.beta, train.mass, train.fattening, train.sign
    if not any(numbers) and all(layer.frozen for layer in layers):
        train = replace(train, steps=0)
    return with_defaults(train, validation=min(train.steps, 200))


def _bias(bias: BiasSpec, spec: RunSpec) -> BiasSpec:
    obstacle = spec.heatbath_obstacle()
    if spec.effective:
        obstacle = "has no molecular dynamics for the [effective] table to drive"
    bias = with_defaults(bias, dynamics="hmc" if obstacle else "heatbath")
    if obstacle and bias.dynamics == "heatbath":
        raise InputError(f'bias.dynamics = "heatbath" {obstacle}')
    unused = "sweeps" if bias.dynamics == "hmc" else "bias_step"
    tables = {
        "bias": vars(bias),
        **{f"produce.{a}": vars(spec.md_for(a)) for a in biased_updates()},
    }
    for key, given in tables.items():
        if given[unused] is not None:
            raise InputError(
                f'{key}.{unused} does not apply with bias.dynamics = "{bias.dynamics}"'
            )
    for name in sorted(biased_updates()) if bias.dynamics == "heatbath" else ():
        if dead := [key for key in getattr(spec.produce, name) if key in vars(spec.md)]:
            raise InputError(f'produce.{name}.{dead[0]} applies only with bias.dynamics = "hmc"')
    complete = [bias.heights, bias.peak, bias.scale]
    if any(complete) and not (all(complete) and bias.layers):
        raise InputError(
            "bias.heights, bias.peak and bias.scale go together, with the bias.layers that they "
            "belong to; copy them all from a bias.toml, or leave the three out to train"
        )
    layers = tuple(
        # The identity map would read no charge, so these start as ordinary smearing.
        replace(
            layer,
            weights=tuple(CHARGE_WEIGHT * (n == "plaquette") for n in layer.loops or ["plaquette"]),
        )
        if layer.weights is None and layer.type == "stout"
        else layer
        for layer in bias.layers
    )
    return replace(bias, layers=_network(layers, "bias.layers", spec))


def require_algorithm(spec: RunSpec, name: str, subject: str) -> None:
    """Refuse an algorithm that this run cannot use."""
    if UPDATES[name].learned and not spec.effective:
        raise InputError(f"{subject} needs an [effective] table")
    if UPDATES[name].biased and not spec.bias:
        raise InputError(f"{subject} needs a [bias] table, such as one with charge = 2")
    if name == "heatbath" and (obstacle := spec.heatbath_obstacle()):
        raise InputError(f"{subject} {obstacle}")


def _produce(spec: RunSpec) -> ProduceSpec:
    usual = ("biased",) * bool(spec.bias) + ("slhmc",) * bool(spec.effective) + ("hmc",)
    produce = with_defaults(spec.produce, algorithms=usual)
    for name in produce.algorithms:
        require_algorithm(spec, name, f'produce.algorithms has "{name}", which')
    if produce.streams > produce.trajectories:
        expectation = f"at most produce.trajectories ({produce.trajectories})"
        raise wrong("produce.streams", produce.streams, expectation)
    for name in filter(spec.uses_effective, UPDATES):
        if "hasenbusch" in getattr(produce, name, {}):
            raise InputError(
                f"produce.{name}.hasenbusch: mass splitting applies to HMC only, not to the "
                "dynamics of [effective]"
            )
        for key in sorted(getattr(produce, name, {}).keys() & {"slices", "gap"}):
            raise InputError(
                f"produce.{name}.{key} applies to HMC only; [effective] has its own sign function"
            )
    return produce


def _measure(spec: RunSpec) -> dict[str, Any]:
    measure = {}
    for name, kind in MEASUREMENTS.items():
        is_possible = spec.fermion or spec.valence or not kind.needs_quarks
        if name in spec.measure:
            measure[name] = spec.measure[name]
            if measure[name].every and not is_possible:
                raise InputError(f"measure.{name} needs a [fermion] or a [valence] table")
        elif kind.by_default and is_possible:
            measure[name] = kind.keys()
    quarks = spec.valence or spec.fermion
    if (index := measure.get("index")) and index.every and quarks and quarks.action != "overlap":
        table = "valence" if spec.valence else "fermion"
        raise InputError(f'measure.index needs overlap quarks; {table}.action is "{quarks.action}"')
    if loops := measure.get("wilson_loops"):
        largest = [min(spec.lattice.size[:3]), spec.lattice.size[3]]
        if loops.size[0] > largest[0] or loops.size[1] > largest[1]:
            raise wrong("measure.wilson_loops.size", list(loops.size), f"at most {largest}")
    if (pion := measure.get("pion")) and pion.source:
        if any(x >= extent for x, extent in zip(pion.source, spec.lattice.size, strict=True)):
            expectation = f"within lattice.size {list(spec.lattice.size)}, counted from 0"
            raise wrong("measure.pion.source", list(pion.source), expectation)
        if pion.sources > 1:
            raise wrong("measure.pion.sources", pion.sources, "1 with a fixed measure.pion.source")
    return measure


def _check_hasenbusch(masses: tuple[float, ...], key: str, spec: RunSpec) -> None:
    fermion = spec.fermion
    if not (fermion and (fermion.kind.family.twisted_masses or min(masses) > min(fermion.mass))):
        raise wrong(key, list(masses), "heavier than fermion.mass")
    if fermion.kind.family.is_chiral and max(masses) >= 1:
        raise wrong(key, list(masses), "below 1, the Pauli–Villars mass")


def _check_dynamics(spec: RunSpec) -> None:
    for key, md in {"md": spec.md, **{f"produce.{a}": spec.md_for(a) for a in UPDATES}}.items():
        if md.hasenbusch:
            _check_hasenbusch(md.hasenbusch, f"{key}.hasenbusch", spec)
        check_coarse_force(md, key, spec.fermion)
        if md.drifts > MOST_DRIFTS:
            raise InputError(f"{key}.steps times the substeps must be at most {MOST_DRIFTS:,}")


def resolve(spec: RunSpec) -> RunSpec:
    if spec.format > FORMAT:
        raise InputError(f"format = {spec.format} was written by a newer slhmc; please upgrade")
    if any(extent % 2 for extent in spec.lattice.size):
        raise wrong("lattice.size", list(spec.lattice.size), "even in every direction")
    _check_loops(spec)
    if spec.fermion:
        spec = replace(
            spec, fermion=_with_fixed_layers(resolve_fermion(spec.fermion), "fermion", spec)
        )
    _check_dynamics(spec)
    if spec.valence:
        valence = resolve_valence(spec.valence, spec.fermion)
        spec = replace(spec, valence=_with_fixed_layers(valence, "valence", spec))
    if spec.effective:
        effective = _effective(spec.effective, spec)
        train = _train(spec, effective)
        if train.mass:
            effective = with_defaults(effective, mass_factors=(1.0,) * len(effective.mass or ()))
        spec = replace(spec, effective=effective, train=train)
    elif spec.train and spec.train.steps:
        hint = "; bias.steps limits the training of [bias]" * bool(spec.bias)
        raise InputError(f"[train] needs an [effective] table with something to train{hint}")
    else:
        spec = replace(spec, train=None)
    if spec.bias:
        spec = replace(spec, bias=_bias(spec.bias, spec))
    spec = replace(spec, produce=_produce(spec), measure=_measure(spec))
    check_precision(spec)
    return spec
