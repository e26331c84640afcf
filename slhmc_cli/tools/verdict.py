"""What each chain of `slhmc compare` delivered, which won, and when its training has paid."""

import math
import re
from collections.abc import Mapping
from typing import Any

from ..analysis.ensemble import Ensemble
from ..analysis.gamma import gamma_method
from ..analysis.summary import summarize_ensemble
from ..spec.schema import BiasSpec, LatticeSpec
from ..storage.chainstore import BIAS_COLUMNS, BOOKKEEPING, Columns

FEWEST_ACCEPTED = 30
TOPOLOGICAL = re.compile(r"(?:charge|charge_squared|topological_susceptibility)_t(.*)")
# How results name the contenders that have learned, and the algorithm behind each name.
LEARNERS = {"trained": "slhmc", "biased": "biased", "tempered": "tempered", "slmc": "slmc"}
# Contenders that are no algorithm of their own.
_YARDSTICKS = "untrained", "exact", "shifted", "own"
_RIVALS = {
    ("trained", "exact"): "HMC with the exact force",
    ("slmc", "shifted"): "An action with only beta shifted",
    ("hmc", "own"): "With the run's own settings it",
}


def _with_error(value: float, error: float | None) -> dict[str, float | None]:
    return {"value": value, "error": error}


def performance(
    columns: Columns,
    observable: str,
    lattice: LatticeSpec,
    bias: BiasSpec | None = None,
    leaps: bool = False,
) -> dict[str, Any]:
    """`cost` is error² × seconds. A chain whose error cannot be trusted has none."""
    acceptance, work, time = (
        gamma_method([columns[k]]) for k in ("accepted", "iterations", "seconds")
    )
    accepted, time_error = acceptance.value / time.value, (time.error or 0) / time.value
    result: dict[str, Any] = {
        "acceptance": _with_error(acceptance.value, acceptance.error),
        "iterations": _with_error(work.value, work.error),
        "seconds": _with_error(time.value, time.error),
        "accepted_per_second": _with_error(
            accepted, math.hypot((acceptance.error or 0) / time.value, accepted * time_error)
        ),
        **dict.fromkeys(["tau_int", "samples_per_second", "mean", "cost"]),
        "warnings": [],
    }
    if columns["accepted"].sum() < FEWEST_ACCEPTED:
        return result | {"warnings": ["it accepts almost nothing"]}
    ensemble = Ensemble(bias=bias, leaps=leaps)
    # Only what the observable rests on, so that every warning is about it.
    sources = "charge_t" if TOPOLOGICAL.fullmatch(observable) else observable
    names = [n for n in columns if n in (*BOOKKEEPING, *BIAS_COLUMNS) or n.startswith(sources)]
    ensemble.add_rows(0, {name: columns[name] for name in names})
    summary, warnings = summarize_ensemble(ensemble, lattice)
    entry, seconds = summary["observables"].get(observable), columns["seconds"].sum()
    if not (entry and entry["error"]):
        return result | {"warnings": [f"it gives no error for {observable}"]}
    marks = {key: entry[key] for key in ("reliable", "doubts")}
    result |= {"mean": _with_error(entry["value"], entry["error"]) | marks, "warnings": warnings}
    if not (entry["reliable"] or _is_only_short(result)):
        return result
    relative = math.hypot(entry["tau_int_error"] / entry["tau_int"], time_error)
    samples = entry.get("effective_samples", ensemble.trajectories / (2 * entry["tau_int"]))
    rate, cost = samples / seconds, entry["error"] ** 2 * seconds
    return result | {
        "tau_int": _with_error(entry["tau_int"], entry["tau_int_error"]) | marks,
        "samples_per_second": _with_error(rate, rate * relative) | marks,
        "cost": _with_error(cost, cost * relative) if entry["reliable"] else None,
    }


def _is_only_short(result: Mapping[str, Any]) -> bool:
    """Whether nothing is known against an algorithm but that its chain should be longer."""
    doubts = set(result["mean"]["doubts"]) if result["mean"] else set()
    return bool(doubts) and doubts <= {"too_short", "few_changes"}


def ranking(results: Mapping[str, Any]) -> list[str]:
    """Cheapest first, without those that have no cost."""
    costs = {name: result["cost"]["value"] for name, result in results.items() if result["cost"]}
    return sorted(costs, key=costs.__getitem__)


def payback(results: Mapping[str, Any], name: str) -> int | None:
    """The trajectories after which a learner, training included, beats all that needs no training.

    With the gain g, a run of s seconds takes the other g · s, so training T pays at T / (g − 1).
    """
    own, plain = (
        results[name],
        [other for other in ranking(results) if other not in (*LEARNERS, "shifted")],
    )
    if not (own["cost"] and plain):
        return None
    gain = results[plain[0]]["cost"]["value"] / own["cost"]["value"]
    if gain <= 1:
        return None
    return math.ceil(own["training_seconds"] / (gain - 1) / own["seconds"]["value"])


def _gain(results: Mapping[str, Any], name: str, other: str) -> tuple[float, float]:
    """How many times cheaper the first is, and the relative error of that."""
    own, theirs = (results[key]["cost"] for key in (name, other))
    relative = math.hypot(*(cost["error"] / cost["value"] for cost in (own, theirs)))
    return theirs["value"] / own["value"], relative


def verdict(results: Mapping[str, Any], observable: str) -> tuple[str | None, str]:
    """Among the algorithms that can be produced, and then beside their yardsticks."""
    winner, sentence = _among_algorithms(results, observable)
    for (own, other), words in _RIVALS.items():
        if {own, other} <= set(ranking(results)):
            factor, relative = _gain(results, own, other)
            sentence += (
                f" {words} costs {factor:.2f} +/- {factor * relative:.2f} times as much as "
                f"{LEARNERS[own].upper() if own in LEARNERS else 'tuned'}."
            )
    return winner, sentence


def _among_algorithms(results: Mapping[str, Any], observable: str) -> tuple[str | None, str]:
    names = [name for name in ranking(results) if name not in _YARDSTICKS]
    failed = [LEARNERS.get(n, n).upper() for n in results if n not in (*names, *_YARDSTICKS)]
    unranked = f" No error of {observable} can be trusted from {', '.join(failed)}." * bool(failed)
    is_open = any(_is_only_short(results[n]) for n in results if n not in _YARDSTICKS)
    if not names or (len(names) == 1 and is_open):
        return None, f"No verdict.{unranked} Raise --trajectories."
    winner = LEARNERS.get(names[0], names[0])
    if len(names) == 1:
        return winner, f"{winner.upper()} wins.{unranked}" if failed else "There is one algorithm."
    factor, relative = _gain(results, *names[:2])
    claim = (
        f"{factor:.2f} +/- {factor * relative:.2f} times cheaper than "
        f"{LEARNERS.get(names[1], names[1]).upper()} for the same error of {observable}"
    )
    if math.log(factor) < 2 * relative:
        return (
            None,
            f"No clear winner: {winner.upper()} is {claim}; raise --trajectories.{unranked}",
        )
    return winner, f"{winner.upper()} wins: it is {claim}.{unranked}"
