"""Which keys of [md] a run tunes, and what their values depend on."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from ..errors import InputError
from .md_keys import TIGHTEST_SINGLE_TOLERANCE, TUNABLE, MdSpec
from .precision_rules import check_precision
from .schema import RunSpec
from .values import entries, to_plain

# From a hot or cold start, a shorter thermalization never sees a field like those to come.
FEWEST_TRAJECTORIES = 20
# An effective action has no heavier masses, and its own operator and poles.
_OF_THE_TARGET = "rational_order", "slices", "gap", "hasenbusch", "hasenbusch_substeps"


def with_stored_md(
    given: RunSpec, document: dict[str, Any], read_stored: Callable[[], RunSpec | None]
) -> RunSpec:
    """A directory that has settings keeps them, unless the file asks for tuning by name."""
    is_asked = "tune" in entries(entries(document, "").get("md", {}), "md")
    if is_asked or not given.md.tune or not (stored := read_stored()) or stored.md.tune:
        return given
    keys = {key: getattr(stored.md, key) for key in TUNABLE}
    return replace(given, md=replace(given.md, **keys, tune=()))


def as_written(spec: RunSpec) -> dict[str, Any]:
    """The settings as a run file has them, without the values that are tuned."""
    plain, tune = to_plain(spec), spec.md.tune
    plain["md"] = md = {key: value for key, value in plain["md"].items() if key not in tune}
    if tune and set(tune) == set(TUNABLE) - md.keys():
        md["tune"] = True
    return plain


def with_all_free(spec: RunSpec, md: MdSpec, kept: Sequence[str] = ()) -> RunSpec:
    """The run that tunes all keys of `md` but those that are kept."""
    tune = tuple(key for key in TUNABLE if key not in kept)
    free = MdSpec(**md.dynamics(), max_iterations=md.max_iterations, solver=md.solver, tune=tune)
    return replace(spec, md=free.untuned())


def free_keys(spec: RunSpec) -> list[str]:
    idle: Sequence[str] = _OF_THE_TARGET if spec.effective else ()
    if not spec.fermion:
        idle = ("tolerance", *_OF_THE_TARGET)
    return [key for key in spec.md.tune if key not in idle]


def tunes_itself(spec: RunSpec) -> bool:
    start = spec.thermalize
    is_long_enough = start.starts_from_file or start.trajectories >= FEWEST_TRAJECTORIES
    return bool(free_keys(spec)) and is_long_enough


def allows_single(spec: RunSpec, md: MdSpec) -> bool:
    """Whether every algorithm of the run could use these dynamics in single precision."""
    tolerance = max(md.tolerance, TIGHTEST_SINGLE_TOLERANCE * ("tolerance" in md.tune))
    try:
        check_precision(replace(spec, md=replace(md, precision="single", tolerance=tolerance)))
    except InputError:
        return False
    return True


def tuning_task(spec: RunSpec) -> dict[str, Any]:
    """All that can change in a directory, and that the tuned values depend on."""
    md = spec.md.untuned()
    given = {key: value for key, value in md.dynamics().items() if key not in md.tune}
    return {
        "keys": free_keys(spec),
        "given": {key: to_plain(value) for key, value in given.items() if value is not None},
        "may_be_single": allows_single(spec, replace(md, slices=2 * spec.has_chiral_quarks)),
    }
