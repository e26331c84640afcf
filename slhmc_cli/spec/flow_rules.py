"""How many steps a `flow` layer needs for its weights, and which steps an older run keeps."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from ..network.stability import LIMITS, fastest_rate, step_count
from .gauge_keys import MOST_FLOW_STEPS, LayerSpec
from .parts import USUAL_FLOW_STEPS
from .schema import RunSpec

# Up to version 0.2.0, this was the default of measure.flow.step.
_EARLIER_STEP = 0.05


def _exponent(layer: LayerSpec, spec: RunSpec) -> float:
    """λ times the time, for the wave that the layer damps fastest."""
    assert layer.loops and layer.time
    weights = dict(zip(layer.loops, layer.rows, strict=True))
    return layer.time * fastest_rate(weights, spec.lattice.size, spec.custom_loops)


def _fewest_steps(layer: LayerSpec, spec: RunSpec) -> int:
    return step_count(_exponent(layer, spec), LIMITS[layer.integrator or ""])


def with_enough_steps(layer: LayerSpec, spec: RunSpec) -> LayerSpec:
    """The usual number if that is stable, and else enough to be accurate too."""
    if _fewest_steps(layer, spec) <= USUAL_FLOW_STEPS:
        return replace(layer, steps=USUAL_FLOW_STEPS)
    return replace(layer, steps=min(step_count(_exponent(layer, spec), 1.0), MOST_FLOW_STEPS))


def unstable_layers(networks: Mapping[str, Sequence[LayerSpec]], spec: RunSpec) -> list[str]:
    """A warning for each. Such a layer is still covariant, so a chain that uses it stays exact."""
    return [
        f"{key}.{index} is beyond the limit of stability: with its weights a flow needs at least "
        f"{fewest:,} steps, and with {layer.steps:,} it makes the field rougher, not smoother"
        for key, layers in networks.items()
        for index, layer in enumerate(layers, 1)
        if layer.type == "flow" and (fewest := _fewest_steps(layer, spec)) > (layer.steps or 0)
    ]


def with_stored_steps(given: RunSpec, read_stored: Callable[[], RunSpec | None]) -> RunSpec:
    """Before defaults are filled in. A directory keeps the fixed ones that it was made with."""
    flow = given.measure.get("flow")
    has_layers = any(x.type == "flow" for layers in given.networks().values() for x in layers)
    if not ((flow or has_layers) and (stored := read_stored())):
        return given
    if flow and not flow.step and getattr(stored.measure.get("flow"), "step", 0) == _EARLIER_STEP:
        given = replace(given, measure=given.measure | {"flow": replace(flow, step=_EARLIER_STEP)})
    earlier = {
        f"{key}.{index}": layer
        for key, layers in stored.networks().items()
        for index, layer in enumerate(layers, 1)
        if layer.steps == USUAL_FLOW_STEPS
    }

    def keep(layer: LayerSpec, key: str) -> LayerSpec:
        own = {name: value for name, value in vars(layer).items() if value is not None}
        is_same = key in earlier and replace(earlier[key], **own) == earlier[key]
        return replace(layer, steps=USUAL_FLOW_STEPS) if is_same else layer

    return given.with_each_layer(keep)
