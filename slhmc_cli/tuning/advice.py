"""What tuning would save a run that has settings of its own."""

from collections.abc import Sequence
from dataclasses import replace

from numpy.random import Generator

from ..assembly.capacity import require_capacity
from ..assembly.theory import Theory
from ..backend.groups.group import Field
from ..errors import InputError
from ..quarks.effort import SINGLE_WORK
from ..spec.md_keys import TUNABLE
from ..spec.memory import chain_bytes, probe_bytes
from ..spec.parts import UPDATES
from ..spec.schema import RunSpec
from .choices import Choices
from .corrections import acceptance_at, variance_of
from .probe import Probe
from .search import CAUTIOUS, Limits, Search, Trial

_WORTH_SAYING = 2.0


def _produces_with_md(spec: RunSpec) -> bool:
    for name in spec.produce.algorithms or ():
        kind, own = UPDATES[name], getattr(spec.produce, name, {})
        has_sweeps = kind.biased and spec.bias and spec.bias.dynamics == "heatbath"
        if kind.has_dynamics and not (kind.gluonic or has_sweeps or own.keys() & set(TUNABLE)):
            return True
    return False


def _has_room(theory: Theory) -> bool:
    spec = theory.spec
    try:
        require_capacity(spec.lattice, chain_bytes(spec) + probe_bytes(spec), "", theory.context)
    except InputError:
        return False
    return True


def waste(theory: Theory, links: Field, delta_h: Sequence[float], generator: Generator) -> float:
    """The work for an accepted trajectory, over a cautious forecast for tuned settings.

    The forces are measured as the run has them, so that no kernel is compiled for the advice.
    """
    md, has_single = theory.spec.md, theory.lattice.layout.has_wide_sites
    free = tuple(key for key in TUNABLE if key not in ("slices", "gap", "hasenbusch"))
    choices = Choices(replace(theory.spec, md=replace(md, tune=free)), has_single)
    accurate = choices.accurate(md)
    ladders = choices.tolerance_ladder(md), choices.function_ladder(md)
    readings = Probe(theory, links, generator).read(accurate, *ladders)
    if all(md.with_keys(own.keys) != md for own in readings.functions):
        md = replace(md, rational_order=None)  # So many poles are as good as exact.
    trial = Trial(md, 0, 0, tuple(delta_h))
    own = Search(choices, [readings], [trial]).work(md)
    if choices.fastest_precision(md).precision == "single" != md.precision:
        readings = readings.with_solves_times(SINGLE_WORK)
    best = Search(choices, [readings], [trial]).best(md, Limits(), CAUTIOUS)
    return own / acceptance_at(variance_of(delta_h)) / (best.work / best.acceptance)


def advice(
    theory: Theory, links: Field, delta_h: Sequence[float], generator: Generator
) -> str | None:
    """From a field in equilibrium, and the ΔH that the settings have had on such fields."""
    if not (_produces_with_md(theory.spec) and _has_room(theory)):
        return None
    if not (factor := waste(theory, links, delta_h, generator)) >= _WORTH_SAYING:
        return None
    return (
        f"These [md] settings cost about {float(f'{factor:.2g}'):,g} times as much as tuned ones; "
        "`slhmc tune` finds those."
    )
