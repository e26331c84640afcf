"""Which stages a change of settings would spoil."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..spec.learning_keys import TRAINED_ON
from ..spec.md_keys import DYNAMICS
from ..spec.md_rules import as_written
from ..spec.parts import MEASUREMENTS, UPDATES, biased_updates, learned_updates, measurement_of
from ..spec.schema import FLOW_TABLES, RunSpec
from ..storage.rundir import TRAININGS, RunDirectory

STAGES = frozenset({"thermalize", "data", *(stage for stage, _ in TRAININGS.values()), *UPDATES})
BIASED = frozenset({"bias", *biased_updates()})
Uses = Mapping[str, frozenset[str]]
_HARMLESS = "format", "data.memory", "train.validation", "slmc.validation", "slmc.most_seconds"


def uses_in(directory: RunDirectory) -> Uses:
    """For each table, its training and all that uses the result.

    A bias is trained, and used, with the dynamics of the effective action. Every stream uses the
    predictor, but for those that began without one.
    """
    headers = {name: [own.header() for own in directory.streams(name).values()] for name in UPDATES}
    older = {name for name, own in headers.items() if own and not any(TRAINED_ON in h for h in own)}
    return {
        "bias": BIASED,
        "effective": frozenset({"train", *learned_updates(), *BIASED}),
        "slmc": frozenset({"slmc-training", "slmc"}),
        "predict": frozenset({"predict", *UPDATES}) - older,
        **{table: frozenset({table, *UPDATES}) for table in ("operators", *FLOW_TABLES)},
    }


def _is_of_dynamics(key: str) -> bool:
    """Such a key changes how a chain moves, and not what it samples."""
    *tables, name = key.split(".")
    return tables[:1] in (["md"], ["produce"]) and name in (*DYNAMICS, "tune")


@dataclass(frozen=True)
class Change:
    key: str
    old: Any
    new: Any
    spoils: frozenset[str]

    @property
    def is_of_dynamics(self) -> bool:
        return _is_of_dynamics(self.key)

    @property
    def is_of_theory(self) -> bool:
        return self.key.partition(".")[0] in ("lattice", "gauge", "fermion", "valence")

    def __str__(self) -> str:
        old, new = (json.dumps(v)[:60] if v is not None else "unset" for v in (self.old, self.new))
        return f"{self.key} from {old} to {new}"


def _differences(old: Any, new: Any, key: str) -> Iterator[tuple[str, Any, Any]]:
    if old == new:
        return
    if all(isinstance(side, list) and side and isinstance(side[0], dict) for side in (old, new)):
        old, new = ({str(index): v for index, v in enumerate(side, 1)} for side in (old, new))
    if all(side is None or isinstance(side, dict) for side in (old, new)):
        old, new = old or {}, new or {}
        for name in old | new:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    else:
        yield key, old, new


def _spoiled_by(
    key: str, before: Any, after: Any, old: RunSpec, new: RunSpec, uses: Uses
) -> frozenset[str]:
    table, _, name = key.partition(".")
    grows = isinstance(before, int) and isinstance(after, int) and after > before
    if (
        table == "fit"
        or key in _HARMLESS
        or key.endswith((".max_iterations", "md.solver"))
        or _is_of_dynamics(key)
    ):
        return frozenset()
    if table in FLOW_TABLES and name.endswith("every"):
        return frozenset(UPDATES)
    if table == "produce":
        return frozenset({name.partition(".")[0]}) & frozenset(UPDATES)
    if table == "transformation":
        return frozenset({"transformed"})
    if table in ("measure", "valence"):
        measuring = (TRAININGS[t][0] for t in ("effective", "slmc") if old.learns_while_running(t))
        smears = name.startswith(("glueball.layers", "glueball.levels"))
        trained = ["predict"] * _decides_target(key, old) + ["operators"] * smears
        return frozenset({*UPDATES, *measuring, *trained})
    if table == "loops":
        loop = name.partition(".")[0]
        users = [
            k for k, layers in old.networks().items() for x in layers if loop in (x.loops or ())
        ]
        users += ["slmc.loops"] * bool(old.slmc and loop in (old.slmc.loops or ()))
        users += ["measure.glueball.loops"] * (
            loop in getattr(old.measure.get("glueball"), "loops", ())
        )
        users += ["variates.operator"] * bool(old.variates and old.variates.operator == loop)
        return frozenset().union(*(_spoiled_by(user, None, None, old, new, uses) for user in users))
    if table == "data":
        tables = [t for spec in (old, new) for t in spec.learners if spec.trains_on_files(t)]
        spoiled = frozenset({"data"} if name in ("", "count", "spacing") else ())
        spoiled = spoiled.union(*(uses[t] for t in tables))
        return spoiled - {TRAININGS[t][0] for t in tables if name == "epochs" and t != "bias"}
    if (table := {"train": "effective"}.get(table, table)) in uses:
        goes_on = name == "steps" and grows and table not in ("bias", *FLOW_TABLES) and not old.data
        return uses[table] - ({TRAININGS[table][0]} if goes_on else set())
    spoiled = STAGES - ({"thermalize"} if key == "thermalize.trajectories" and grows else set())
    # A predictor from other fields takes any lattice and theory.
    is_free = old.data and old.data.fields and key not in ("seed", "lattice.colors")
    return spoiled - {"predict"} if is_free and not _decides_target(key, old) else spoiled


def _decides_target(key: str, spec: RunSpec) -> bool:
    """Whether the predictor's target is a measurement whose values depend on the key."""
    if not (
        spec.trains("predict") and spec.predict and (name := measurement_of(spec.predict.target))
    ):
        return False
    if key.partition(".")[0] in ("fermion", "valence"):
        return MEASUREMENTS[name].needs_quarks
    return key.startswith(f"measure.{name}.") and not key.endswith(".every")


def changes_between(old: RunSpec, new: RunSpec, directory: RunDirectory) -> list[Change]:
    differences = list(_differences(as_written(old), as_written(new), ""))
    uses = uses_in(directory) if differences else {}
    return [Change(*own, _spoiled_by(*own, old, new, uses)) for own in differences]


def retrained(spoiled: frozenset[str], specs: Sequence[RunSpec], uses: Uses) -> list[str]:
    """The tables that `--retrain` starts again: those that have changed, or else all."""
    tables = [table for table in uses if any(getattr(spec, table) for spec in specs)]
    changed = [table for table in tables if TRAININGS[table][0] in spoiled]
    changed = changed or [table for table in tables if spoiled and spoiled <= uses[table]][:1]
    stages = frozenset().union(*(uses[table] for table in changed or tables))
    return [table for table in uses if TRAININGS[table][0] in stages]
