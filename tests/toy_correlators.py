"""Correlators of known states, with noise that is correlated in time and along the chain."""

import numpy as np
from scipy.signal import lfilter

from slhmc_cli.analysis.ensemble import Ensemble
from slhmc_cli.analysis.summary import summarize_fields
from slhmc_cli.observables.column_names import HadronQuarks
from slhmc_cli.spec.schema import LatticeSpec
from slhmc_cli.spec.spectrum_keys import FitSpec

T, MASS = 24, 0.6
SPINOR, STAGGERED = HadronQuarks(False, False, (0.1,)), HadronQuarks(True, False, (0.1, 0.3))


def pull(entry, truth):
    return (entry["value"] - truth) / entry["error"]


def chain(generator, shape, tau):
    """Normal numbers with this tau_int along the first axis."""
    keep, white = (2 * tau - 1) / (2 * tau + 1), generator.normal(size=shape)
    white[0] /= (1 - keep**2) ** 0.5
    return lfilter([(1 - keep**2) ** 0.5], [1, -keep], white, axis=0)


def cosh(energy, extent, sign=1):
    times = np.arange(extent)
    return np.exp(-energy * times) + sign * np.exp(-energy * (extent - times))


def noisy(generator, exact, count, tau=0.5, noise=0.1, growth=0.1, size=None):
    """[measurement, t]. Beside its `size`, the noise grows away from the source."""
    times = np.arange(len(exact))
    mixing = np.linalg.cholesky(0.9 ** np.abs(times - times[:, None]))
    envelope = noise * np.exp(growth * np.minimum(times, len(exact) - times))
    envelope *= np.abs(exact) if size is None else size
    return exact + envelope * (chain(generator, (count, len(exact)), tau) @ mixing.T)


def columns_of(**arrays):
    return {f"{name}_t{t}": own for name, rows in arrays.items() for t, own in enumerate(rows.T)}


def analyzed(columns, extent, quarks=None, bin_size=None, **fit):
    """The ensemble's part of the summary, with the warnings."""
    count = len(next(iter(columns.values())))
    ensemble = Ensemble({0: {"trajectory": np.arange(count) + 1.0} | columns}, quarks=quarks)
    shape = LatticeSpec((8, 8, 8, extent), 3)
    summary = summarize_fields(ensemble, shape, bool(bin_size), bin_size, FitSpec(**fit))
    return summary["ensembles"]["fields"] | {"warnings": summary["warnings"]}


def table_of(columns, extent, **labels):
    names, rows = [*columns, *labels], np.column_stack(list(columns.values())).tolist()
    lines = [["file", "size", "colors", *names]]
    lines += [
        [f"lat.{k}", f"8x8x8x{extent}", 3, *row, *labels.values()] for k, row in enumerate(rows)
    ]
    return "".join(",".join(map(str, line)) + "\n" for line in lines)
