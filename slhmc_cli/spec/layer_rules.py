"""The defaults of a layer's keys, and the keys that do not apply to it."""

from ..errors import InputError
from ..network.paths import NAMED_PATHS, POLYAKOV_DIRECTIONS, is_spatial, named_staples
from .flow_rules import with_enough_steps
from .gauge_keys import LayerSpec, keeps_phase
from .parts import LAYERS
from .schema import RunSpec
from .values import choice, with_defaults, wrong


def require_loops(names: tuple[str, ...] | None, key: str, spec: RunSpec) -> None:
    for name in names or ():
        choice(*NAMED_PATHS, *POLYAKOV_DIRECTIONS, *spec.loops)(name, key)


def _require_time_slices(layer: LayerSpec, key: str, spec: RunSpec) -> None:
    if layer.is_own and not layer.is_function:
        raise InputError(f"{key} must keep to a time slice, so it has to be a function of nn")
    for name in (*(layer.loops or ()), *(layer.inputs or ())):
        staples = named_staples(name, spec.lattice.size, spec.custom_loops)
        if not any(is_spatial((mu, *way)) for mu, way in staples):
            raise InputError(f"{key} must keep to a time slice, and no {name} loop lies in one")


def _layer(layer: LayerSpec, key: str, spec: RunSpec) -> LayerSpec:
    kind = layer.kind
    unused = ["loops"] * bool(kind.weights or layer.is_function)
    unused += [
        name for other in LAYERS.values() for name in other.options if name not in kind.options
    ]
    for name in unused:
        if getattr(layer, name) is not None:
            raise InputError(f"{key}.{name} does not apply to a layer of type {layer.type!r}")
    require_loops(layer.loops, f"{key}.loops", spec)
    if layer.spatial:
        _require_time_slices(layer, key, spec)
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


def resolve_layers(layers: tuple[LayerSpec, ...], key: str, spec: RunSpec) -> tuple[LayerSpec, ...]:
    for index, layer in enumerate(layers, 1):
        if layer.is_own and keeps_phase(layers[: index - 1]) and spec.lattice.colors > 2:
            raise InputError(
                f"{key}.{index}: a layer in a file of its own needs SU(N) links, and an nhyp or "
                "fat7 layer before it gives U(N) ones; put it before that layer"
            )
    return tuple(_layer(layer, f"{key}.{index}", spec) for index, layer in enumerate(layers, 1))


def resolve_fixed_layers(
    layers: tuple[LayerSpec, ...], key: str, spec: RunSpec
) -> tuple[LayerSpec, ...]:
    for index, layer in enumerate(layers, 1):
        if layer.weights is None and not (layer.is_own and layer.is_function):
            what = "the target" if key == "fermion.layers" else "a measurement"
            raise InputError(f"{key}.{index}.weights is missing; {what} is not trained")
    return resolve_layers(layers, key, spec)


def require_numbers(layer: LayerSpec, key: str, job: str) -> None:
    """Of a layer that has to end in invariant numbers."""
    if not (layer.kind.action_code or (layer.is_own and layer.is_function)):
        kinds = ", ".join(f'"{name}"' for name, kind in LAYERS.items() if kind.action_code)
        article = "an" if job[0] in "aeiou" else "a"
        expectation = f'{article} {job}: {kinds}, or a function such as "mine.py:{job}"'
        raise wrong(f"{key}.type", layer.type, expectation)


def resolve_terms(terms: tuple[LayerSpec, ...], key: str, spec: RunSpec) -> tuple[LayerSpec, ...]:
    for index, term in enumerate(terms, 1):
        require_numbers(term, f"{key}.{index}", "action")
    return resolve_layers(terms, key, spec)
