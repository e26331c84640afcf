"""Solves and propagators as arrays."""

import formulas as f
import numpy as np
import pytest
import spin_formulas as s

from slhmc_cli.api import Quarks
from slhmc_cli.errors import InputError

DENSE = {
    "staggered": ({}, lambda links, mass: np.linalg.inv(f.dirac_matrix(links, mass))),
    "wilson": ({"csw": 0.8}, lambda links, mass: np.linalg.inv(s.wilson(links, mass, 0.8))),
    "domain_wall": ({"slices": 4}, lambda u, m: s.chiral_propagator(s.moebius(u, m, 4), m)),
}


@pytest.mark.parametrize("action", DENSE)
@pytest.mark.parametrize("colors", [2, 3])
def test_solves_and_propagators_are_the_dense_inverse(colors, action):
    links, (keys, dense) = f.random_field((2, 2, 2, 4), colors), DENSE[action]
    quarks, inverse = Quarks(links, action=action, mass=[0.5, 0.2], **keys), dense(links, 0.2)
    source = np.random.default_rng(0).normal(size=(*quarks.shape, 2)) @ [1, 1j]
    expected = (inverse @ source.ravel()).reshape(quarks.shape)
    assert (
        np.abs(quarks.solve(np.asfortranarray(source) * 1e-200, 2) * 1e200 - expected).max() < 1e-9
    )
    column = inverse.reshape(quarks.shape * 2)[(*[slice(None)] * len(quarks.shape), 1, 0, 0, 2)]
    assert np.abs(quarks.propagator([1, 0, 0, 2], species=2) - column).max() < 1e-9
    assert not quarks.solve(0 * source).any()


def test_mistakes_are_named():
    quarks = Quarks(links := f.random_field((2, 2, 2, 4), 2), mass=0.3)
    for mistake, message in [
        (lambda: quarks.solve(np.ones(3)), r"shape \(2, 2, 2, 4, 2\)"),
        (lambda: quarks.solve(np.full(quarks.shape, np.nan)), "finite"),
        (lambda: quarks.propagator([0, 0, 0, 4]), "within the size"),
        (lambda: quarks.propagator(species=2), "species must be"),
        (lambda: Quarks(links, mas=0.3), "did you mean valence.mass"),
        (lambda: Quarks(2 * links, mass=0.3), "not in SU"),
    ]:
        with pytest.raises(InputError, match=message):
            mistake()
