"""Which stages a change of settings would spoil."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..spec.parts import UPDATES, biased_updates, learned_updates
from ..spec.schema import RunSpec
from ..spec.values import to_plain

STAGES = frozenset({"thermalize", "train", "bias", *UPDATES})
BIASED = frozenset({"bias", *biased_updates()})
# A bias is trained, and used, with the dynamics of the effective action.
LEARNED = frozenset({"train", *learned_updates(), *BIASED})


@dataclass(frozen=True)
class Change:
    key: str
    old: Any
    new: Any
    spoils: frozenset[str]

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


def _spoiled_by(key: str, before: Any, after: Any, old: RunSpec) -> frozenset[str]:
    table, _, name = key.partition(".")
    grows = isinstance(before, int) and isinstance(after, int) and after > before
    if key in ("format", "train.validation") or key.endswith(".max_iterations"):
        return frozenset()
    if table == "produce":
        return frozenset({name.partition(".")[0]}) & frozenset(UPDATES)
    if table == "bias":
        return BIASED
    if table in ("measure", "valence"):
        measures_while_training = old.train and old.train.algorithm == "slhmc"
        return STAGES - {"thermalize", "bias"} - (set() if measures_while_training else {"train"})
    if table == "loops":
        loop = name.partition(".")[0]
        users = [
            k for k, layers in old.networks().items() for x in layers if loop in (x.loops or ())
        ]
        return frozenset().union(*(_spoiled_by(user, None, None, old) for user in users))
    if table in ("effective", "train"):
        return LEARNED - ({"train"} if key == "train.steps" and grows else set())
    return STAGES - ({"thermalize"} if key == "thermalize.trajectories" and grows else set())


def changes_between(old: RunSpec, new: RunSpec) -> list[Change]:
    return [
        Change(key, before, after, _spoiled_by(key, before, after, old))
        for key, before, after in _differences(to_plain(old), to_plain(new), "")
    ]
