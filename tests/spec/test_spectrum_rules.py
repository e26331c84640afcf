"""What hadrons, the potential, glueballs and fits refuse."""

import re

import pytest
from setups import document

from slhmc_cli.errors import InputError
from slhmc_cli.spec.runfile import parse_run
from slhmc_cli.spec.values import to_plain

SU3, GLUEBALL = "lattice.colors=3", "measure.glueball={}"


@pytest.mark.parametrize(
    ("assignments", "message"),
    [
        (["measure.hadrons.channels='nucleon'"], "needs lattice.colors = 3"),
        (["measure.hadrons.channels='rhoo'"], "did you mean 'rho'"),
        ([SU3, "measure.hadrons={channels='nucleon', shapes='noise'}"], '"point" or "gaussian"'),
        (
            [SU3, "measure.hadrons.channels='nucleon'", f"fermion.boundary={['antiperiodic'] * 4}"],
            "periodic in space",
        ),
        (["measure.hadrons={momenta=[1, 0, 0], shapes='noise'}"], '"point" or "gaussian"'),
        (["measure.hadrons.momenta=[[0, 1, 0]]"], "below half of lattice.size"),
        (["measure.hadrons.width=2"], 'width applies only to a "gaussian"'),
        (["measure.hadrons={source=[0, 0, 0, 0], sources=2}"], "1 with a fixed"),
        (["measure.hadrons.source=[0, 2, 0, 0]"], "within lattice.size"),
        (["measure.potential.directions=[[2, 2, 0]]"], "without a common factor"),
        (["measure.potential.directions=[[2, 1, 0]]"], "none of measure.potential.directions"),
        (["measure.potential.time=5"], "4 time slices"),
        (["measure.potential.layers=[{type='ape'}]"], "weights is missing"),
        (["measure.potential.layers=[{weights=0.1, spatial=false}]"], "spatial must be true"),
        (["measure.potential.layers=[{type='own.py', weights=0.1}]"], "has to be a function"),
        (
            ["measure.glueball.layers=[{weights=0.1, loops='polyakov_time'}]"],
            "no polyakov_time loop",
        ),
        (["measure.glueball.layers=[{type='hyp', weights=[1, 1, 1]}]"], "a list of 2"),
        (["measure.glueball.loops='up'", "loops.up='x t -x -t'"], "keep to x, y and z"),
        (["operators={}"], "needs a [measure.glueball] table"),
        ([GLUEBALL, "operators={}", "data={}"], "not from [data]"),
        ([GLUEBALL, "operators.terms=[{type='stout'}]"], "an operator"),
        ([GLUEBALL, "operators.terms=[{type='lcnn', inputs='polyakov_x'}]"], "no glueball"),
        (["fit.ranges.poin=[3, 8]"], "did you mean pion"),
        (["fit.ranges.pion=[8, 3]"], "in order"),
        (["fit.states=3"], "from 1 to 2"),
    ],
)
def test_refusals(assignments, message):
    with pytest.raises(InputError, match=re.escape(message)):
        parse_run(document(*assignments))


def test_resolved_settings_read_back_the_same():
    measure = {"hadrons": {"shapes": "gaussian", "layers": []}, "potential": {}, "glueball": {}}
    spec = parse_run(document(SU3, measure=measure, operators={}, fit={"ranges": {"r0": [1.4, 4]}}))
    assert spec.measure["hadrons"].channels == ("pion", "rho", "nucleon")
    assert parse_run(to_plain(spec)) == spec
