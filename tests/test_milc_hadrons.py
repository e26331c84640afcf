"""Staggered hadrons against the sample outputs of MILC's ks_spectrum tests, which are MIT-licensed.

MILC's operator is twice ours, so its mesons are a quarter of ours and its nucleon an eighth.
"""

import formulas as f
import numpy as np
import pytest
from setups import measured

from slhmc_cli.api import read_gauge
from slhmc_cli.observables import column_names, hadron_sources

# RHOX of ks_spectrum_deflate_*.2.corrfile.sample-out, from a point at mass 0.01.
RHO_X = {
    "asqtad": "1.498184e-1 7.140881e-2 5.469840e-3 8.518698e-3 1.932530e-3 8.593514e-3 "
    "8.559110e-3 7.145010e-2",
    "hisq": "7.991677e-2 4.503465e-2 3.847014e-3 5.851660e-3 5.985863e-4 5.558455e-3 "
    "3.143286e-3 4.436283e-2",
}
# Of ks_spectrum_hisq.spectrum2.2.corrfile_t0.sample-out, from a corner wall at mass 0.03.
WALL = {
    "PION_PS": "35.60566 32.43948 13.18096 22.16325 6.722625 21.35927 11.11621 30.97986",
    "PION_SC": "-34.06836 -32.13313 -12.61856 -22.05167 -6.505964 -21.22234 -10.55133 -30.64888",
    "RHO_VT": "28.86610 71.10558 9.140168 43.43781 3.943961 43.39909 8.195343 67.20669",
    "RHO_PV": "-25.42598 70.92357 -8.032337 43.38315 -3.577021 43.32530 -7.076113 67.00117",
    "NUCLEON": "0.01097686 2.938014 0.001997892 1.435912 3.764436e-5 1.349015 -0.001779165 2.66294",
}
NAMES = dict(zip(WALL, ["pion", "a0", "rho", "tensor_rho", "nucleon"], strict=True))
ORIGIN = {"source": [0, 0, 0, 0]}


def numbers(text):
    return np.array(text.split(), float)


@pytest.mark.parametrize("action", RHO_X)
def test_the_rho_from_a_point(reference_data, action, monkeypatch):
    monkeypatch.setitem(column_names.MESONS, "rho", ("x",))
    links = read_gauge(reference_data / "configs/milc_8888.milc")
    found = measured(links, {"hadrons": {"channels": "rho"} | ORIGIN}, action=action, mass=0.01)
    assert found["rho"] == pytest.approx(4 * numbers(RHO_X[action]), rel=2e-6, abs=0)


def in_coulomb_gauge(links):
    """By steepest descent with Fourier acceleration."""
    waves = sum(np.meshgrid(*[2 - 2 * np.cos(np.arange(8) * np.pi / 4)] * 3))
    factors = (1 / np.where(waves > 0, waves, np.inf))[..., None, None, None]
    for _ in range(60):
        sides = (links[..., mu, :, :] for mu in range(3))
        divergence = f.traceless(sum(np.roll(u, 1, mu) - u for mu, u in enumerate(sides)))
        step = np.fft.ifftn(factors * np.fft.fftn(divergence, axes=(0, 1, 2)), axes=(0, 1, 2))
        links = f.gauge_transform(links, f.expm(step))
    return links


def test_all_local_hadrons_from_a_wall(reference_data, monkeypatch):
    """A wall depends on the gauge. MILC's test stops fixing that early, which is worth 0.5%."""

    def corners(source, column, component):
        x = source._columns.lattice.coordinates
        column[:] = 0
        column[:, 2 * component[0]] = (x[3] == 0) & ~(x % 2).any(axis=0)

    monkeypatch.setattr(hadron_sources.Source, "write", corners)
    links = in_coulomb_gauge(read_gauge(reference_data / "configs/milc_8888.milc"))
    keys = {"channels": list(NAMES.values())} | ORIGIN
    found = measured(f.project(links), {"hadrons": keys}, action="hisq", mass=0.03)
    for theirs, ours in NAMES.items():
        # MILC adds up the three components of a vector.
        expected = numbers(WALL[theirs]) * {"RHO": 4 / 3, "NUC": 8}.get(theirs[:3], 4)
        assert found[ours] == pytest.approx(expected, rel=0.01, abs=1e-4), ours
