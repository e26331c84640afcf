"""Every action against dense linear algebra, and through the same numerical checks."""

import formulas as f
import numpy as np
import pytest
from setups import PAPER_LOOPS, build, document

from slhmc_cli.actions.action import Point
from slhmc_cli.actions.determinant import determinants
from slhmc_cli.api import Actions
from slhmc_cli.assembly.samplers import hybrid_monte_carlo
from slhmc_cli.sampling.reversibility import reversibility_error
from slhmc_cli.tools import verify

SIZE = (4, 2, 2, 4)
LEARNED = {
    "mass": 0.5,
    "scale": 1.1,
    "extra_masses": [1.5, 0.7],
    "extra_scales": [0.4, -0.3],
    "beta": 2.1,
    "layers": [{"loops": PAPER_LOOPS, "weights": [0.03, 0.01, -0.02]}] * 2,
    "gauge_layers": [{"type": "ape", "weights": [1, 0.03]}],
}
HISQ = {"action": "hisq", "mass": [0.2, 0.7], "flavors": [2, 1], "naik_epsilon": [0.05, "auto"]}
CASES = {
    "quenched": {"without": ["fermion", "effective", "train"]},
    "iwasaki": {"gauge": {"beta": 2.0, "rectangle": "iwasaki"}},
    "four flavours": {},
    "two flavours": {"fermion": {"mass": 0.2, "flavors": 2}},
    "nine flavours": {
        "fermion": {"mass": 0.4, "flavors": 9, "boundary": ["antiperiodic", "periodic"] * 2}
    },
    "smeared 2+1": {
        "fermion": {
            "mass": [0.2, 0.5],
            "flavors": [2, 1],
            "layers": [{"type": "hex", "weights": [0.5, 0.4, 0.3]}],
        },
        "effective": {},
    },
    "asqtad": {"fermion": {"action": "asqtad", "u0": 0.85, "mass": 0.3, "flavors": 2.5}},
    "smeared hisq": {
        "fermion": HISQ | {"layers": [{"type": "nhyp", "weights": [0.3, 0.2, 0.1]}]},
        "md": {"hasenbusch": [0.5], "hasenbusch_substeps": 2, "steps": 3},
        "effective": {},
    },
    "effective hisq": {"fermion": HISQ, "effective": {"mass": [0.3, 0.7]}, "train": {"mass": True}},
    "effective of another kind": {
        "fermion": HISQ,
        "effective": {
            "action": "asqtad",
            "u0": 0.9,
            "mass_factors": [1.2, 0.9],
            "gauge_layers": [{"type": "nhyp", "weights": [0.2, 0.2, 0.1]}],
        },
    },
    "hasenbusch": {"md": {"hasenbusch": [0.7, 1.2], "hasenbusch_substeps": 2, "steps": 5}},
    "rooted hasenbusch": {
        "fermion": {"mass": 0.2, "flavors": 3},
        "md": {"hasenbusch": [0.7], "steps": 5},
    },
    "effective": {"effective": LEARNED, "train": {"scale": True, "beta": True}},
    "rooted effective": {
        "effective": LEARNED | {"rational_order": 2},
        "fermion": {"mass": 0.3, "flavors": 2},
    },
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("colors", [2, 3, 4])
def test_invariance_gradients_and_reversibility(colors, name):
    theory, model = build(f"lattice.colors={colors}", **CASES[name])
    model, md, rng = (
        model if "effective" in name else None,
        theory.spec.md.exact(),
        np.random.default_rng(0),
    )
    action = theory.effective(md, model) if model else theory.target(md)
    links = theory.lattice.pack(f.random_field(SIZE, colors))
    fields = theory.pseudofermions(md.hasenbusch)
    assert verify.invariance_error(action, fields, links, rng) < 1e-12
    theory.target(md).refresh(Point(links), rng)
    assert verify.force_error(action, links, rng) < 1e-8
    for parameter in model.parameters.values() if model else ():
        assert parameter.frozen or verify.weight_error(action, parameter, links, rng) < 1e-8
    assert reversibility_error(hybrid_monte_carlo(theory, md, model).integrator, links, rng) < 1e-11


@pytest.mark.parametrize("size", [(4, 6, 2, 8), (2, 2, 2, 2)])
@pytest.mark.parametrize(
    ("name", "c1"), [("wilson", 0), ("Symanzik", -1 / 12), ("iwasaki", -0.331), (0.2, 0.2)]
)
def test_gauge_action_value(size, name, c1):
    links = f.random_field(size, 3)
    actions = Actions(
        {"lattice": {"size": list(size), "colors": 3}, "gauge": {"beta": 5.7, "rectangle": name}}
    )
    assert actions.target(links) == pytest.approx(f.gauge_action(links, 5.7, c1), rel=1e-13)


@pytest.mark.parametrize("flavors", [1, 2, 3, 4])
@pytest.mark.parametrize(("size", "colors"), [((4, 6, 2, 4), 2), (SIZE, 3)])
def test_fermion_action_value(size, colors, flavors):
    signs, rng = (1, -1, 1, -1) if flavors % 2 else (1, 1, 1, 1), np.random.default_rng(0)
    boundary = ["periodic" if sign > 0 else "antiperiodic" for sign in signs]
    fermion = {
        "mass": 0.05,
        "flavors": flavors,
        "boundary": boundary,
        "layers": [{"weights": [0.1]}],
    }
    lattice, effective = (
        {"size": list(size), "colors": colors},
        {"mass": 0.3, "scale": 1.5, "beta": 1.0, "extra_masses": [0.5], "extra_scales": [-0.7]},
    )
    actions = Actions(
        document("gauge.beta=0", lattice=lattice, fermion=fermion, effective=effective)
    )
    links, phi = f.random_field(size, colors), rng.normal(size=(*size, colors, 2)) @ [1, 1j]
    actions.set_pseudofermions(phi)
    expected = f.fermion_action(f.stout(links, ["plaquette"], [0.1]), phi, 0.05, flavors, signs)
    assert actions.target(links) == pytest.approx(expected, rel=2e-11)
    expected = 1.5 * f.fermion_action(links, phi, 0.3, flavors, signs) + f.gauge_action(links, 1.0)
    expected -= 0.7 * f.fermion_action(links, phi, 0.5, 4, signs)
    assert actions.effective(links) == pytest.approx(expected, rel=2e-11)


@pytest.mark.parametrize("flavors", [1, 4, 6, 8])
@pytest.mark.parametrize("hasenbusch", [(), (0.05, 0.3, 0.9)])
def test_factors_multiply_to_the_determinant(flavors, hasenbusch):
    k = np.linspace(0, 16, 200)
    factors = [
        d.fractions(-d.power, 1e-11)(k) for d in determinants(0.1, flavors / 4, (0, 16), hasenbusch)
    ]
    np.testing.assert_allclose(np.prod(factors, axis=0), (k + 0.01) ** (-flavors / 4), rtol=1e-10)


@pytest.mark.parametrize(
    "name",
    [
        "four flavours",
        "two flavours",
        "smeared 2+1",
        "hasenbusch",
        "rooted hasenbusch",
        "asqtad",
        "effective hisq",
    ],
)
def test_the_heatbath_matches_the_action(name):
    """With weight exp(−S), S is a sum of unit exponentials, one for each complex component."""
    theory, _ = build("gauge.beta=0", **CASES[name])
    action, rng = theory.target(theory.spec.md), np.random.default_rng(1)
    links, values = theory.lattice.pack(f.random_field(SIZE, 2)), []
    for _ in range(1500):
        action.refresh(Point(links), rng)
        values.append(action.value(Point(links)))
    count = 64 * len(theory.pseudofermions(theory.spec.md.hasenbusch))
    assert np.mean(values) == pytest.approx(count, abs=4 * (count / 1500) ** 0.5)
    assert np.var(values) == pytest.approx(count, rel=0.15)


def test_the_metropolis_value_ignores_the_force_settings():
    values = []
    for md in [{}, {"tolerance": 0.1, "rational_order": 1}]:
        theory, _ = build("fermion.flavors=2", md=md)
        links, action = theory.lattice.pack(f.random_field(SIZE, 2)), theory.target(theory.spec.md)
        action.refresh(Point(links), np.random.default_rng(0))
        values.append(action.value(Point(links)))
    assert values[0] == values[1]
