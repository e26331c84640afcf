"""A trained predictor on its test fields, beside a linear fit to small loops on the same data."""

import json
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from ..analysis.gamma import gamma_method
from ..assembly.predictor import Predictor
from ..backend.groups.group import Field
from ..errors import DOMAINS, RunError
from ..nn import densities
from ..nn.densities import SiteValues
from ..storage.atomic import write_text
from .dataset import Dataset
from .holdout import Holdout

FORMAT = 1
# The fit site by site has settled after so many sites.
_ENOUGH_SITES = 100_000


class _LinearFit:
    """Weighted least squares, by normal equations about the first rows' means."""

    def __init__(self) -> None:
        self._center: Any = None
        self._square: Any = 0.0
        self._right: Any = 0.0
        self._coefficients: Any = None
        self.rows = 0

    def _design(self, features: Field) -> Field:
        self._center = features.mean(axis=0) if self._center is None else self._center
        return np.column_stack([features - self._center, np.ones(len(features))])

    def add(self, features: Field, targets: Field, weight: float) -> None:
        design, self.rows = self._design(features), self.rows + len(features)
        self._square += weight * design.T @ design
        self._right += weight * design.T @ targets

    def __call__(self, features: Field) -> Field:
        if self._coefficients is None:
            units = np.sqrt(self._square.diagonal())[:, None] + 1e-12
            inverse = np.linalg.pinv(self._square / units / units.T, 1e-10, hermitian=True)
            self._coefficients = inverse / units / units.T @ self._right
        return self._design(features) @ self._coefficients


class _SmallLoops:
    def __init__(self, predictor: Predictor) -> None:
        lattice = self._lattice = predictor.lattice
        self._loops, self._line = (
            SiteValues.of(lattice, function)
            for function in (densities.small_loops, densities.polyakov)
        )

    def of_field(self, links: Field) -> Field:
        """One row: the mean of each shape in space and in time, and |P|."""
        means = self._loops(links).mean(axis=0).reshape(-1, 4)
        line = np.hypot(*self._line(links).mean(axis=0))
        return np.concatenate([means[:, :3].mean(axis=1), means[:, 3], [line]])[None]

    def of_sites(self, links: Field) -> Field:
        """For each site, the loops through its own links and those of its eight neighbours."""
        own = self._loops(links).reshape(*self._lattice.size, -1)
        near = [np.roll(own, sign, mu) for mu in range(4) for sign in (1, -1)]
        return np.concatenate([own, *near], axis=-1).reshape(self._lattice.volume, -1)


def _mean(values: Field, weights: Field) -> dict[str, Any]:
    mean = np.average(values, weights=weights)
    return {"value": float(mean), "error": gamma_method([weights * (values - mean)]).error}


def _explained(squares: Field, deviations: Field, weights: Field) -> dict[str, Any] | None:
    """1 − ⟨squares⟩ / ⟨deviations⟩, or None where the target does not vary."""
    if (variance := np.average(deviations, weights=weights)) <= 0:
        return None
    ratio = np.average(squares, weights=weights) / variance
    return _mean(1 - ratio - (squares - ratio * deviations) / variance, weights)


def _scores(rows: dict[str, Any], name: str, weights: Field, has_classes: bool) -> dict[str, Any]:
    true, squares = rows["true"], (rows[name] - rows["true"]) ** 2
    if has_classes:
        return {"accuracy": _mean(1.0 * (rows[name] == true), weights)}
    mean = np.average(true, weights=weights) if np.ptp(true) else true[0]
    scores = {
        "rms_error": math.sqrt(np.average(squares, weights=weights)),
        "explained": _explained(squares, (true - mean) ** 2, weights),
    }
    if "site_mean" in rows:
        means = rows["site_mean"] - np.average(rows["site_mean"], weights=weights)
        deviations = rows["site_variance"] + means**2
        scores["explained_on_sites"] = _explained(rows[f"site_{name}"], deviations, weights)
    return scores


def write_report(
    dataset: Dataset,
    held: Holdout,
    predictor_for: Callable[[int], Predictor],
    target_of: Callable[[int], Field],
    values: Field,
) -> None:
    spec, loops_of = predictor_for(0).spec, cache(_SmallLoops)
    on_fields, on_sites, count = _LinearFit(), _LinearFit(), len(spec.classes)

    def unit(index: int) -> int:
        return predictor_for(index).lattice.volume if spec.extensive else 1

    def learn(index: int) -> None:
        links, loops = dataset.links(index), loops_of(predictor_for(index))
        target = np.arange(count) == values[index] if count else [values[index] / unit(index)]
        on_fields.add(
            loops.of_field(links), np.array([target], float), dataset.entries[index].weight
        )
        if spec.sitewise and on_sites.rows < _ENOUGH_SITES:
            on_sites.add(loops.of_sites(links), target_of(index), dataset.entries[index].weight)

    def test(index: int) -> dict[str, float]:
        links, predictor = dataset.links(index), predictor_for(index)
        linear, outputs = (
            on_fields(loops_of(predictor).of_field(links))[0],
            predictor.outputs(links),
        )
        row = {"true": values[index], "network": outputs[0], "linear": linear[0] * unit(index)}
        if not np.isfinite(outputs).all():
            raise RunError(f"the prediction is not finite on {dataset.path(index)}; {DOMAINS}")
        if count:
            row |= {"network": outputs.argmax(), "linear": linear.argmax()}
        if spec.sitewise:
            density, linear = target_of(index), on_sites(loops_of(predictor).of_sites(links))
            row |= {"site_mean": density.mean(), "site_variance": density.var()}
            for name, guess in {"network": predictor.fitted(links), "linear": linear}.items():
                row[f"site_{name}"] = np.mean((guess - density) ** 2)
        return row

    # In a mixed order, since the fit site by site may stop early.
    dataset.each(
        "linear fit", sorted(held.training, key=lambda k: dataset.entries[k].checksum), learn
    )
    tested, weights = dataset.each("test", held.test, test), dataset.examples(held.test).weights
    rows = {key: np.array([row[key] for row in tested], float) for key in tested[0]}
    report = {
        "format": FORMAT,
        "target": spec.target,
        "classes": list(spec.classes),
        "fields": {name: len(getattr(held, name)) for name in ("training", "stopping", "test")},
        **{name: _scores(rows, name, weights, bool(count)) for name in ("network", "linear")},
        "warnings": [held.warning] if held.warning else [],
        "test": {"file": [dataset.entries[k].path for k in held.test], "weight": weights.tolist()}
        | {key: rows[key].tolist() for key in ("true", "network", "linear")},
    }
    text = json.dumps(report, indent=1, allow_nan=False) + "\n"
    dataset.context.ranks.from_root(partial(write_text, dataset.folder.report, text, True))
