"""Hadrons, the potential and glueballs in chains and on stored fields, and trained operators."""

import json
from pathlib import Path

import formulas as f
import numpy as np
import pytest
import tomli_w
from setups import attempts_under, needs_mpi, numbers_in, quenched, slhmc, slhmc_json, split

from slhmc_cli import api
from slhmc_cli.assembly.theory import Theory
from slhmc_cli.errors import InputError
from slhmc_cli.spec.runfile import parse_run
from slhmc_cli.training.overlaps import OverlapLearner

HADRONS = {"shapes": ["gaussian", "noise"], "sinks": ["local", "smeared"], "width": 1.5, "level": 2}
MEASURE = {
    "hadrons": HADRONS | {"channels": ["pion", "a1"], "momenta": [[0, 0, 0], [1, 0, 0]]},
    "potential": {"levels": [0, 2]},
    "glueball": {"levels": [1, 2], "loops": ["plaquette", "chair"]},
}
STOUT = """
from slhmc_cli import nn

def operator(links, weights):
    for k in range(2):
        loops = nn.staples(links, spatial=True) @ links.dagger
        links = nn.exp(weights(f"rho{k}") * nn.ta(loops)) @ links
    return nn.trace(nn.plaquettes(links, spatial=True))
"""


def settings(*assignments, **tables):
    document = quenched(
        "thermalize.trajectories=10",
        "produce={algorithms='heatbath', trajectories=4, discard=0}",
        *assignments,
        **{"valence": {"mass": [0.3, 0.5]}, "measure": MEASURE} | tables,
    )
    del document["bias"]
    return document


def written(*assignments, **tables):
    Path("a.toml").write_text(tomli_w.dumps(settings(*assignments, **tables)))
    return Path("a.toml")


OPERATORS = {"steps": 6, "terms": [{"type": "lcnn", "channels": [2]}]}


def test_kills_change_no_number(monkeypatch):
    document = settings(operators=OPERATORS)
    api.Run(document, "plain").produce()
    attempts = attempts_under(
        "interrupt", lambda: api.Run(document, "stopped").produce(), monkeypatch, 11
    )
    assert attempts > 5 and numbers_in("stopped") == numbers_in("plain")


@needs_mpi
@pytest.mark.split
def test_a_split_changes_no_number():
    path = written(operators=OPERATORS)
    api.Run(path, "whole").produce()
    split("produce", path, "-o", "split", over=2)
    assert numbers_in("split") == numbers_in("whole")


def test_stored_fields_give_the_chain_s_numbers_and_fits_may_change():
    point = {"channels": ["pion", "rho"], "source": [0, 0, 0, 0]}
    size, produce = "lattice.size=[4, 4, 4, 8]", ["produce.trajectories=24", "produce.save_every=1"]
    path = written(size, *produce, measure=MEASURE | {"hadrons": point}, operators=OPERATORS)
    run = api.Run(path)
    with pytest.warns(UserWarning):
        chain = run.analyze().summary["ensembles"]["heatbath"]
    files = sorted(run.directory.glob("heatbath/*/configs/*"))
    Path("a.csv").write_text(slhmc("measure", *files, "--run", path, "--format", "csv").stdout)
    stored = slhmc_json("analyze", "a.csv")["ensembles"]["fields"]
    assert stored["correlators"].keys() == chain["correlators"].keys()
    for name in ("pion_1_mass", "pion_1_2_decay_constant", "potential_1x1x0"):
        assert stored["observables"][name]["value"] == pytest.approx(
            chain["observables"][name]["value"], rel=1e-5
        )
    assert "term1" in stored["correlators"]["glueball_scalar"]["first_masses"]
    shown = slhmc("run", path, "--set", "fit.ranges.pion_2=[2, 4]")
    assert "already complete" in shown.stderr and "rho_1_t3" not in shown.stdout
    assert [line.split()[-2] for line in shown.stdout.splitlines() if "pion_2_mass" in line] == [
        "2-4"
    ]
    with pytest.raises(InputError, match=r"measure\.glueball\.levels"):
        api.Run(path, overrides={"measure.glueball.levels": [3]}).produce()


def test_check_tests_the_smearing_and_the_operators():
    results = api.Run(settings(operators=OPERATORS), "a").check()
    assert {"measure.potential.layers", "operators.terms.1"} <= {own.subject for own in results}
    assert all(own.passed for own in results)


@pytest.mark.parametrize(
    "wrong",
    [
        "nn.plaquettes(links)",
        "nn.shift(nn.plaquettes(links, True), 3)",
        "nn.staples(links)[0] @ links[0].dagger",
    ],
)
def test_an_operator_that_reaches_in_time_is_refused(wrong):
    Path("own.py").write_text(STOUT.replace("nn.plaquettes(links, spatial=True)", wrong))
    with pytest.raises(InputError, match="a function of one time slice"):
        api.Run(settings(operators={"terms": [{"type": "own.py:operator"}]}), "a").train()


def test_the_gradient_of_the_operators_loss():
    Path("own.py").write_text(STOUT)
    theory = Theory(parse_run(settings(operators={"terms": [{"type": "own.py:operator"}]})))
    (bound,) = theory.builder.terms(theory.spec.operators.terms, "operator")
    learner, links = (
        OverlapLearner(theory.lattice, bound, 0.01),
        theory.lattice.pack(f.random_field((4,) * 4, 2)),
    )

    def step(weights):
        learner.memory["weights"] = weights
        return learner.step(links, 1)

    start = np.array([0.05, 0.1])
    for direction, mean in zip(np.eye(2), step(start)[1]["mean"], strict=True):
        slope = f.slope(lambda e, d=direction: np.log(np.divide(*step(start + e * d)[0])))
        assert mean / 0.1 == pytest.approx(slope, rel=1e-6)


def test_training_finds_smearing_and_lowers_the_effective_mass():
    Path("own.py").write_text(STOUT)
    operators = {"steps": 400, "rate": 0.005, "terms": [{"type": "own.py:operator"}]}
    measure = {"glueball": {"levels": [0], "loops": ["plaquette"]}, "condensate": {"every": 0}}
    run = api.Run(
        settings(
            "lattice.size=[6, 6, 6, 6]",
            "produce.trajectories=3000",
            measure=measure,
            operators=operators,
        ),
        "a",
    )
    masses = run.analyze().summary["ensembles"]["heatbath"]["correlators"]["glueball_scalar"][
        "first_masses"
    ]
    assert all(0.05 < weight < 0.3 for weight in run.trained()["terms"][0]["weights"].values())
    # Untrained, the operator is the plaquette.
    assert masses["gain"]["value"] > 5 * masses["gain"]["error"]
    assert masses["term1"]["value"] < masses["plaquette_0"]["value"] - 0.3
    assert "operators" in [stage["stage"] for stage in run.status()["stages"]]


def test_a_scan_fits_each_point_and_reweights_only_alike_sources():
    hadrons = {"shapes": "gaussian", "channels": "pion", "level": 0}
    keys = {"measure": {"hadrons": hadrons}, "valence": {"mass": 0.5}}
    scan = {"gauge": {"beta": [1.0, 1.02]}, "measure": {"hadrons": {"width": [1, 2]}}}
    path = written("lattice.size=[4, 4, 4, 8]", "produce.trajectories=60", scan=scan, **keys)
    api.Scan(path).produce(jobs=1)
    shown = slhmc("analyze", path, "--figure", "a.png", "--observable", "pion_gaussian_mass").stdout
    assert shown.count("pion_gaussian_mass") == 4 and Path("a.png").exists()
    series = json.loads(Path("results/a/analysis/summary.json").read_text())["series"]
    assert sorted(own["parameters"]["measure.hadrons.width"] for own in series) == [1, 2]
