"""The rules between keys: defaults that depend on other keys, and combinations that are refused."""

import re
from dataclasses import replace
from typing import Any

from ..errors import InputError
from ..network.paths import NAMED_PATHS, POLYAKOV_DIRECTIONS, parse_path
from .chiral_rules import check_coarse_force
from .coupling_rules import resolve_flows
from .gauge_keys import LayerSpec
from .layer_rules import resolve_fixed_layers, resolve_layers, resolve_terms
from .learning_keys import DataSpec
from .md_keys import MOST_DRIFTS
from .parts import MEASUREMENTS, UPDATES, biased_updates
from .precision_rules import check_precision
from .predict_rules import check_data, resolve_predict
from .quark_keys import EffectiveSpec
from .quark_rules import resolve_effective_quarks, resolve_fermion, resolve_valence
from .schema import CHARGE_WEIGHT, FLOW_TABLES, FORMAT, BiasSpec, ProduceSpec, RunSpec
from .slmc_rules import resolve_slmc
from .solver_rules import check_solver
from .spectrum_rules import resolve_operators, resolve_spectrum
from .training_rules import resolve_train, with_lone_train
from .values import with_defaults, wrong


def _with_fixed_layers(quarks: Any, table: str, spec: RunSpec) -> Any:
    return replace(quarks, layers=resolve_fixed_layers(quarks.layers, f"{table}.layers", spec))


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
        if own.weights is not None or (own.type, bool(own.spatial)) != (
            theirs.type,
            bool(theirs.spatial),
        ):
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


def _effective(effective: EffectiveSpec, spec: RunSpec) -> EffectiveSpec:
    effective = resolve_effective_quarks(effective, spec.fermion)
    if spec.fermion and spec.fermion.kind.family.has_spin:
        effective = replace(effective, layers=_like_target(effective.layers, spec.fermion.layers))
    return replace(
        with_defaults(
            _extra_poles(effective, spec), beta=spec.gauge.beta, rectangle=spec.gauge.rectangle
        ),
        layers=resolve_layers(effective.layers, "effective.layers", spec),
        gauge_layers=resolve_layers(effective.gauge_layers, "effective.gauge_layers", spec),
        terms=resolve_terms(effective.terms, "effective.terms", spec),
    )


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
    return replace(bias, layers=resolve_layers(layers, "bias.layers", spec))


def require_algorithm(spec: RunSpec, name: str, subject: str) -> None:
    """Refuse an algorithm that this run cannot use."""
    if UPDATES[name].learned and not spec.effective:
        raise InputError(f"{subject} needs an [effective] table")
    if UPDATES[name].gluonic and not spec.slmc:
        raise InputError(f"{subject} needs an [slmc] table, which may be empty")
    if UPDATES[name].biased and not spec.bias:
        raise InputError(f"{subject} needs a [bias] table, such as one with charge = 2")
    if name == "heatbath" and (obstacle := spec.heatbath_obstacle()):
        raise InputError(f"{subject} {obstacle}")


def _produce(spec: RunSpec) -> ProduceSpec:
    usual = ("biased",) * bool(spec.bias) + ("slhmc",) * bool(spec.effective)
    usual += ("slmc",) * bool(spec.slmc) + ("transformed",) * bool(spec.transformation) + ("hmc",)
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
    return resolve_spectrum(measure, spec)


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
        train = resolve_train(spec, effective)
        if train.mass:
            effective = with_defaults(effective, mass_factors=(1.0,) * len(effective.mass or ()))
        spec = replace(spec, effective=effective, train=train)
    else:
        spec = with_lone_train(spec)
    if spec.slmc:
        spec = replace(spec, slmc=resolve_slmc(spec.slmc, spec))
    if spec.bias:
        spec = replace(spec, bias=_bias(spec.bias, spec))
    spec = replace(spec, produce=_produce(spec), measure=_measure(spec))
    if spec.operators:
        spec = replace(spec, operators=resolve_operators(spec.operators, spec))
    spec = resolve_flows(spec)
    if spec.predict:
        spec = replace(spec, predict=resolve_predict(spec.predict, spec))
    if set(spec.learners) - set(FLOW_TABLES) == {"predict"} and spec.trains("predict"):
        spec = with_defaults(spec, data=DataSpec())
    check_data(spec)
    check_precision(spec)
    check_solver(spec)
    return spec
