"""SLMC gives the true theory with any weights, and trained ones raise its acceptance."""

import tomllib
from dataclasses import replace
from pathlib import Path

import formulas as f
import numpy as np
import pytest
import spin_formulas
from setups import ROOT, document, needs_mpi, slhmc, slhmc_json, split, write_run
from threadpoolctl import threadpool_limits

from slhmc_cli.analysis.gamma import gamma_method
from slhmc_cli.api import Actions, Run
from slhmc_cli.assembly.samplers import heatbath, self_learning
from slhmc_cli.assembly.theory import Theory
from slhmc_cli.errors import InputError
from slhmc_cli.quarks.elimination import Elimination
from slhmc_cli.spec.runfile import parse_run, read_run
from slhmc_cli.tools.shifted_beta import shifted_model

PRESET = ROOT / "runs/slmc.toml"
ONLY = {"without": ["effective", "train"]}
TERM = {"type": "lcnn", "channels": [2], "weights": {"readout": 0.01}}
QUIET = {"condensate": {"every": 0}}


def assert_near(found, value, error, tightness):
    assert abs(found.value - value) < 3.5 * np.hypot(found.error, error) < tightness


def reweighted(colors, beta, log_weight, count):
    """The plaquette and Re P, from a quenched heatbath and NumPy's determinant."""
    tables = {"lattice": {"size": [2] * 4, "colors": colors}, "gauge": {"beta": beta}}
    chain = Run(tables, "quenched", {"thermalize.trajectories": 20}).chain("heatbath")
    with threadpool_limits(1):
        rows = [(chain.step(), log_weight(chain.links)) for _ in range(count)]
    weights = np.exp((logarithms := np.array([row[1] for row in rows])) - logarithms.max())
    for name in ("plaquette", "polyakov_re"):
        values = np.array([row[0][name] for row in rows])
        mean = np.average(values, weights=weights)
        error = gamma_method([weights / weights.mean() * (values - mean)]).error
        yield name, mean, error, abs(mean - values.mean())


@pytest.mark.parametrize(
    ("colors", "fermion", "slmc"),
    [
        (2, {"mass": 0.8, "flavors": 3}, {"weights": [0.2, -0.12, 0.12]}),
        (3, {"mass": 1.0, "flavors": 4}, {"weights": [0.2, -0.1, 0.2]}),
        (2, {"action": "wilson", "mass": 0.5, "flavors": 1}, {"weights": [0.1, -0.17, 0.17]}),
        (2, {"mass": 0.8, "flavors": 3}, {"weights": [0.1, 0.1, 0.1], "terms": [TERM]}),
        (2, {"mass": 0.8, "flavors": 3}, {"loops": ["rectangle"], "weights": [0.03]}),
    ],
)
def test_wrong_weights_still_give_the_theory(colors, fermion, slmc):
    def log_weight(links):
        if "action" in fermion:
            return np.linalg.slogdet(spin_formulas.wilson(links, fermion["mass"]))[1]
        return fermion["flavors"] / 4 * np.linalg.slogdet(f.dirac_matrix(links, fermion["mass"]))[1]

    beta, lattice = 0.5 * colors**2, {"size": [2] * 4, "colors": colors}
    tables = {"lattice": lattice, "gauge": {"beta": beta}, "fermion": fermion, "measure": QUIET}
    settings = {"slmc": slmc | {"steps": 0}, "produce.trajectories": 15_000, "produce.streams": 1}
    analysis = Run(document(**ONLY, **tables), "a", settings).produce("slmc").analyze()
    for name, value, error, effect in reweighted(colors, beta, log_weight, 4000):
        # The quarks' effect on the Polyakov loop is so large that a third of it would show.
        assert_near(analysis.estimate(name), value, error, effect / 2 if "re" in name else 0.02)
    # In detailed balance, as many accepted steps raise S − S_θ as lower it.
    rows = Run("a").history()
    balance = gamma_method([rows["accepted"] * np.sign(rows["delta_h"])])
    assert_near(balance, 0, 0, 0.03)


@pytest.mark.parametrize("count", [12_000, pytest.param(200_000, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    ("flavors", "known"),
    [
        (4, [(0.70257, 7e-5), (0.812, 7e-3), (0.4245, 3e-4)]),
        (2, [(0.6957, 3e-4), (0.724, 0.014), (0.2205, 8e-4)]),
    ],
)
def test_the_papers_table_and_two_flavours(flavors, known, count):
    settings = {"fermion.flavors": flavors, "produce.trajectories": count}
    run = Run(PRESET, "a", settings).produce("slmc", jobs=1)
    analysis = run.analyze()
    for name, (value, error) in zip(
        ["plaquette", "polyakov_abs", "chiral_condensate"], known, strict=True
    ):
        assert_near(analysis.estimate(name), value, error, 0.1 if "polyakov" in name else 0.004)
    assert analysis.summary["ensembles"]["slmc"]["acceptance"] > 0.75
    assert analysis.estimate("polyakov_abs").tau_int < 2
    assert np.sign(run.trained()["weights"]).tolist() == [1, -1, 1]


def test_it_trains_while_it_runs_and_those_steps_can_be_analyzed():
    settings = "--set=produce.trajectories=100", "--set=train.steps=300", "--algorithm=slmc"
    trained = slhmc("produce", PRESET, *settings, "--jobs=1")
    assert "Expected SLMC acceptance" in trained.stderr
    accepted = Run("results/slmc").learning_curve()["accepted"]
    assert len(accepted) == 300 and accepted[:75].mean() < 0.45 < 0.65 < accepted[150:].mean()
    for options, count in [([], 100), (["--include-training", "--plot"], 400)]:
        assert slhmc_json("analyze", *options)["ensembles"]["slmc"]["trajectories"] == count
    assert Path("results/slmc/analysis/slmc_weights.png").exists()
    weights = tomllib.loads(Path("results/slmc/slmc.toml").read_text())["slmc"]["weights"]
    assert Actions("results/slmc").slmc.weights["loops"].ravel().tolist() == weights
    changed = "train", "results/slmc", '--set=slmc={loops=["plaquette"], steps=20}'
    assert "--retrain" in slhmc(*changed, status=2).stderr
    slhmc(*changed, "--retrain")
    assert Path("results/slmc/superseded/1/slmc/stream-00/measurements.csv").exists()


def test_a_short_chain_of_untrained_proposals_is_in_doubt():
    run = Run(PRESET, "a", {"slmc.steps": 0, "produce": {"trajectories": 3000, "streams": 1}})
    with pytest.warns(UserWarning) as caught:
        assert not run.produce("slmc").analyze().table().reliable.any()
    assert any("rare fields on which it waits longest" in str(w.message) for w in caught)


def test_a_network_is_trained_as_the_action():
    Path("line.py").write_text(
        "from slhmc_cli import nn\n\n\ndef action(links, weights):\n"
        "    lines = nn.stack([nn.polyakov(links, mu) for mu in range(4)])\n"
        '    return weights("c", 4) * nn.trace(lines)\n'
    )
    slmc = {"loops": ["plaquette"], "terms": [{"type": "line.py:action"}], "optimizer": "lm"}
    run = Run(PRESET, "a", {"slmc": slmc, "produce.slmc": {"length": 4, "steps": 16}}).train()
    # Four sites share a line, and the sign is that of an action.
    found = -8 * np.array(run.trained()["terms"][0]["weights"]["c"])
    assert found == pytest.approx([-0.108, -0.108, -0.108, 0.108], abs=0.02)
    assert all(result.passed for result in run.check())


@pytest.mark.parametrize("slmc", [{}, {"terms": [TERM]}])
def test_check_and_compare_cover_it(slmc):
    path = write_run(Path("a.toml"), slmc=slmc | {"steps": 40, "validation": 5}, **ONLY)
    checks = {(c["check"], c["subject"]) for c in slhmc_json("check", path)["checks"]}
    own = ("reversibility", "slmc") if slmc else ("action conserved", "SLMC over-relaxation")
    assert {("dense determinant", "exact action"), ("force", "SLMC action"), own} <= checks
    result = slhmc_json("compare", path, "--trajectories", 600, "--trials", 5)
    assert list(result["algorithms"]) == ["hmc", "shifted", "slmc"]
    assert result["algorithms"]["shifted"]["beta_shift"] != 0
    assert ("length" if slmc else "sweeps") in result["algorithms"]["slmc"]["settings"]
    Path("tuned.toml").write_text(path.read_text() + result["run_file"])
    assert slhmc_json("check", "tuned.toml")["passed"]


def test_no_other_shift_of_beta_is_accepted_more():
    theory = Theory(read_run(PRESET))
    links, rng = theory.lattice.unit_links(), np.random.default_rng(0)
    trained = theory.model_of("slmc", replace(theory.spec.slmc, weights=(0.085, -0.1, 0.1)))
    for _ in range(20):
        heatbath(theory, theory.spec.md_for("heatbath")).advance(links, rng)
    model, rates = shifted_model(theory, trained, links, 5000), []
    update, shift = (
        self_learning(theory, theory.spec.md_for("slmc"), model),
        model.couplings.values.item(),
    )
    for factor in (1, 0, 2):
        model.couplings.values[:] = factor * shift
        rates.append(np.mean([update.advance(links, rng).accepted for _ in range(8000)]))
    assert rates[0] > 1.3 * max(rates[1:])


def test_check_notices_a_wrong_determinant(monkeypatch):
    right = Elimination.log_determinant
    monkeypatch.setattr(
        Elimination, "log_determinant", lambda self, x, poll: right(self, 1.01 * x, poll)
    )
    failed = [r.check for r in Run(document(slmc={}, **ONLY), "a").check() if not r.passed]
    assert failed == ["dense determinant"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (
            ["lattice={size=[16, 16, 16, 16], colors=3}"],
            r"hopeless.*about \d+ minutes and [\d.]+ GiB",
        ),
        (["fermion={action='overlap', mass=0.2}"], "overlap.*staggered and Wilson"),
        (["slmc.loops=['polyakov']"], "slmc.loops.*did you mean"),
        (["slmc.weights=[1]"], "a list of 3"),
        (["slmc={loops=['rectangle'], dynamics='heatbath'}"], "rectangle.*passes a link twice"),
        (["slmc={terms=[{type='lcnn'}], dynamics='heatbath'}"], "cannot update slmc.terms"),
        (["slmc.terms=[{type='stout'}]"], "slmc.terms.1.type must be an action"),
        (["produce.slmc.steps=3"], "produce.slmc.steps does not apply"),
        (["train.beta=true"], r"train.beta needs an \[effective\]"),
    ],
)
def test_refusals(settings, words):
    with pytest.raises(InputError, match=words):
        parse_run(document(*settings, slmc={}, **ONLY))


def test_it_needs_its_table_and_quarks():
    with pytest.raises(InputError, match=r"needs an \[slmc\] table"):
        parse_run(document("produce.algorithms=['slmc']"))
    with pytest.raises(InputError, match=r"needs a \[fermion\] table"):
        parse_run(document(slmc={}, without=["effective", "train", "fermion"]))


@needs_mpi
@pytest.mark.split
@pytest.mark.parametrize("command", ["produce", "check"])
def test_a_split_is_refused_before_any_work(command):
    assert "[slmc] does not work with --split" in split(command, PRESET, over=2, status=2).stderr
    assert not Path("results/slmc/thermalize").exists()
