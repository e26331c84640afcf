"""Forces in single precision, against those in double, which other tests hold to formulas."""

from dataclasses import replace
from pathlib import Path

import formulas as f
import numpy as np
import pytest
from setups import PAPER_LOOPS, build, document, slhmc, slhmc_json, with_own_layer, write_run

from slhmc_cli.actions.action import Point
from slhmc_cli.actions.bias import Bias
from slhmc_cli.actions.potential import Potential
from slhmc_cli.assembly.networks import plain_stouts
from slhmc_cli.assembly.samplers import biased_monte_carlo, hybrid_monte_carlo
from slhmc_cli.errors import InputError
from slhmc_cli.spec.runfile import parse_run
from slhmc_cli.tools import verify
from slhmc_cli.tools.stepping import StepTuner

SIZE = 4, 4, 4, 4
SINGLE = "md.precision=single", "md.tolerance=1e-6", f"lattice.size={list(SIZE)}"
NESTED = [0.6, 0.5, 0.3]


def learned(**layer):
    return {"effective": {"mass": 0.5, "layers": [layer]}}


def quarks(**keys):
    return {"fermion": {"mass": 0.3} | keys, "without": ["effective", "train"]}


CASES = {
    "paper": learned(loops=PAPER_LOOPS, weights=[0.1, 0.02, -0.03]),
    "rooted": quarks(mass=[0.1, 0.4], flavors=[2, 1]) | {"gauge": {"beta": 1, "rectangle": "dbw2"}},
    "paths": learned(loops=["rectangle", "chair"], weights=[0.02, 0.01]),
    "each link": learned(sharing="link", weights=[list(np.linspace(0, 0.1, 1024))]),
    "flow": learned(type="flow", weights=[0.3], steps=1),
    "ape": learned(type="ape", weights=[0.6, 0.1]),
    **{name: learned(type=name, weights=NESTED) for name in ("hyp", "nhyp", "hex")},
    "gauge network": {"effective": {"mass": 0.5, "gauge_layers": [{"weights": [0.05]}]}},
    "asqtad for naive": {"effective": {"action": "asqtad"}},
    "hisq": quarks(action="hisq", mass=[0.1, 0.8], flavors=[2, 1], naik_epsilon=[0, -0.2]),
    "clover": quarks(action="wilson", flavors=3, csw=1.0),
    "wall": quarks(action="domain_wall", slices=4),
    "wall for overlap": quarks(action="overlap") | {"md": {"slices": 4}},
}


def distance(theory, make_sampler, md=None, roughness=0.3):
    lattice, md = theory.lattice, replace(md or theory.spec.md, length=1e-6, steps=1)
    links = lattice.pack(f.random_field(SIZE, lattice.colors, roughness=roughness))
    single, double = make_sampler(md), make_sampler(md.in_double())
    single.target.refresh(Point(links), np.random.default_rng(0))
    return verify.precision_error(single.integrator, double.integrator, links)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("colors", [2, 3])
def test_a_force_differs_from_that_in_double_precision_by_rounding(name, colors):
    theory, model = build(*SINGLE, f"lattice.colors={colors}", **CASES[name])
    assert 1e-8 < distance(theory, lambda md: hybrid_monte_carlo(theory, md, model)) < 1e-5


def test_a_bias_follows_in_single_precision():
    theory, _ = build(*SINGLE, "gauge.beta=0", without=["fermion", "effective", "train"])
    potential = Potential(2, 0.1)
    potential.heights = np.sin(potential.knots())
    bias, md = Bias(theory.charge(plain_stouts([0.1, 0.1])), potential), theory.spec.md_for("hmc")
    # A smooth field has q near zero, where the slope of V vanishes and loses its relative accuracy.
    error = distance(theory, lambda md: biased_monte_carlo(theory, md, None, bias), md, roughness=1)
    assert 1e-8 < error < 1e-5


@pytest.mark.parametrize("name", ["paper", "asqtad for naive", "gauge network"])
def test_weights_that_change_later_change_the_force(name):
    theory, model = build(*SINGLE, **CASES[name])
    samplers = {}

    def kept(md):
        return samplers.setdefault(md, hybrid_monte_carlo(theory, md, model))

    distance(theory, kept)
    for parameter in model.parameters.values():
        parameter.values[:] += 0.02
    assert distance(theory, kept) < 1e-5


def test_links_stay_in_the_group_and_the_energy_is_that_of_double_precision():
    theory, model = build(*SINGLE, **CASES["paper"])
    links = theory.lattice.pack(f.random_field(SIZE, 2))
    single, double = (
        hybrid_monte_carlo(theory, md, model) for md in (theory.spec.md, theory.spec.md.in_double())
    )
    ours, theirs = (s.propose(links, np.random.default_rng(0)) for s in (single, double))
    assert ours.action_before == theirs.action_before
    assert ours.delta_h == pytest.approx(theirs.delta_h, abs=1e-3)
    assert verify.unitarity_error(theory.lattice, single.proposed_links) < 1e-14
    target = f.gauge_action(theory.lattice.unpack(single.proposed_links), 2.3)
    assert theory.gauge.value(Point(single.proposed_links)) == pytest.approx(target, rel=1e-13)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["md.precision=single"], r"md.precision = .single. cannot reach md.tolerance = 1e-10"),
        ([*SINGLE, "produce.hmc.tolerance=1e-7"], r"cannot reach produce.hmc.tolerance = 1e-07"),
        (["produce.slhmc.precision=single"], r"produce.slhmc.precision"),
        ([*SINGLE, "fermion.action=overlap"], r'fermion.action is "overlap", and md.slices'),
        (
            [*SINGLE, "fermion.action=overlap", "md.slices=4", "effective.action=overlap"],
            "effective.action is",
        ),
        (["md.precision=half"], r"md.precision"),
    ],
)
def test_what_single_precision_cannot_do_is_refused_by_name(settings, message):
    with pytest.raises(InputError, match=message):
        parse_run(document(*settings))


def test_a_run_without_quarks_has_no_tolerance_to_reach():
    run = document("md.precision=single", without=["fermion", "effective", "train"])
    assert parse_run(run).md.precision == "single"


def test_a_layer_in_a_file_of_its_own_is_refused():
    result = slhmc("train", with_own_layer(), *(f"--set={key}" for key in SINGLE), status=2)
    assert "effective.layers.1 is a layer in a file of its own" in " ".join(result.stderr.split())


def test_a_lattice_without_enough_shifts_falls_back_and_says_so(monkeypatch):
    theory, said = build(*SINGLE)[0], []
    monkeypatch.setattr(theory.lattice.layout, "has_wide_sites", False)
    monkeypatch.setattr(theory.context.reporter, "warning", said.append)
    for _ in range(2):
        assert not hybrid_monte_carlo(theory, theory.spec.md).integrator.is_single
    assert len(said) == 1 and "multiple of 4" in said[0]


def test_check_reports_the_force_and_its_reversibility():
    rows = slhmc_json("check", write_run(Path("a.toml"), *SINGLE))["checks"]
    found = {(row["check"], row["subject"]): row for row in rows}
    for algorithm in ("hmc", "slhmc"):
        assert 1e-8 < found["force in single precision", algorithm]["error"] < 1e-5
        assert 1e-8 < found["reversibility", algorithm]["error"] < 1e-5


def test_the_tuner_tries_both_precisions():
    theory, _ = build(SINGLE[2], without=["effective", "train"])
    tuner = StepTuner(theory, theory.spec.md_for("hmc"), None, None, [], 2)
    tried = {(md.precision, md.tolerance) for md in tuner._cheaper_forces()}
    assert {("single", 1e-6), ("double", 1e-10)} <= tried
