"""The rules for [fermion], and for the two tables that take their defaults from it."""

from dataclasses import replace
from typing import Any, TypeVar

from ..errors import InputError
from .parts import QUARKS
from .quark_keys import LOWEST_EPSILON, EffectiveSpec, FermionSpec, OperatorSpec, ValenceSpec
from .values import with_defaults, wrong

Quarks = TypeVar("Quarks", FermionSpec, EffectiveSpec, ValenceSpec)
_SPECIAL_KEYS = [name for kind in QUARKS.values() for name in (*kind.options, *kind.weights)]


def _require_each(values: tuple[Any, ...], key: str, count: int, owner: str) -> None:
    if len(values) != count:
        raise wrong(key, list(values), f"a list of {count}, one for each {owner}.mass")


def _with_options(quarks: Quarks, table: str, target: OperatorSpec | None = None) -> Quarks:
    """The keys that belong to the kind of quark."""
    assert quarks.action and quarks.mass
    kind, count = QUARKS[quarks.action], len(quarks.mass)
    own = {**kind.options, **(kind.weights if table == "effective" else {})}
    for name in _SPECIAL_KEYS:
        if name not in own and getattr(quarks, name, None) is not None:
            raise InputError(f'{table}.{name} does not apply with action = "{quarks.action}"')
    inherited = {name: getattr(target, name, None) for name in kind.options}
    quarks = with_defaults(with_defaults(quarks, **inherited), **own)
    if epsilons := quarks.naik_epsilon:
        if len(set(epsilons)) == 1 and (
            len(epsilons) == 1 or epsilons is inherited["naik_epsilon"]
        ):
            epsilons = epsilons[:1] * count
        _require_each(epsilons, f"{table}.naik_epsilon", count, table)
        quarks = replace(quarks, naik_epsilon=epsilons)
        if min(quarks.options()["naik_epsilon"]) < LOWEST_EPSILON:
            raise InputError(
                f'{table}.naik_epsilon = "auto" is a series in the mass, which fails for one as '
                f"large as {max(quarks.mass or ()):g}; give a number"
            )
    return quarks


def resolve_fermion(fermion: FermionSpec) -> FermionSpec:
    _require_each(fermion.flavors, "fermion.flavors", len(fermion.mass), "fermion")
    return _with_options(fermion, "fermion")


def resolve_valence(valence: ValenceSpec, sea: FermionSpec | None) -> ValenceSpec:
    if not (mass := valence.mass or (sea and sea.mass)):
        raise InputError("valence.mass is missing, and there is no [fermion] table to give it")
    usual = sea or FermionSpec(mass)
    valence = with_defaults(valence, mass=mass, action=usual.action)
    flavors = usual.flavors if sea and len(mass) == len(sea.mass) else None
    valence = with_defaults(
        valence,
        flavors=flavors or (QUARKS[valence.action or ""].flavors,) * len(mass),
        boundary=usual.boundary,
        layers=usual.layers,
    )
    _require_each(valence.flavors or (), "valence.flavors", len(mass), "valence")
    return _with_options(valence, "valence", sea)


def resolve_effective_quarks(effective: EffectiveSpec, target: FermionSpec | None) -> EffectiveSpec:
    if not target:
        gauge_keys = "scale", "beta", "rectangle", "rational_order", "start_from", "gauge_layers"
        for name, value in vars(effective).items():
            if value and name not in gauge_keys:
                raise InputError(
                    f"effective.{name} needs a [fermion] table; a quenched run has "
                    "effective.gauge_layers"
                )
        return effective
    for name in ("flavors", "rational_error"):
        if getattr(effective, name) not in (None, getattr(target, name)):
            raise InputError(
                f"effective.{name} cannot differ from fermion.{name}, since both actions have the "
                "same pseudofermions; leave it out"
            )
    effective = with_defaults(
        effective, mass=target.mass, action=target.action, boundary=target.boundary
    )
    count = len(target.mass)
    _require_each(effective.mass or (), "effective.mass", count, "fermion")
    if effective.mass_factors:
        _require_each(effective.mass_factors, "effective.mass_factors", count, "fermion")
    return _with_options(replace(effective, flavors=None, rational_error=None), "effective", target)
