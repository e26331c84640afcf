"""Each effective mass with the band of its fit, and the static potential."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .notation import with_error
from .panels import new_panels, style_of

# In a panel, points further than this from the fit, in its own size, are out of sight.
_VIEW = 0.35


def _points(panel: Any, algorithm: str, rows: Any, is_reliable: bool, note: str = "") -> None:
    color, marker = style_of(algorithm)
    label = algorithm.upper() + note + ", with a warning" * (not is_reliable)
    face = color if is_reliable else "white"
    panel.errorbar(
        *rows, fmt=marker, color=color, markerfacecolor=face, markersize=4, capsize=2, label=label
    )


def _effective_mass(panel: Any, name: str, ensembles: Mapping[str, Any]) -> None:
    for index, (algorithm, ensemble) in enumerate(ensembles.items()):
        own = ensemble["correlators"][name]
        rows = np.array([own["effective_mass"][key] for key in ("time", "value", "error")], float)
        rows = rows[:, np.isfinite(rows).all(axis=0)]
        rows[0] += 0.08 * (index - (len(ensembles) - 1) / 2)
        if not (entry := ensemble["observables"].get(own["energy"])):
            _points(panel, algorithm, rows, own["reliable"], ", no fit")
            continue
        value, error = entry["value"], entry["error"]
        _points(panel, algorithm, rows, entry["reliable"], f": {with_error(value, error)}")
        color = style_of(algorithm)[0]
        panel.fill_between(
            entry["fit"]["range"],
            value - error,
            value + error,
            color=color,
            alpha=0.25,
            linewidth=0,
        )
        panel.axhline(value, color=color, linewidth=0.5, linestyle=":")
        reach = max(min(_VIEW * value, 15 * error), 3 * error)
        panel.set_ylim(value - 0.7 * reach, value + 1.3 * reach)
    panel.set(xlabel="t", ylabel="effective mass", title=name)
    panel.set_xlim(left=0)
    panel.locator_params(axis="x", integer=True)
    panel.legend(fontsize="small")


def _masses(summary: Mapping[str, Any], is_wanted: Callable[[str], bool]) -> Figure | None:
    """A panel for each correlator that has a point with an error."""
    found: dict[str, dict[str, Any]] = {}
    for algorithm, ensemble in sorted(summary["ensembles"].items()):
        for name, own in ensemble.get("correlators", {}).items():
            if is_wanted(name) and any(own.get("effective_mass", {}).get("error", ())):
                found.setdefault(name, {})[algorithm] = ensemble
    if not found:
        return None
    figure, panels = new_panels(len(found))
    for panel, (name, ensembles) in zip(panels, found.items(), strict=True):
        _effective_mass(panel, name, ensembles)
    return figure


def _potential(summary: Mapping[str, Any]) -> Figure | None:
    figure, (panel,) = new_panels(1)
    for algorithm, ensemble in sorted(summary["ensembles"].items()):
        observables = ensemble["observables"]
        if not (entries := [entry for entry in observables.values() if "distance" in entry]):
            continue
        for is_reliable in {entry["reliable"] for entry in entries}:
            own = [entry for entry in entries if entry["reliable"] == is_reliable]
            _points(
                panel,
                algorithm,
                [[e[key] for e in own] for key in ("distance", "value", "error")],
                is_reliable,
            )
        if tension := observables.get("sqrt_string_tension"):
            r, (constant, slope, strength, *_) = (
                np.linspace(*tension["fit"]["range"]),
                tension["fit"]["parameters"],
            )
            panel.plot(
                r, constant + slope * r - strength / r, color=style_of(algorithm)[0], linewidth=0.8
            )
    if not panel.containers:
        return None
    panel.set(xlabel="r", ylabel="V(r)")
    panel.legend(fontsize="small")
    return figure


def mass_figures(summary: Mapping[str, Any]) -> dict[str, Figure]:
    figures = {
        "effective_mass": _masses(summary, lambda name: "potential" not in name),
        "effective_potential": _masses(summary, lambda name: "potential" in name),
        "potential": _potential(summary),
    }
    return {name: figure for name, figure in figures.items() if figure}
