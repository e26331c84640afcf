"""Which theory a result is of, as keys of a run file."""

from typing import Any

from .gauge_keys import LayerSpec
from .key_text import lone
from .schema import LatticeSpec, RunSpec
from .values import to_plain


def layer_text(layer: LayerSpec) -> str:
    options = [f"{name} {to_plain(value)}" for name, value in layer.options().items()]
    options += ["spatial"] * bool(layer.spatial and not layer.is_function)
    # The weights of every link would not fit in a header.
    weights = "for each link" if layer.sharing == "link" else str(to_plain(layer.weights))
    return " ".join([layer.type, *(layer.loops or ()), weights, *options])


def lattice_keys(lattice: LatticeSpec) -> dict[str, Any]:
    return {"lattice.size": list(lattice.size), "lattice.colors": lattice.colors}


def theory_of(spec: RunSpec) -> dict[str, Any]:
    """The lattice, the couplings, and the quarks of the sea and of the measurements."""
    theory = lattice_keys(spec.lattice) | {
        f"gauge.{name}": v for name, v in vars(spec.gauge).items()
    }
    for table, quarks in {"fermion": spec.fermion, "valence": spec.valence}.items():
        if quarks:
            own = {name: getattr(quarks, name) for name in ("action", "mass", "flavors")}
            own |= {name: getattr(quarks, name) for name in (*quarks.kind.options, "boundary")}
            own["layers"] = "; ".join(map(layer_text, quarks.layers or ())) or None
            theory |= {f"{table}.{k}": lone(to_plain(v)) for k, v in own.items() if v is not None}
    return theory
