"""The pseudofermions of quarks with spin stand for the dense determinant, to the right power."""

import formulas as f
import numpy as np
import pytest
import spin_formulas as s
from setups import build

from slhmc_cli.actions.action import Point

SIZE = (2, 2, 2, 2)
KINDS = {
    "clover": ({"action": "wilson", "flavors": 3, "csw": 0.3}, lambda u: s.wilson(u, 0.2, 0.3)),
    "wall": ({"action": "domain_wall", "flavors": 2, "slices": 6}, lambda u: s.moebius(u, 0.2, 6)),
    "overlap": ({"action": "overlap", "flavors": 4}, lambda u: s.overlap(u, 0.2)),
}


@pytest.mark.parametrize("kind", ["clover", "wall", "overlap"])
def test_the_mean_change_of_the_weight_is_that_of_the_determinant(kind):
    """With φ drawn on one field, exp(−ΔS) towards another averages to the determinants' ratio."""
    quarks, matrix = KINDS[kind]
    theory, _ = build(
        "md.hasenbusch=[0.5]",
        without=["effective", "train"],
        lattice={"size": list(SIZE), "colors": 2},
        gauge={"beta": 0},
        fermion=quarks | {"mass": 0.2},
    )
    start = f.random_field(SIZE, 2, roughness=0.7)
    end = f.stout(start, ["plaquette"], [0.004])
    logarithms = [np.linalg.slogdet(matrix(links))[1] for links in (start, end)]
    exact = quarks["flavors"] * (logarithms[1] - logarithms[0])
    action, rng = theory.target(theory.spec.md), np.random.default_rng(0)
    start, end = map(theory.lattice.pack, (start, end))
    ratios = np.exp(
        [action.refreshed_value(Point(start), rng) - action.value(Point(end)) for _ in range(300)]
    )
    error = ratios.std() / ratios.mean() / len(ratios) ** 0.5
    assert np.log(ratios.mean()) == pytest.approx(exact, abs=3.5 * error)
    assert error < abs(exact) / 20
