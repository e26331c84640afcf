"""Figures of a run: time series, histograms, and how training went."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..actions.potential import WALL_GAP, Potential
from ..spec.schema import BiasSpec
from ..storage.atomic import replacing
from ..storage.chainstore import WEIGHT_PREFIX, Columns
from ..storage.rundir import RunDirectory
from ..storage.weightsfile import read_bias
from .ensemble import FIELDS, Ensemble
from .estimators import Estimator
from .jackknife import automatic_bin_size, jackknife
from .mass_figures import mass_figures
from .panels import new_panels, plain, style_of
from .sectors import EXPLORE, FLATTEN, VALIDATE

_LABELS = {
    "plaquette": "plaquette",
    "polyakov_abs": "|Polyakov loop|",
    "chiral_condensate": "chiral condensate",
}
_BINS = 30
# A time series shows at most so many streams of an algorithm, and so many points of each.
_MOST_STREAMS, _MOST_POINTS = 8, 20_000


def _loss_figure(history: Columns) -> Figure:
    figure, panels = new_panels(2)
    steps, loss = history["trajectory"], history["loss"]
    window = max(1, len(loss) // 50, min(30, len(loss) // 10))
    running = np.convolve(loss, np.ones(window) / window, "valid")
    for panel, scale in zip(panels, ("log", "linear"), strict=True):
        panel.plot(steps, loss, ".", markersize=2, color="0.6", label="each step")
        panel.plot(steps[window - 1 :], running, color="C3", label=f"mean of {window}")
        panel.set(xlabel="training step", ylabel="loss", yscale=scale if loss.any() else "linear")
    if running.min() > 0:  # Single steps scatter over many decades, and would flatten the mean.
        panels[0].set_ylim(bottom=running.min() / 10)
    panels[1].legend()
    return figure


def _weights_figure(history: Columns) -> Figure:
    groups: dict[str, dict[str, Any]] = {}
    for name, values in history.items():
        if name.startswith(WEIGHT_PREFIX):
            owner, _, weight = plain(name.removeprefix(WEIGHT_PREFIX)).partition(":")
            groups.setdefault(owner, {})[weight or owner] = values
    figure, panels = new_panels(len(groups))
    for panel, (owner, weights) in zip(panels, groups.items(), strict=True):
        lines = [panel.plot(history["trajectory"], values)[0] for values in weights.values()]
        panel.set(xlabel="training step", ylabel="weight", title=owner)
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.18), "ncols": 3}
        panel.legend(lines, [f" {name}" for name in weights], fontsize="x-small", **below)
    return figure


def _is_reliable(summary: Mapping[str, Any], algorithm: str, name: str) -> bool:
    return bool(summary["ensembles"][algorithm]["observables"].get(name, {}).get("reliable", True))


def _histogram_figure(
    ensembles: Mapping[str, Ensemble], summary: Mapping[str, Any], names: list[str]
) -> Figure:
    figure, panels = new_panels(len(names))
    for panel, name in zip(panels, names, strict=True):
        data = {algorithm: list(e.series(name).values()) for algorithm, e in ensembles.items()}
        edges = np.histogram_bin_edges(np.concatenate([s for v in data.values() for s in v]), _BINS)
        width = edges[1] - edges[0]
        for algorithm, streams in data.items():
            if not streams:
                continue
            ensemble = ensembles[algorithm]
            size = automatic_bin_size(streams, Estimator(ensemble).estimate(name)[0].tau_int)
            bins = [np.digitize(series, edges[1:-1]) for series in streams]
            weights = ensemble.weights(name)
            results = [
                jackknife([(b == k) / width for b in bins], size, weights=weights)
                for k in range(_BINS)
            ]
            density, errors = np.array([(value, error or 0.0) for value, error in results]).T
            color, marker = style_of(algorithm)
            offset = min(0.24, 0.8 / len(data)) * (
                sorted(data).index(algorithm) - (len(data) - 1) / 2
            )
            panel.stairs(density, edges, color=color, alpha=0.4)
            centres = edges[:-1] + (0.5 + offset) * width
            style = {"color": color, "markersize": 3, "label": algorithm.upper()}
            panel.errorbar(centres, density, errors, fmt=marker, **style)
        panel.set(xlabel=_LABELS.get(name, name), ylabel="probability density")
        # The plaquette of a large lattice needs many digits, and so room for them.
        panel.locator_params(axis="x", nbins=4)
        panel.ticklabel_format(axis="x", useOffset=False)
        if doubted := [a.upper() for a in sorted(data) if not _is_reliable(summary, a, name)]:
            panel.set_title(f"! A warning concerns {', '.join(doubted)}", fontsize="small")
        if name.startswith("charge_t"):  # Rare sectors would not show otherwise.
            panel.set_yscale("log")
    panels[0].legend()
    return figure


def _draw_series(panel: Any, columns: Columns, name: str, **style: Any) -> None:
    if name in columns:
        rows = np.flatnonzero(~np.isnan(columns[name]))
        rows = rows[:: max(1, math.ceil(len(rows) / _MOST_POINTS))]
        marker = "." if len(rows) < 50 else ""
        panel.plot(columns["trajectory"][rows], columns[name][rows], marker=marker, **style)


def _series_figure(ensembles: Mapping[str, Ensemble], names: list[str], start: Columns) -> Figure:
    """A row for each observable and a column for each algorithm, below the thermalization."""
    rows = len(names) + bool(start)
    figure = Figure(
        figsize=(max(8.0, 5.5 * len(ensembles)), 1.9 * rows + 0.5), layout="constrained"
    )
    grid = figure.add_gridspec(rows, len(ensembles))
    if start:
        panel = figure.add_subplot(grid[0, :])
        _draw_series(panel, start, "plaquette", color="0.3", linewidth=0.8)
        panel.set(title="thermalization", xlabel="trajectory", ylabel="plaquette")
    for row, name in enumerate(names, bool(start)):
        panels: list[Any] = []
        for column, (algorithm, ensemble) in enumerate(sorted(ensembles.items())):
            panel = figure.add_subplot(grid[row, column], sharey=panels[0] if panels else None)
            panels.append(panel)
            streams = list(ensemble.streams.values())[:_MOST_STREAMS]
            for index, columns in enumerate(streams):
                color = style_of(algorithm)[0] if index == 0 else str(0.45 + 0.05 * index)
                _draw_series(panel, columns, name, color=color, linewidth=0.4, zorder=-index)
            if name == names[0]:
                others = ": the first stream in colour, others in grey" * (len(streams) > 1)
                panel.set_title(algorithm.upper() + others)
            if name == names[-1]:
                panel.set_xlabel("file" if algorithm == FIELDS else "trajectory")
        panels[0].set_ylabel(plain(_LABELS.get(name, name)))
    return figure


def _bias_figure(history: Columns, bias: BiasSpec) -> Figure:
    """What the frozen network reads, its potential, and how training went."""
    assert bias.peak
    figure, (reading, shape, course) = new_panels(3)
    final, potential = history["phase"] >= FLATTEN, Potential(bias.charge, bias.peak, bias.heights)
    reading.plot(history["flowed_charge"][final], history["q"][final], ".", markersize=3)
    reading.set(xlabel="charge after a long flow", ylabel="q")
    q = np.linspace(-1, 1, 2001) * (bias.charge + WALL_GAP + 0.2)
    shape.plot(q, [potential(value) for value in q])
    shape.set(xlabel="q", ylabel="V(q)")
    for phase, label in [(EXPLORE, "explore"), (FLATTEN, "flatten"), (VALIDATE, "frozen")]:
        rows = history["phase"] == phase
        course.plot(history["trajectory"][rows], history["q"][rows], linewidth=0.4, label=label)
    course.set(xlabel="training trajectory", ylabel="q")
    course.legend(fontsize="x-small")
    return figure


def _measurement_figures(
    ensembles: Mapping[str, Ensemble], summary: Mapping[str, Any], start: Columns
) -> dict[str, Figure]:
    figures = {}
    # The charge after the longest flow is the slowest thing in most runs.
    charges = [n for e in ensembles.values() for n in e.observables if n.startswith("charge_t")]
    names = [n for n in (*_LABELS, *charges[-1:]) if any(e.series(n) for e in ensembles.values())]
    if names:
        figures["histograms"] = _histogram_figure(ensembles, summary, names)
    if names or start:
        figures["timeseries"] = _series_figure(ensembles, names, start)
    return figures | mass_figures(summary)


def save_figures(folder: Path, figures: Mapping[str, Figure]) -> list[Path]:
    for name, figure in figures.items():
        with replacing(folder / f"{name}.png") as file:
            figure.savefig(file, format="png", dpi=110)
    return [folder / f"{name}.png" for name in figures]


def draw_figures(
    directory: RunDirectory, ensembles: Mapping[str, Ensemble], summary: Mapping[str, Any]
) -> list[Path]:
    figures = {}
    for table, prefix in [("effective", ""), ("slmc", "slmc_")]:
        if "loss" in (history := directory.trainings[table].history.columns()):
            figures[f"{prefix}loss"] = _loss_figure(history)
            figures[f"{prefix}weights"] = _weights_figure(history)
    if directory.bias_seal.exists():
        figures["bias"] = _bias_figure(directory.bias.columns(), read_bias(directory.bias_file))
    figures |= _measurement_figures(ensembles, summary, directory.thermalize.columns())
    return save_figures(directory.analysis, figures)


def draw_field_figures(folder: Path, ensemble: Ensemble, summary: Mapping[str, Any]) -> list[Path]:
    return save_figures(folder, _measurement_figures({FIELDS: ensemble}, summary, {}))
