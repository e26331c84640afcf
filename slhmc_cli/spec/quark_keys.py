"""The keys of the three tables that describe quarks: [fermion], [valence] and [effective]."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from ..quarks.coefficients import tree_level_epsilon
from .gauge_keys import LayerSpec, layer_list, rectangle_coefficient
from .parts import QUARKS, QuarkKind, quark_mass
from .values import choice, integer, list_of, number, setting, text

MOST_SPECIES, MOST_SLICES = 8, 64
# Below this, Naik's term would change its sign.
LOWEST_EPSILON = -1.0


def _flavor_count(value: Any, key: str) -> float:
    count = number(0.01, 64)(value, key)
    return int(count) if count.is_integer() else count


def _epsilon(value: Any, key: str) -> float | str:
    return (choice("auto") if isinstance(value, str) else number(LOWEST_EPSILON, 1))(value, key)


# What a mass may be depends on the kind of quark; see `quark_rules`.
_masses, _flavors = list_of(number(), 1, MOST_SPECIES), list_of(_flavor_count, 1, MOST_SPECIES)
_boundary = list_of(
    choice("periodic", "antiperiodic", aliases={"anti_periodic": "antiperiodic"}), 4, 4
)
_action, _rational_error, _weight = choice(*QUARKS), number(1e-14, 1e-6), number(-1e6, 1e6)
_each_slice = list_of(_weight, 1, MOST_SLICES)


@dataclass(frozen=True)
class OperatorSpec:
    """What the three have in common."""

    mass: tuple[float, ...] | None = setting(_masses, None)
    flavors: tuple[float, ...] | None = setting(_flavors, None)
    boundary: tuple[str, ...] | None = setting(_boundary, None)
    rational_error: float | None = setting(_rational_error, None)
    action: str | None = setting(_action, None)
    u0: float | None = setting(number(0.5, 2), None)
    naik_epsilon: tuple[float | str, ...] | None = setting(list_of(_epsilon, 1, MOST_SPECIES), None)
    kappa: tuple[float, ...] | None = setting(list_of(number(5e-4, 0.5), 1, MOST_SPECIES), None)
    csw: float | None = setting(number(-10, 10), None)
    height: float | None = setting(_weight, None)
    slices: int | None = setting(integer(2, MOST_SLICES), None)
    b: tuple[float, ...] | None = setting(_each_slice, None)
    c: tuple[float, ...] | None = setting(_each_slice, None)
    modes: int | None = setting(integer(0, 24), None)
    layers: tuple[LayerSpec, ...] | None = setting(layer_list, None)

    @property
    def kind(self) -> QuarkKind:
        return QUARKS[self.action or ""]

    def options(self) -> dict[str, Any]:
        """The keys of this kind of quark, as its operator takes them."""
        options = {name: getattr(self, name) for name in self.kind.options}
        options |= {name: vars(self)[name] for name in self.kind.takes if vars(self).get(name)}
        if self.naik_epsilon:
            options["naik_epsilon"] = tuple(
                tree_level_epsilon(mass) if epsilon == "auto" else epsilon
                for epsilon, mass in zip(self.naik_epsilon, self.mass or (), strict=True)
            )
        return options

    def operator(self) -> tuple[Any, ...]:
        """All that decides M."""
        return self.action, self.boundary, self.options()

    @property
    def signs(self) -> list[int]:
        """Of the boundary in each direction."""
        return [1 if kind == "periodic" else -1 for kind in self.boundary or ()]

    @property
    def powers(self) -> list[float]:
        """For each species, the power of its determinant."""
        return [flavors / self.kind.flavors for flavors in self.flavors or ()]


@dataclass(frozen=True)
class FermionSpec(OperatorSpec):
    mass: tuple[float, ...] = setting(_masses, ())
    flavors: tuple[float, ...] = setting(_flavors, ())
    boundary: tuple[str, ...] = setting(
        _boundary, ("periodic", "periodic", "periodic", "antiperiodic")
    )
    rational_error: float = setting(_rational_error, 1e-11)
    action: str = setting(_action, "staggered")
    layers: tuple[LayerSpec, ...] = setting(layer_list, ())

    @property
    def is_rooted(self) -> bool:
        return any(power % 1 for power in self.powers)


@dataclass(frozen=True)
class ValenceSpec(OperatorSpec):
    """The quarks that are measured."""


@dataclass(frozen=True)
class EffectiveSpec(OperatorSpec):
    layers: tuple[LayerSpec, ...] = setting(layer_list, ())
    scale: float = setting(number(), 1.0)
    extra_masses: tuple[float, ...] = setting(list_of(quark_mass, 0, 16, distinct=True), ())
    extra_scales: tuple[float, ...] = setting(list_of(number(), 0, 16), ())
    beta: float | None = setting(number(-1e6, 1e6), None)
    rectangle: float | None = setting(rectangle_coefficient, None)
    rational_order: int | None = setting(integer(1, 48), None)
    start_from: str | None = setting(text, None)
    mass_factors: tuple[float, ...] | None = setting(list_of(number(), 1, MOST_SPECIES), None)
    path_weights: tuple[float, ...] | None = setting(list_of(_weight, 6, 6), None)
    first_path_weights: tuple[float, ...] | None = setting(list_of(_weight, 5, 5), None)
    poles: tuple[float, ...] | None = setting(list_of(_weight, 1, 48), None)
    residues: tuple[float, ...] | None = setting(list_of(_weight, 2, 49), None)
    gauge_layers: tuple[LayerSpec, ...] = setting(layer_list, ())
    terms: tuple[LayerSpec, ...] = setting(layer_list, ())

    def quark_numbers(self) -> dict[str, tuple[float, ...]]:
        """The trainable keys of the quarks, as far as this action has them."""
        own = (*self.kind.weights, *self.kind.sign_numbers) if self.action else ()
        found = {name: getattr(self, name) for name in ("mass_factors", *own)}
        return {k: v if isinstance(v, tuple) else (v,) for k, v in found.items() if v is not None}

    def with_quark_numbers(self, numbers: Mapping[str, tuple[float, ...]]) -> Self:
        keys: dict[str, Any] = {k: v[0] if k == "height" else v for k, v in numbers.items()}
        return replace(self, **keys)

    def numbers(self) -> list[Any]:
        """The trainable numbers: the rows of each layer, then of c, of β and of the quarks."""
        tables = [layer.weights for layer in (*self.layers, *self.gauge_layers, *self.terms)]
        quarks = self.quark_numbers().values()
        return [*tables, (self.scale, *self.extra_scales), (self.beta,), *quarks]
