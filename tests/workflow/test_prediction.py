"""[predict]: its targets, its losses, and a trained predictor in chains and on other lattices."""

import csv
import io
import shutil
from pathlib import Path

import formulas as f
import numpy as np
import pytest
from setups import ROOT, build, document, numbers_in, slhmc, slhmc_json, write_run

from slhmc_cli.api import Run, analyze, write_gauge
from slhmc_cli.assembly.meters import Meters, TargetMeter
from slhmc_cli.assembly.predictor import Predictor
from slhmc_cli.errors import InputError, RunError
from slhmc_cli.network.weights import slopes_for
from slhmc_cli.training import prediction_losses
from slhmc_cli.training.loss import Trainable

pytestmark = pytest.mark.filterwarnings("ignore:.*(held-out|linear fit|bias, which|errors)")
QUENCHED = {"without": ["effective", "train", "fermion"]}
SIZE = (4, 2, 2, 4)
LINES = {"type": "lcnn", "channels": [2], "kernel": 1, "inputs": ["polyakov_time"]}
OWN = "from slhmc_cli import nn\n\n\ndef loops(links):\n    return nn.trace(nn.plaquettes(links))\n"


@pytest.mark.parametrize("colors", [2, 3])
def test_every_gluonic_density_adds_up_to_its_measurement(colors):
    Path("own.py").write_text(OWN)
    measure = {"flow": {"times": [0, 0.1, 0.2]}, "wilson_loops": {"size": [2, 3]}}
    measure["own"] = {"functions": ["own.py:loops"]}
    theory = build(f"lattice.colors={colors}", measure=measure, **QUENCHED)[0]
    field, rng = f.random_field(SIZE, colors), np.random.default_rng(0)
    links, meters, densities = theory.lattice.pack(field), Meters(theory, rng), {}
    for column, value in zip(meters.columns, meters.row(links, 0), strict=True):
        meter = TargetMeter(theory, column)
        assert meter.has_density == (column != "polyakov_abs")
        own = densities[column] = meter(links, rng, sitewise=True)
        assert (own.sum() if "charge" in column else own.mean()) == pytest.approx(value, abs=1e-12)
    loops = [f.line(field, [m, m, 4, 4, -m, -m, -4, -4]) for m in (1, 2, 3)]
    assert densities["wilson_loop_2x2"] == pytest.approx(
        f.trace(sum(loops)).real.ravel() / 3 / colors
    )
    assert densities["charge_t0"].sum() == pytest.approx(f.clover_charge(field))
    # The clover is centred on its site, so a reflection maps it to itself.
    mirrored = TargetMeter(theory, "charge_t0")(theory.lattice.pack(f.reflect_x(field)), rng, True)
    expected = -densities["charge_t0"].reshape(SIZE)[::-1]
    assert mirrored == pytest.approx(expected.ravel(), abs=1e-14)


@pytest.mark.parametrize("action", ["staggered", "wilson", "domain_wall"])
def test_the_density_of_the_condensate(action):
    fermion = {"action": action, "mass": [0.3, 0.6], "flavors": [4, 2]}
    measure, size = {"condensate": {"vectors": 60}}, (2, 2, 2, 4)
    theory = build(
        f"lattice.size={list(size)}",
        without=["effective", "train"],
        fermion=fermion,
        measure=measure,
    )[0]
    field, rng = f.random_field(size, 2), np.random.default_rng(0)
    links, meters = theory.lattice.pack(field), Meters(theory, rng)
    values = dict(zip(meters.columns, meters.row(links, 0), strict=True))
    for column in ("chiral_condensate", "chiral_condensate_2"):
        density = TargetMeter(theory, column)(links, rng, sitewise=True)
        assert density.mean() == pytest.approx(values[column], rel=0.03)
    if action == "staggered":
        exact = np.linalg.inv(f.dirac_matrix(field, 0.6)).diagonal().real.reshape(-1, 2).sum(1) / 2
        assert np.std(density - exact) < 0.5 * np.std(exact)


@pytest.mark.parametrize("colors", [2, 3])
@pytest.mark.parametrize(
    "keys",
    [{"sitewise": True}, {"extensive": True}, {"loss": "classes", "classes": ["a", "b", "c"]}],
)
def test_the_gradient_of_a_loss(colors, keys):
    layers = [{"weights": [0.05]}, LINES | {"kernel": 2, "inputs": ["plaquette", "polyakov_time"]}]
    predict = {"target": "y", "layers": layers, "hidden": 3} | keys
    theory, rng = (
        build(f"lattice.colors={colors}", predict=predict, **QUENCHED)[0],
        np.random.default_rng(0),
    )
    predictor = Predictor(theory.builder, theory.spec.predict, is_fixed=False)
    fields = [theory.lattice.pack(f.random_field(SIZE, colors, seed)) for seed in range(4)]
    predictor.calibrate(fields, 0.3, 2.0)
    numbers = Trainable(list(predictor.parameters.values()))
    start, direction = (
        numbers.theta * k + rng.normal(size=len(numbers.theta)) / 50 for k in (1, 0)
    )
    loss = prediction_losses.cross_entropy if "classes" in keys else prediction_losses.squared
    target = rng.normal(size=64) if "sitewise" in keys else np.ones(1)

    def along(step):
        numbers.theta = start + step * direction
        return loss(predictor.fitted(fields[0]), target)

    predictor.pull_back(along(0)[1], slopes := slopes_for(predictor.parameters.values()))
    slope = np.concatenate([own.ravel() for own in slopes.values()]) @ direction
    assert slope == pytest.approx(f.slope(lambda step: along(step)[0]), rel=1e-6)


def rectangle_run(**tables):
    predict = {"target": "wilson_loop_1x2", "layers": [{"type": "lcnn", "channels": [5]}]}
    own = {
        "predict": predict,
        "data": {"count": 100, "epochs": 50},
        "lattice": {"size": [4] * 4, "colors": 2},
    }
    own["measure"] = {"wilson_loops": {"size": [1, 2], "every": 10}}
    return document(**QUENCHED, **own | tables)


@pytest.fixture(scope="session")
def trained_elsewhere(tmp_path_factory):
    folder = tmp_path_factory.mktemp("predictor")
    result = slhmc("train", write_run(folder / "p.toml", **QUENCHED, **rectangle_run()), cwd=folder)
    return folder, result.stderr


@pytest.fixture
def trained(trained_elsewhere, tmp_path):
    shutil.copytree(trained_elsewhere[0], tmp_path, dirs_exist_ok=True)
    return Run("p.toml")


def test_an_lcnn_learns_a_loop_and_takes_any_lattice(trained, trained_elsewhere):
    report = trained.predictor_report()
    assert report["network"]["explained_on_sites"]["value"] > 0.99
    assert 0.3 < report["linear"]["explained_on_sites"]["value"] < 0.9
    assert "a linear fit to small loops is off by" in trained_elsewhere[1]
    assert Path("results/p/analysis/predict.png").stat().st_size > 10_000
    rows = trained.measure([Path("results/p", name) for name in report["test"]["file"]])
    misses = [row["predicted_wilson_loop_1x2"] - row["wilson_loop_1x2"] for row in rows]
    assert np.sqrt(np.mean(np.square(misses))) == pytest.approx(report["network"]["rms_error"])
    field = f.random_field((6, 4, 8, 4), 2, roughness=0.6)
    predicted, true = trained.densities(field)
    loops = sum(f.line(field, [m, 4, 4, -m, -4, -4]) for m in (1, 2, 3))
    assert true == pytest.approx(f.trace(loops).real / 6) and np.var(
        predicted - true
    ) < 0.02 * np.var(true)
    write_gauge(
        "large.ildg",
        f.gauge_transform(field, f.random_field(field.shape[:4], 2, 1, 3)[..., 0, :, :]),
    )
    (row,) = slhmc_json("measure", "large.ildg", "--run", "p.toml")
    assert row["predicted_wilson_loop_1x2"] == pytest.approx(predicted.mean())
    assert slhmc_json("check", "p.toml")["passed"]


def test_chains_on_another_lattice_get_the_corrected_mean(trained):
    own = {"predict": {"target": "wilson_loop_1x2", "start_from": "results/p"}}
    settings = {
        "lattice.size": [4, 4, 6, 6],
        "produce": {"algorithms": ["heatbath"], "trajectories": 1500},
    }
    tables = {k: v for k, v in rectangle_run(**own).items() if k != "data"}
    Run(tables, "few", settings).produce()
    shutil.rmtree("results/p")
    full = Run(
        {k: v for k, v in tables.items() if k != "predict"},
        "all",
        settings | {"measure.wilson_loops.every": 1},
    )
    truth = full.analyze().estimate("wilson_loop_1x2")
    assert (Run("few").history()["plaquette"] == full.history()["plaquette"]).all()
    found = slhmc_json("analyze", "few")["ensembles"]["heatbath"]["observables"]
    corrected, saving = (entry := found["corrected_wilson_loop_1x2"])["value"], entry["saving"]
    assert corrected == pytest.approx(truth.value, abs=0.3 * truth.error) and entry["reliable"]
    assert entry["error"] == pytest.approx(truth.error, rel=0.25)
    assert (saving["measured"], saving["predicted"]) == (150, 1500)
    assert 0 < saving["cost_ratio"] < saving["variance_ratio"]
    plain = found["wilson_loop_1x2"]["error"]
    assert saving["variance_ratio"] == pytest.approx((plain / truth.error) ** 2, rel=0.3)
    assert found["predicted_wilson_loop_1x2"]["doubts"] == ["predicted"]
    assert "What the predictions saved" in slhmc("analyze", "few").stdout


def test_stored_fields_get_the_corrected_mean_without_those_that_were_trained_on(trained):
    files, seen = (
        sorted(Path("results/p/data/configs").iterdir()),
        trained.predictor_report()["fields"]["training"],
    )
    table = slhmc(
        "measure", *files[::-1], "--run", "p.toml", "--every", 4, "--format", "csv"
    ).stdout
    rows = list(csv.DictReader(io.StringIO(table)))[::-1]
    assert [bool(row["wilson_loop_1x2"]) for row in rows] == [False, False, False, True] * 25
    assert [int(row["predictor_trained_on"]) for row in rows] == [1] * seen + [0] * (100 - seen)
    summary = slhmc_json("analyze", "-", input=table)
    entry = summary["ensembles"]["fields"]["observables"]["corrected_wilson_loop_1x2"]
    assert entry["saving"]["predicted"] == 100 - seen
    assert f"trained on {seen} of these fields" in " ".join(summary["warnings"])
    with pytest.warns(UserWarning):
        same = analyze(trained.measure(files, every=4)).estimate("corrected_wilson_loop_1x2")
    assert same.value == pytest.approx(entry["value"], rel=1e-12)


def test_what_a_change_of_settings_spoils(trained):
    before = numbers_in("results/p/predict")
    for free in ({"measure.wilson_loops.every": 3}, {"measure.flow": {"every": 0}}):
        assert Run("p.toml", overrides=free).train().trained() == trained.trained()
    Run("p.toml").produce(jobs=1)
    with pytest.raises(InputError, match=r"predict\.rate.*--retrain"):
        Run("p.toml", overrides={"predict.rate": 0.01}).train()
    Run("p.toml", overrides={"predict.rate": 0.01, "data.epochs": 1}).train(retrain=True)
    assert numbers_in("results/p/superseded/1/predict") == before
    assert Path("results/p/superseded/1/hmc").exists() and Path("results/p/data/configs").exists()
    Path("results/p/predictor.toml").write_text(
        Path("results/p/predictor.toml")
        .read_text()
        .replace("extensive = false", "extensive = true")
    )
    with pytest.raises(InputError, match="edited since training"):
        Run("results/p").produce()


def test_a_predictor_can_be_added_to_the_run_that_has_made_its_fields():
    tables = document("produce.save_every=2", "produce.streams=1", **QUENCHED)
    before = numbers_in(Run(tables, "a").produce().directory)
    tables |= {
        "predict": {"target": "plaquette", "layers": [LINES]},
        "data": {"fields": "a", "epochs": 1},
    }
    Run(tables, "a").train()
    run = Run(
        tables,
        "a",
        {"predict.rate": 0.01, "produce": {"streams": 2, "trajectories": 140, "discard": 5}},
    )
    with pytest.warns(UserWarning, match="go on without it"):
        history = run.train(retrain=True).produce(jobs=1).history()
    assert all(numbers_in("a")[name].startswith(text) for name, text in before.items())
    assert (np.isnan(history["predicted_plaquette"]) == (history["stream"] == 0)).all()
    with pytest.warns(UserWarning):
        corrected = run.analyze().estimate("corrected_plaquette")
    assert corrected.value == pytest.approx(history["plaquette"][70:].mean())


def labelled(label, count=60, sizes=(SIZE,), **predict):
    lines = ["file,y"]
    for k in range(count):
        field = f.random_field(sizes[k % len(sizes)], 2, k, 0.3 + 0.4 * (k * 0.618 % 1))
        write_gauge(f"fields/{k}.npy", field)
        lines.append(f"{k}.npy,{label(field, k)}")
    Path("labels.csv").write_text("\n".join(lines))
    Path("own.py").write_text(OWN)
    predict = {"target": "y", "layers": [{"type": "own.py:loops"}]} | predict
    data = {"fields": "fields", "labels": "labels.csv", "epochs": 100}
    return Run(document(**QUENCHED, predict=predict, data=data), "a")


def test_a_label_that_is_a_sum_grows_with_the_lattice():
    run = labelled(
        lambda u, k: f.gauge_action(u, 1.0), sizes=[SIZE, (2, 2, 2, 4)], extensive=True, hidden=0
    )
    field = f.random_field((4, 4, 6, 6), 2, 99, 0.5)
    assert run.train().measure(field)["predicted_y"] == pytest.approx(
        f.gauge_action(field, 1.0), rel=0.02
    )
    assert run.predictor_report()["linear"]["rms_error"] < 1e-6


@pytest.mark.parametrize("colors", [2, 3])
def test_a_classifier_without_quarks_cannot_tell_the_centre_sectors_apart(colors):
    field, rng = f.random_field(SIZE, colors, roughness=0.3), np.random.default_rng(0)
    for keys, is_blind in [({}, True), ({"real_sector": False}, False)]:
        predict = {"target": "y", "loss": "classes", "classes": [0, 1], "layers": [LINES]} | keys
        theory = build(f"lattice.colors={colors}", predict=predict, **QUENCHED)[0]
        predictor, scores = Predictor(theory.builder, theory.spec.predict, is_fixed=False), []
        readout = predictor.parameters["layer1.head_readout"].values
        readout[:] = rng.normal(size=readout.shape)
        for _ in range(colors):
            field[:, :, :, 2, 3] *= np.exp(2j * np.pi / colors)
            scores.append(predictor.outputs(theory.lattice.pack(field))[0])
        assert (np.ptp(scores) < 1e-12) == is_blind


def test_a_whole_field_target_is_learned_by_features_that_move():
    settings = {"predict.sitewise": False, "data": {"count": 400, "epochs": 15}}
    report = Run(rectangle_run(), "a", settings).train().predictor_report()
    assert report["network"]["explained"]["value"] > 0.9


def test_features_that_start_at_zero_are_trained():
    code = OWN.replace("(links):", "(links, weights):").replace(
        "return", 'return weights("w", 6) *'
    )
    Path("zero.py").write_text(code)
    predict = {"target": "plaquette", "layers": [{"type": "zero.py:loops"}]}
    run = Run(document(**QUENCHED, predict=predict, data={"count": 100, "epochs": 20}), "a").train()
    assert run.predictor_report()["network"]["explained_on_sites"]["value"] > 0.95


def test_classes_that_are_words():
    def name(links, k):
        return ["Smooth", "in between", "$rough$ [b]"][int(3 * (k * 0.618 % 1))]

    run = labelled(name, 150, loss="classes").train()
    assert run.predictor_report()["network"]["accuracy"]["value"] > 0.8
    row = run.measure(f.random_field((4, 4, 4, 4), 2, 999, 0.33))
    shares = {k.removeprefix("predicted_y_is_"): v for k, v in row.items() if "_is_" in k}
    assert list(shares) == ["_rough___b_", "in_between", "smooth"] and row["predicted_y"] == 2
    assert sum(shares.values()) == pytest.approx(1) and shares["smooth"] > 0.8


@pytest.mark.parametrize(
    "body",
    ["np.maximum(0.9 * (t - p), 0.1 * (p - t))", "np.mean(np.where(t > p, 0.9, -0.1) * (t - p))"],
)
def test_a_loss_of_the_users_own_finds_a_quantile(body):
    Path("pinball.py").write_text(
        f"import numpy as np\n\n\ndef pinball(p, t):\n    return {body}\n"
    )
    predict = {"target": "plaquette", "loss": "pinball.py", "layers": [LINES], "hidden": 0}
    run = Run(document(**QUENCHED, predict=predict, data={"count": 60, "epochs": 25}), "a").train()
    chain = run.chain("heatbath")
    pairs = [run.densities(chain.links) for _ in range(20) if chain.step()]
    assert np.mean([predicted > true for predicted, true in pairs]) == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"target": "plaquete"}, "no measurement; did you mean plaquette"),
        ({"target": "charge_t0"}, r"needs a \[measure.flow\] table with times = \[0\]"),
        ({"target": "chiral_condensate"}, r"needs a \[fermion\]"),
        ({"target": "a,b"}, "predict.target must be the name of a column"),
        ({"target": "polyakov_abs", "sitewise": True}, "needs a density"),
        ({"target": "beta", "loss": "classes"}, "needs 2 to 64 different labels, and beta has 1"),
        ({"layers": [{"type": "stout"}]}, "predict.layers.1.type must be a network"),
        ({"loss": "bad.py"}, r"bad\.py, line 2.*ZeroDivisionError"),
        ({"loss": "bad.py:short"}, "one number for each prediction"),
        ({"start_from": "nowhere"}, "predict.start_from: there is no"),
    ],
)
def test_refusals(keys, words):
    Path("bad.py").write_text(
        "def loss(p, t):\n    return 1 / 0\n\n\ndef short(p, t):\n    return p[:2]\n"
    )
    with pytest.raises(InputError, match=words):
        predict = {"target": "plaquette", "layers": [LINES]} | keys
        Run(document(**QUENCHED, predict=predict, data={"count": 6}), "a").train()


def test_after_a_divergence_the_loss_can_be_mended_in_place():
    Path("loss.py").write_text(
        "import numpy as np\n\n\ndef loss(p, t):\n    return np.sqrt(p - t)\n"
    )
    predict = {"target": "plaquette", "layers": [LINES], "loss": "loss.py"}
    tables = document(**QUENCHED, predict=predict, data={"count": 10, "epochs": 1})
    for _ in range(2):
        with pytest.raises(RunError, match=r"not finite.*log, sqrt"):
            Run(tables, "a").train()
    assert Run(tables, "a").status()["diverged"]
    Path("loss.py").write_text("def loss(p, t):\n    return abs(p - t)\n")
    assert Run(tables, "a").train().trained()["sitewise"]


@pytest.mark.long
@pytest.mark.parametrize("target", ["wilson_loop_2x2", "charge_t0"])
def test_the_preset_explains_99_percent_on_a_larger_lattice(target):
    run = Run(
        ROOT / "runs/predict.toml", "a", {"predict.target": target, "measure.flow.times": [0]}
    ).train()
    tables = {"lattice": {"size": [8] * 4, "colors": 2}, "gauge": run.settings["gauge"]}
    chain = Run(tables, "b", {"thermalize.trajectories": 30}).chain("heatbath")
    chain.run(50)
    predicted, true = run.densities(chain.links)
    assert np.mean((predicted - true) ** 2) < 0.01 * np.var(true)
