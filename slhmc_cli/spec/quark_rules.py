"""The rules for [fermion], and for the two tables that take their defaults from it."""

from dataclasses import replace
from typing import Any, TypeVar

from ..errors import InputError
from .chiral_rules import check_chiral, with_sign_start
from .parts import QUARKS, QuarkKind
from .quark_keys import (
    LOWEST_EPSILON,
    EffectiveSpec,
    FermionSpec,
    OperatorSpec,
    ValenceSpec,
)
from .values import with_defaults, wrong

Quarks = TypeVar("Quarks", FermionSpec, EffectiveSpec, ValenceSpec)
_SPECIAL_KEYS = [
    name for kind in QUARKS.values() for name in (*kind.options, *kind.weights, *kind.sign_numbers)
]


def _require_each(values: tuple[Any, ...], key: str, count: int, owner: str) -> None:
    if len(values) != count:
        raise wrong(key, list(values), f"a list of {count}, one for each {owner}.mass")


def _with_mass(quarks: Quarks, table: str, usual: OperatorSpec | None) -> Quarks:
    """From `mass`, from `kappa`, or else from the usual quarks."""
    if quarks.kappa and not quarks.kind.family.takes_kappa:
        raise InputError(f'{table}.kappa does not apply with action = "{quarks.action}"')
    if quarks.kappa and quarks.mass:
        raise InputError(f"{table}.kappa takes the place of {table}.mass; give only one of them")
    from_kappa = tuple(1 / (2 * kappa) - 4 for kappa in quarks.kappa or ())
    if not (masses := quarks.mass or from_kappa or (usual and usual.mass)):
        hint = ", and there is no [fermion] table to give it" * (table == "valence")
        raise InputError(f"{table}.mass is missing{hint}")
    for index, mass in enumerate(masses, 1):
        quarks.kind.family.mass(mass, f"{table}.mass" + f".{index}" * (len(masses) > 1))
    return replace(quarks, mass=masses, kappa=None)


def _with_options(quarks: Quarks, table: str, target: OperatorSpec | None = None) -> Quarks:
    """The keys that belong to the kind of quark."""
    assert quarks.action and quarks.mass
    kind: QuarkKind = quarks.kind
    count = len(quarks.mass)
    own: dict[str, Any] = {**kind.options, **(kind.weights if table == "effective" else {})}
    for name in _SPECIAL_KEYS:
        if name not in (*own, *kind.sign_numbers) and getattr(quarks, name, None) is not None:
            raise InputError(f'{table}.{name} does not apply with action = "{quarks.action}"')
    if "slices" in own and (count_given := max(len(quarks.b or ()), len(quarks.c or ()))) > 1:
        quarks = with_defaults(quarks, slices=count_given)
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
    if kind.family.is_chiral:
        check_chiral(quarks, table)
    return quarks


def resolve_fermion(fermion: FermionSpec) -> FermionSpec:
    fermion = _with_mass(fermion, "fermion", None)
    fermion = replace(fermion, flavors=fermion.flavors or (fermion.kind.flavors,))
    _require_each(fermion.flavors, "fermion.flavors", len(fermion.mass), "fermion")
    return _with_options(fermion, "fermion")


def resolve_valence(valence: ValenceSpec, sea: FermionSpec | None) -> ValenceSpec:
    usual = sea or FermionSpec()
    valence = _with_mass(with_defaults(valence, action=usual.action), "valence", sea)
    mass = valence.mass or ()
    flavors = usual.flavors if sea and len(mass) == len(sea.mass) else None
    if "rational_error" in valence.kind.takes:
        valence = with_defaults(valence, rational_error=usual.rational_error)
    valence = with_defaults(
        valence,
        flavors=flavors or (valence.kind.flavors,) * len(mass),
        boundary=usual.boundary,
        layers=usual.layers,
    )
    _require_each(valence.flavors or (), "valence.flavors", len(mass), "valence")
    return _with_options(valence, "valence", sea)


def resolve_effective_quarks(effective: EffectiveSpec, target: FermionSpec | None) -> EffectiveSpec:
    if not target:
        gauge_keys = "scale", "beta", "rectangle", "rational_order", "start_from"
        for name, value in vars(effective).items():
            if value not in (None, ()) and name not in (*gauge_keys, "gauge_layers", "terms"):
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
    effective = with_defaults(effective, action=target.action, boundary=target.boundary)
    if effective.kind.family != target.kind.family:
        fitting = [name for name, kind in QUARKS.items() if kind.family == target.kind.family]
        raise InputError(
            f'effective.action = "{effective.action}" cannot drive fermion.action = '
            f'"{target.action}", whose pseudofermions are of another kind; use '
            + " or ".join(f'"{name}"' for name in fitting)
        )
    effective, count = _with_mass(effective, "effective", target), len(target.mass)
    if target.kind.family.is_chiral:
        effective = with_sign_start(effective, target)
    _require_each(effective.mass or (), "effective.mass", count, "fermion")
    if effective.mass_factors:
        _require_each(effective.mass_factors, "effective.mass_factors", count, "fermion")
    return _with_options(replace(effective, flavors=None, rational_error=None), "effective", target)
