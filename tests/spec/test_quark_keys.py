import re

import pytest
from setups import document

from slhmc_cli.errors import InputError
from slhmc_cli.spec.runfile import parse_run

HISQ = {"action": "hisq", "mass": [0.01, 0.6], "flavors": [2, 0.5], "naik_epsilon": [0, "auto"]}
NHYP = {"type": "nhyp", "weights": [0.75, 0.6, 0.3]}


def spec_of(*assignments, **tables):
    return parse_run(document(*assignments, **{"fermion": HISQ, "effective": {}} | tables))


@pytest.mark.parametrize(
    ("assignments", "message"),
    [
        (["fermion.u0=0.9"], 'fermion.u0 does not apply with action = "hisq"'),
        (["fermion.action='asqtad'"], "fermion.naik_epsilon does not apply"),
        (["fermion.naik_epsilon=[0, 0, 0]"], "one for each fermion.mass"),
        (["fermion.mass=[0.1, 2]"], "is a series in the mass"),
        (["fermion.flavors=[2, 0]"], "fermion.flavors"),
        (["effective.flavors=[2, 1]"], "effective.flavors cannot differ"),
        (["effective.mass_factors=[1]"], "effective.mass_factors"),
        (["effective.action='staggered'", "train.fattening=true"], "train.fattening needs"),
        (["effective.action='asqtad'", "effective.first_path_weights=[1, 0, 0, 0, 0]"], "first_"),
        (["valence.mass=[0.1, 0.2, 0.3]"], "one for each valence.mass"),
        (["valence.layers=[{type='nhyp'}]"], "valence.layers.1.weights is missing"),
        (["measure.pion.source=[0, 2, 0, 0]"], "within lattice.size"),
        (["measure.pion.source=[0, 0, 0, 0]", "measure.pion.sources=2"], "measure.pion.sources"),
        (
            ["lattice.colors=3", "effective.layers=[{type='nhyp'}, {type='a.py', weights=[0]}]"],
            "needs SU(N) links",
        ),
    ],
)
def test_mistakes_name_the_key(assignments, message):
    with pytest.raises(InputError, match=re.escape(message)):
        spec_of(*assignments)


def test_the_other_tables_follow_the_sea_quarks():
    spec = spec_of("valence.mass=[0.02, 0.3]", fermion=HISQ | {"layers": [NHYP]})
    assert spec.fermion.powers == spec.valence.powers == [0.5, 0.125]
    assert spec.effective.operator() == spec.fermion.operator()
    assert spec.valence.layers == spec.fermion.layers
    assert spec.valence.options()["naik_epsilon"] == pytest.approx((0, -0.058428), abs=1e-6)
    assert spec.train.fattening and not spec.train.mass


def test_another_kind_trains_its_mass_and_inherits_no_foreign_key():
    spec = spec_of("effective.action='staggered'", "valence.action='asqtad'")
    assert spec.train.mass and not spec.train.fattening
    assert spec.effective.options() == {} and spec.valence.options() == {"u0": 1.0}


def test_valence_quarks_need_no_sea_but_a_mass():
    quenched = ["fermion", "effective", "train"]
    assert "condensate" in parse_run(document("valence.mass=0.1", without=quenched)).measure
    with pytest.raises(InputError, match=r"valence\.mass is missing"):
        parse_run(document("valence.action='hisq'", without=quenched))
