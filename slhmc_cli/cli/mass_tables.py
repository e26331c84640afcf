"""What has been fitted, as tables for people."""

from collections.abc import Mapping
from typing import Any

from ..observables.column_names import COMPANIONS, HADRON
from .output import MARKED, Table, value_cell

_UNITS = {"r0": "x r0", "sqrt_t0": "x sqrt(t0)"}
_TITLE = "Fits in lattice units, each with the range that weighs most"


def is_shown_here(observables: Mapping[str, Any]) -> set[str]:
    """Those that the table of means leaves out. Beside other hadrons, the pion's slices go too."""
    slices = {name: HADRON.fullmatch(name) for name in observables}
    usual = "pion", *COMPANIONS
    has_more = any(m and m["name"].rstrip("_0123456789") not in usual for m in slices.values())
    return {
        name
        for name, entry in observables.items()
        if "fit" in entry
        or name.endswith(("string_tension", *(f"_times_{unit}" for unit in _UNITS)))
        or (has_more and (slices[name] or "effective_mass" in name))
    }


def _fit_cells(fit: Mapping[str, Any]) -> list[Any]:
    states = f"{fit['states']}{'+1' * fit['partner']}" if "states" in fit else None
    p_value = None if fit["p_value"] is None else f"{fit['p_value']:.2f}"
    return [f"{fit['chi2']:.1f}/{fit['dof']}", p_value, "{:g}-{:g}".format(*fit["range"]), states]


def fit_table(
    ensembles: Mapping[tuple[str, ...], Any], labels: list[str], distances: bool = False
) -> list[Table]:
    """An ensemble's key has a cell for each of the `labels`. V(r) has a table of its own."""
    found = [
        (key, name, own["observables"])
        for key, own in ensembles.items()
        for name, entry in own["observables"].items()
        if "fit" in entry and ("distance" in entry) == distances
    ]
    units = [
        unit for unit in _UNITS if any(f"{name}_times_{unit}" in own for _, name, own in found)
    ]
    rows = [
        [*key, name, *[f"{own[name].get('distance', 0):.2f}"] * distances, value_cell(own[name])]
        + [(entry := own.get(f"{name}_times_{unit}")) and value_cell(entry) for unit in units]
        + _fit_cells(own[name]["fit"])
        for key, name, own in found
    ]
    columns = [
        *labels,
        "fit",
        *["r"] * distances,
        "value",
        *map(_UNITS.__getitem__, units),
        "chi^2/dof",
        "p",
        "range",
        "states",
    ]
    title = "The static potential" if distances else _TITLE
    title += MARKED * any(not own[name]["reliable"] for _, name, own in found)
    return [Table(columns, rows, title, len(labels) + 1)] * bool(rows)


def _operator_table(ensembles: Mapping[str, Any]) -> list[Table]:
    rows = []
    for algorithm, ensemble in ensembles.items():
        own = ensemble.get("correlators", {}).get("glueball_scalar", {})
        masses = {k: v for k, v in own.get("first_masses", {}).items() if v["value"] is not None}
        names = [name for name in masses if name.startswith("term")] + ["loops", "all", "gain"]
        shown = [name for name in names if name in masses and "gain" in masses]
        rows += [
            [algorithm.upper(), name, value_cell(masses[name] | {"reliable": own["reliable"]})]
            for name in shown
        ]
    title = (
        "What [operators] add: the scalar's effective mass from t = 0 to 1, where lower is better"
    )
    return [Table(["", "operators", "mass"], rows, title, 2)] * bool(rows)


def mass_tables(ensembles: Mapping[str, Any]) -> list[Table]:
    labels = [""] * (len(ensembles) > 1)
    keyed = {(name.upper(),) * len(labels): own for name, own in ensembles.items()}
    return [*fit_table(keyed, labels, True), *_operator_table(ensembles), *fit_table(keyed, labels)]
