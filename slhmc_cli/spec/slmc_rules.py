"""The defaults of [slmc], and the runs for which it is hopeless."""

from dataclasses import replace

from ..errors import InputError
from ..network.paths import named_staples, parallel_links
from .determinant_cost import determinant_cost
from .layer_rules import require_loops, resolve_terms
from .learning_keys import SlmcSpec
from .schema import RunSpec
from .training_rules import with_optimizer
from .values import with_defaults, wrong

_USUAL_LOOPS = "plaquette", "polyakov_space", "polyakov_time"
_STEPS, _STEPS_WITH_TERMS, _BUFFER = 600, 3000, 300
SLMC_KEYS = {
    "heatbath": {"sweeps", "overrelaxation"},
    "hmc": {"integrator", "length", "steps", "gauge_substeps", "precision"},
}


def _in_words(seconds: float) -> str:
    units = [(86400, "days"), (3600, "hours"), (60, "minutes")]
    length, unit = next((pair for pair in units if seconds > 2 * pair[0]), (1, "seconds"))
    return f"{float(f'{seconds / length:.2g}'):,g} {unit}"


def _require_determinant(slmc: SlmcSpec, spec: RunSpec) -> None:
    if not spec.fermion:
        raise InputError(
            '[slmc] stands in for quarks, so it needs a [fermion] table; or use "heatbath"'
        )
    if not spec.fermion.kind.hops:
        raise InputError(
            f'[slmc] does not work with fermion.action = "{spec.fermion.action}"; it takes the '
            "determinant of staggered and Wilson quarks only"
        )
    if (cost := determinant_cost(spec)).seconds > slmc.most_seconds:
        raise InputError(
            f"[slmc] is hopeless with lattice.size = {list(spec.lattice.size)}: each step's exact "
            f"determinant would take about {_in_words(cost.seconds)} and "
            f"{cost.bytes / 2**30:,.2f} GiB. Use HMC, or raise slmc.most_seconds from "
            f"{slmc.most_seconds:g}"
        )


def _heatbath_obstacle(slmc: SlmcSpec, spec: RunSpec) -> str | None:
    if slmc.terms:
        return "cannot update slmc.terms"
    size = spec.lattice.size
    for name in (*(slmc.loops or ()), *["rectangle"] * bool(spec.gauge.rectangle)):
        staples = named_staples(name, size, spec.custom_loops)
        if any(not any(site) for staple in staples for site in parallel_links(staple, size)):
            return f"cannot update the loop {name}, which passes a link twice on this lattice"
    return None


def resolve_slmc(slmc: SlmcSpec, spec: RunSpec) -> SlmcSpec:
    _require_determinant(slmc, spec)
    slmc = with_defaults(slmc, loops=_USUAL_LOOPS)
    loops = slmc.loops or ()
    require_loops(loops, "slmc.loops", spec)
    slmc = with_defaults(slmc, weights=(0.0,) * len(loops))
    if len(weights := slmc.weights or ()) != len(loops):
        raise wrong("slmc.weights", list(weights), f"a list of {len(loops)}, one for each loop")
    slmc = replace(slmc, terms=resolve_terms(slmc.terms, "slmc.terms", spec))
    obstacle = _heatbath_obstacle(slmc, spec)
    slmc = with_defaults(slmc, dynamics="hmc" if obstacle else "heatbath")
    if obstacle and slmc.dynamics == "heatbath":
        raise InputError(f'slmc.dynamics = "heatbath" {obstacle}')
    if unused := sorted(spec.produce.slmc.keys() - SLMC_KEYS[slmc.dynamics or ""]):
        raise InputError(
            f'produce.slmc.{unused[0]} does not apply with slmc.dynamics = "{slmc.dynamics}"'
        )
    slmc = with_optimizer(slmc, "slmc", spec, slmc.terms, _BUFFER)
    if spec.data and slmc.batch == 1:
        raise wrong("slmc.batch", 1, "at least 2 with [data], since only differences count")
    if not loops and all(term.frozen for term in slmc.terms):
        slmc = replace(slmc, steps=0)
    slmc = with_defaults(slmc, steps=_STEPS if slmc.optimizer == "lm" else _STEPS_WITH_TERMS)
    return with_defaults(slmc, validation=min(slmc.steps or 0, 200))
