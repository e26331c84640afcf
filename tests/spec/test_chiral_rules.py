"""The keys of Wilson, domain-wall and overlap quarks."""

import re
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from setups import document

from slhmc_cli.errors import InputError
from slhmc_cli.spec.runfile import format_run, parse_run


def spec_of(action, *assignments):
    fermion = {"action": action, "mass": 0.1, "layers": [{"weights": [0.1]}]}
    return parse_run(document(*assignments, fermion=fermion, effective={}))


@pytest.mark.parametrize(
    ("action", "assignments", "message"),
    [
        ("wilson", ["fermion.kappa=0.12"], "give only one"),
        ("wilson", ["fermion.mass=-4"], "fermion.mass must be"),
        ("wilson", ["fermion.slices=4"], 'fermion.slices does not apply with action = "wilson"'),
        ("wilson", ["effective.action='overlap'"], 'cannot drive fermion.action = "wilson"'),
        ("wilson", ["effective.extra_masses=[0.5]"], "only to staggered"),
        ("wilson", ["effective.mass=0", "train.mass=true"], "cannot start at zero"),
        ("wilson", ["md.slices=4"], "md.slices applies only"),
        ("wilson", ["train.sign=true"], "train.sign needs"),
        ("wilson", ["fermion.mass=-0.2", "valence.action='overlap'"], "valence.mass must be"),
        ("staggered", ["fermion.mass=-0.1"], "fermion.mass must be"),
        ("staggered", ["valence.kappa=0.1"], "valence.kappa does not apply"),
        ("staggered", ["effective.action='wilson'"], 'use "staggered" or "asqtad" or "hisq"'),
        ("domain_wall", ["fermion.flavors=1"], "fermion.flavors must be even"),
        ("domain_wall", ["fermion.slices=4", "fermion.b=[1, 2]"], "each of the 4 fermion.slices"),
        ("domain_wall", ["effective.poles=[1]"], "effective.poles does not apply"),
        ("domain_wall", ["measure.index.every=1"], "measure.index needs overlap quarks"),
        ("overlap", ["fermion.mass=1"], "fermion.mass must be"),
        ("overlap", ["fermion.height=2.5"], "fermion.height must be"),
        ("overlap", ["fermion.csw=1"], "fermion.csw does not apply"),
        ("overlap", ["md.hasenbusch=[1]"], "below 1"),
        ("overlap", ["md.slices=4", "md.rational_order=2"], "set one of them to 0"),
        ("overlap", ["produce.slhmc.slices=4"], "applies to HMC only"),
        ("overlap", ["effective.poles=[1]"], "go together"),
        ("overlap", ["effective.b=1"], "effective.b does not apply"),
    ],
)
def test_mistakes_name_the_key(action, assignments, message):
    with pytest.raises(InputError, match=re.escape(message)):
        spec_of(action, *assignments)


def test_kappa_and_the_defaults():
    spec = spec_of("wilson", "fermion={action='wilson', kappa=0.156}")
    assert spec.fermion.mass == spec.effective.mass == pytest.approx((-0.7948718,))
    assert spec.fermion.flavors == (2,) and spec.train.loss == "difference"
    wall = spec_of("domain_wall")
    assert wall.fermion.options() == {"height": 1.4, "slices": 8, "b": (1.5,), "c": (0.5,)}
    assert wall.effective.b == (1.5,) * 8 and wall.train.loss == "robust"


def test_the_network_starts_as_the_target_smears():
    assert spec_of("overlap").effective.layers[0].weights == (0.1,)
    own = "effective.layers=[{loops=['rectangle', 'plaquette']}, {}]"
    assert [x.weights for x in spec_of("wilson", own).effective.layers] == [(0, 0.1), (0,)]


@given(st.sampled_from(["overlap", "domain_wall"]), st.integers(2, 12), st.booleans())
def test_an_automatic_start_is_near_the_sign_function_and_is_stored_whole(target, size, is_wall):
    own = (
        f"action='domain_wall', slices={size}"
        if is_wall
        else f"action='overlap', rational_order={size}"
    )
    spec = spec_of(target, f"effective={{{own}}}")
    start, x = spec.effective, 2.0
    if is_wall:
        b, c = np.array(start.b), np.array(start.c)
        assert b - c == pytest.approx(float(target == "domain_wall"), abs=1e-4)
        plus, minus = ((1 + sign * (b + c) * x / (2 + (b - c) * x)).prod() for sign in (1, -1))
        value = (plus - minus) / (plus + minus)
    else:
        value = x * (
            start.residues[0] + (start.residues[1:] / (x**2 + np.square(start.poles))).sum()
        )
    assert value == pytest.approx(1, abs=0.06)
    assert parse_run(tomllib.loads(format_run(spec))) == spec
