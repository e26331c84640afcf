"""[bias] through the commands."""

import csv
import itertools
import tomllib
from contextlib import suppress
from pathlib import Path

import formulas as f
import numpy as np
import pytest
from setups import SMALL, numbers_in, quenched, slhmc, slhmc_json, with_own_layer, write_quenched

from slhmc_cli.actions.potential import Potential
from slhmc_cli.api import Actions, read_gauge
from slhmc_cli.errors import InputError, Interrupted
from slhmc_cli.execution.cluster import Cluster
from slhmc_cli.execution.context import Context
from slhmc_cli.spec.runfile import parse_run
from slhmc_cli.workflow import process
from slhmc_cli.workflow.produce import produce
from slhmc_cli.workflow.run import find_run

ALL = "produce.algorithms=['biased', 'tempered', 'hmc', 'heatbath']"
QUARKS = {key: SMALL[key] for key in ("fermion", "effective")} | {
    "train": {"steps": 4, "validation": 1}
}


def stored_bias(directory="results/a"):
    return tomllib.loads(Path(directory, "bias.toml").read_text())["bias"]


@pytest.mark.filterwarnings("ignore:a field of a biased chain")
def test_a_whole_run_with_its_histories_fields_and_figures():
    measure = {
        "flow": {"times": [0.5], "step": 0.125, "every": 5},
        "wilson_loops": {"size": [1, 2]},
    }
    path = write_quenched(ALL, "produce.save_every=30", measure=measure)
    assert slhmc_json("check", path)["passed"]
    assert "round trips between Q = 0 and |Q| = 1" in slhmc("train", path).stderr
    assert slhmc_json("status")["next"] == "slhmc produce results/a"
    slhmc("run", path, "--jobs", 2, "--plot", "--jackknife")
    assert Path("results/a/analysis/bias.png").exists()
    checks = slhmc_json("check")["checks"]
    assert {"charge q", "bias", "bias layer1", "over-relaxation"} <= {c["subject"] for c in checks}
    rows = list(csv.DictReader(slhmc("history").stdout.splitlines()))
    assert {row["algorithm"] for row in rows if row["log_weight"]} == {"biased"}
    assert {row["algorithm"] for row in rows if row["q"]} == {"biased", "tempered"}
    bias = stored_bias()
    for algorithm in ("tempered", "biased"):
        last = [row for row in rows if row["algorithm"] == algorithm][-1]
        file = f"results/a/{algorithm}/stream-01/configs/00000035.ildg"
        (measured,) = slhmc_json("measure", file, "--run", "results/a")
        for name in ("q", "charge_t0.5", "wilson_loop_1x2", "polyakov_abs"):
            assert measured[name] == pytest.approx(float(last[name]), abs=1e-10)
    links = smeared = read_gauge(file)
    for layer in bias["layers"]:
        smeared = f.stout(smeared, layer["loops"], layer["weights"])
    q, actions = bias["scale"] * f.clover_charge(smeared), Actions("results/a")
    assert (measured["q"], actions.charge(links)) == pytest.approx((q, q), abs=1e-10)
    weight = Potential(bias["charge"], bias["peak"], bias["heights"])(q)
    found = [last["log_weight"], measured["origin"]["log_weight"], actions.bias(links)]
    assert list(map(float, found)) == pytest.approx([weight] * 3, abs=1e-8)
    slhmc("smear", file, "smeared.npy", "--network", "bias")
    assert read_gauge("smeared.npy") == pytest.approx(smeared)
    slhmc("produce", path, "--jobs", 1, "-o", "alone/a")
    assert numbers_in("alone/a") == numbers_in("results/a")


class Killed(BaseException):
    """Nothing in the package catches this, so it leaves the disk as a kill would."""


@pytest.mark.parametrize("tables", [{}, QUARKS], ids=["quenched", "effective"])
@pytest.mark.parametrize("fault", [Interrupted, Killed])
def test_stopping_anywhere_in_training_and_in_the_streams(monkeypatch, fault, tables):
    algorithms = "produce.algorithms=['biased', 'tempered']" if tables else ALL
    settings = [algorithms, "bias.steps=40", "bias.layers=[{}, {}]", "lattice.size=[4, 4, 2, 2]"]
    settings += ["produce.trajectories=6", "produce.discard=0", "thermalize.trajectories=3"]
    path = write_quenched(*settings, **tables)
    produce(find_run(path, Path("calm/a")), Context(), Cluster(), jobs=1)
    monkeypatch.setattr(process, "_CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(process, "_WORK_PER_SAVING", 0)
    rng, run = np.random.default_rng(0), find_run(path)
    for stops in itertools.count():
        # Some attempts must be long enough for the fit of the network, which is one step.
        countdown, context = (
            itertools.count(int(rng.integers(3, 90) * (1 + stops // 10)), -1),
            Context(),
        )

        def poll(countdown=countdown):
            if next(countdown) == 0:
                raise fault("stop")

        context.poll = poll
        with suppress(fault):
            produce(run, context, Cluster(), jobs=1)
            break
    assert stops > 15
    assert numbers_in("results/a") == numbers_in("calm/a") and stored_bias() == stored_bias(
        "calm/a"
    )


def test_a_potential_that_overfills_the_central_peak_is_never_trusted():
    """The hill keeps q away from zero for good, so no weight can undo it."""
    bias = {"charge": 1, "steps": 60, "scale": 4.0, "peak": 0.02, "layers": [{"weights": [0.15]}]}
    bias["heights"] = [30, 30, 15, *[0] * 12]
    path = write_quenched(
        "gauge.beta=2.6",
        "produce.trajectories=600",
        "produce.algorithms=biased",
        bias=bias,
        measure={"flow": {"times": [0.5], "step": 0.125}},
    )
    result = slhmc("run", path, "--jobs", 1)
    assert "the trained bias made only 0 round trips" in result.stderr
    assert "does not keep returning to the peak at |Q| = 0" in result.stderr
    (row,) = (line for line in result.stdout.splitlines() if line.startswith("charge_squared_t0.5"))
    assert row.split()[1].endswith("!")


def test_a_changed_bias_is_refused_or_retrained_without_the_effective_action():
    path = write_quenched(
        "bias.steps=20", "produce.trajectories=4", "lattice.size=[4, 4, 2, 2]", **QUARKS
    )
    slhmc("produce", path, "--jobs", 1)
    before, file = numbers_in("results/a"), Path("results/a/bias.toml")
    text = file.read_text()
    file.write_text(text.replace(f"scale = {stored_bias()['scale']}", "scale = 2.0"))
    assert "has been edited" in slhmc("produce", path, status=2).stderr
    file.unlink()
    slhmc("produce", path)
    assert file.read_text() == text and numbers_in("results/a") == before
    assert "--retrain" in slhmc("produce", path, "--set", "bias.charge=2", status=2).stderr
    slhmc("train", path, "--set", "bias.charge=2", "--retrain")
    assert stored_bias()["charge"] == 2
    kept = {path.name for path in Path("results/a/superseded/1").iterdir()}
    assert kept == {"bias", "bias.toml", "biased", "run.toml"}
    again = write_quenched("lattice.size=[4, 4, 2, 2]", name="b.toml", bias=stored_bias(), **QUARKS)
    slhmc("train", again)
    assert stored_bias("results/b") == stored_bias()


def test_check_finds_a_fault_in_a_layer_of_the_charge():
    with_own_layer()
    layers = [
        {"type": "own.py", "weights": [0.1, 0.05]},
        {"type": "hex", "weights": [0.5, 0.4, 0.3]},
    ]
    path = write_quenched("bias.dynamics=hmc", bias={"charge": 1, "layers": layers})
    assert slhmc_json("check", path)["passed"]
    signature = "def backward(self, links, gradient, train):\n"
    with_own_layer(signature, signature + "        return\n")
    failed = slhmc("check", path, status=1).stderr
    assert "force of charge q" in failed and "weight gradient of bias layer1" in failed


@pytest.mark.parametrize(
    ("assignments", "message"),
    [
        (["bias={}"], "bias.charge is missing"),
        (["fermion.mass=0.3", ALL], '"heatbath", which works only without quarks'),
        (["fermion.mass=0.3", "bias.dynamics=heatbath"], "works only without quarks"),
        (["effective.beta=2", "bias.dynamics=heatbath"], r"\[effective\]"),
        (["lattice.size=[4, 4, 4, 2]", "gauge.rectangle=dbw2", ALL], "at least 4"),
        (["bias.bias_step=0.1"], "bias.bias_step does not apply"),
        (["bias.dynamics=hmc", "produce.biased.sweeps=1"], "produce.biased.sweeps does not apply"),
        (["produce.tempered.steps=9"], "applies only with bias.dynamics"),
        (["produce.heatbath.steps=9"], "unknown key produce.heatbath.steps"),
        (["produce.hmc.overrelaxation=9"], "unknown key"),
        (["bias.heights=[0, 1]"], "go together"),
        (["train.steps=10"], "bias.steps limits"),
        (["measure.wilson_loops.size=[5, 2]"], r"at most \[4, 4\]"),
    ],
)
def test_what_cannot_work_is_refused_by_name(assignments, message):
    with pytest.raises(InputError, match=message):
        parse_run(quenched(*assignments))


def test_a_biased_algorithm_needs_its_table(finished):
    assert "needs a [bias] table" in slhmc("produce", "--algorithm", "tempered", status=2).stderr


@pytest.mark.parametrize("content", [b"", b"\xff\xfe20 \x80"])
def test_a_damaged_seal_is_named_and_mended(content):
    keys = "bias.steps=20", "produce.trajectories=4", "lattice.size=[4, 4, 2, 2]"
    slhmc("produce", write_quenched(*keys, **QUARKS), "--jobs", 1)
    seals = {path: path.read_bytes() for path in Path("results/a").rglob("*.sha256")}
    for path in seals:
        path.write_bytes(content)
    warnings = slhmc("train").stderr
    assert "bias.sha256 is damaged" in warnings and "weights.sha256 is damaged" in warnings
    assert {path: path.read_bytes() for path in seals} == seals


def test_a_fallback_to_double_precision_is_said_once():
    keys = "bias.steps=20", "produce.trajectories=4", "lattice.size=[4, 4, 2, 2]", ALL
    path = write_quenched(*keys, "md.precision=single", "bias.dynamics=hmc")
    result = slhmc("produce", path, "--jobs", 2, env={"SLHMC_LANES": "8"})
    assert result.stderr.count("in double precision instead") == 1
