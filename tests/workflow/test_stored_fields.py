"""[data]: which fields a training gets, what it holds out, and that it resumes."""

import json
import shutil
from pathlib import Path

import formulas as f
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from setups import (
    ROOT,
    attempts_under,
    document,
    needs_mpi,
    numbers_in,
    quenched,
    slhmc,
    split,
    write_run,
)

from slhmc_cli.api import Run, measure, read_gauge, write_gauge
from slhmc_cli.errors import InputError
from slhmc_cli.storage.catalog import Entry
from slhmc_cli.workflow.holdout import hold_out

pytestmark = pytest.mark.filterwarnings("ignore:.*(held-out|linear fit|too short|errors)")
SIZE = (4, 2, 2, 4)
TINY = {"target": "plaquette", "layers": [{"type": "lcnn", "channels": [2], "kernel": 1}]}


@pytest.fixture(scope="session")
def ensembles(tmp_path_factory):
    """Of the small run's theory, and of the paper's."""
    folder, settings = tmp_path_factory.mktemp("ensembles"), ["--set=produce.discard=0", "--jobs=1"]
    small = write_run(folder / "small.toml", "produce.save_every=2", without=["effective", "train"])
    slhmc("produce", small, "-o", "small", *settings, cwd=folder)
    settings += ["--set=produce.trajectories=900", "--set=produce.save_every=3", "--algorithm=slmc"]
    slhmc("produce", ROOT / "runs/slmc.toml", "-o", "paper", *settings, cwd=folder)
    return folder


@pytest.fixture
def small(ensembles):
    return Path(shutil.copytree(ensembles / "small", "small"))


def predicting(fields, output="a", predict=TINY, **data):
    data = {"fields": fields, "epochs": 2} | data
    return Run(document(without=["effective", "train"], data=data, predict=predict), output)


def catalog(run, stage="predict"):
    return json.loads((run.directory / stage / "fields.json").read_text())["fields"]


def foreign(folder, count, roughness=0.6, name="conf.{}.npy"):
    Path(folder).mkdir(exist_ok=True)
    paths = [Path(folder, name.format(50 * k)) for k in range(1, count + 1)]
    for seed, path in enumerate(paths):
        np.save(path, f.random_field(SIZE, 2, seed, roughness))
    return paths


@given(
    lengths=st.lists(st.integers(1, 300), min_size=1, max_size=4).filter(lambda x: sum(x) >= 17),
    share=st.floats(0.02, 0.5),
    dwell=st.sampled_from([1, 8]),
)
def test_whole_stretches_are_held_out(lengths, share, dwell):
    rng, chains = np.random.default_rng(0), np.repeat(range(len(lengths)), lengths)
    values = np.repeat(rng.normal(size=len(chains)), dwell)
    entries = [Entry("", SIZE, 0, 0.5, x, chain) for x, chain in zip(values, chains, strict=False)]
    held = hold_out(entries, share)
    parts = held.training, held.stopping, held.test
    assert all(parts) and len(set().union(*parts)) == sum(map(len, parts))
    for chain in (k for k, length in enumerate(lengths) if length >= 5):
        own = [[k for k in part if chains[k] == chain] for part in parts]
        assert all(part == list(range(part[0], part[-1] + 1)) for part in own)
        assert len(own[2]) == pytest.approx(share / 2 * lengths[chain], abs=1)
        gaps = own[1][0] - own[0][-1] - 1, own[2][0] - own[1][-1] - 1
        assert min(gaps) >= (7 if dwell == 8 and lengths[chain] > 200 else 0)


@pytest.mark.parametrize(
    "fields",
    ["small", "small/hmc/*/configs/*.ildg", "small/**/configs", ["small/hmc/stream-01", "small"]],
)
def test_a_run_a_folder_a_pattern_or_a_list(small, fields):
    entries = catalog(predicting(fields).train())
    assert [entry["chain"] for entry in entries] == [0] * 15 + [1] * 15
    assert [int(Path(entry["path"]).stem) for entry in entries[:15]] == list(range(2, 31, 2))
    assert not Path("a/thermalize").exists()


def test_other_peoples_files_come_in_the_order_of_their_numbers_and_once():
    paths = foreign("theirs", 24)
    for name in ("README.txt", "labels.csv", ".hidden"):
        Path("theirs", name).write_text("no field")
    write_gauge("theirs/z-copy.nersc", read_gauge(paths[3]))
    with pytest.warns(UserWarning, match="z-copy.nersc is theirs/conf.200.npy"):
        entries = catalog(predicting("theirs").train())
    assert [Path(entry["path"]).name for entry in entries] == [path.name for path in paths]


def test_ensembles_in_one_numbered_row_are_each_held_out():
    paths = foreign("theirs", 40)
    Path("labels.csv").write_text(
        "file,y\n" + "".join(f"{p},{k // 20}\n" for k, p in enumerate(paths))
    )
    run = predicting("theirs", predict=TINY | {"target": "y"}, labels="labels.csv").train()
    assert run.predictor_report()["test"]["true"] == [0, 0, 0, 1, 1, 1]


def test_every_unreadable_file_is_named_before_training():
    paths = foreign("theirs", 12)
    paths[2].write_bytes(paths[2].read_bytes()[:500])
    np.save(paths[9], f.random_field(SIZE, 3))
    with pytest.raises(InputError, match=r"2 of the 12 files.*conf\.150\.npy.*conf\.500\.npy"):
        predicting("theirs").train()
    assert not Path("a/predict").exists()
    for path in (paths[2], paths[9]):
        path.unlink()
    assert len(catalog(predicting("theirs").train())) == 10


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ("nowhere", "there is no .*nowhere"),
        ("small/thermalize", "holds no gauge files"),
        ("small/hmc/stream-00/configs/0000000*", "4 field.*too few"),
        (["small", "ENSEMBLES/paper"], "mixes theories: size is .*4x2x2x4.*data.mixed"),
        (["small", "beta"], r"mixes theories: beta is 2\.4 in beta/.*2\.3 in small/"),
        (["smooth", "rough"], r"mixes theories: the plaquette is .* in rough/conf\.\*\.npy"),
    ],
)
def test_what_is_refused(small, ensembles, fields, words):
    Path("ENSEMBLES").symlink_to(ensembles)
    foreign("smooth", 10, 0.3)
    foreign("rough", 10)
    write_gauge("beta/a.ildg", f.random_field(SIZE, 2), origin={"beta": 2.4})
    with pytest.raises(InputError, match=words):
        predicting(fields).train()
    if "mixes" in words:
        assert len(predicting(fields, mixed=True).train().learning_curve()["epoch"]) == 3


LABELS = {
    "plain": "file,y\n{}",
    "saved by a spreadsheet": "\ufeffMy labels\r\n File ; Y \r\n{}",
}


@pytest.mark.parametrize("form", LABELS)
@pytest.mark.parametrize("spelling", ["{0.name}", "./{0}", "../{0}", "{1}"])
def test_labels_find_their_files(form, spelling):
    paths, is_plain = foreign("theirs", 8), form == "plain"
    rows = [
        spelling.format(path, path.absolute()) + (f",{k}.5\n" if is_plain else f";{k},5\r\n")
        for k, path in enumerate(paths)
    ]
    Path("labels.csv").write_text(LABELS[form].format("".join(rows[::-1])), newline="")
    run = predicting("theirs", predict=TINY | {"target": "Y"}, labels="labels.csv").train()
    assert [float(entry["label"]) for entry in catalog(run)] == [k + 0.5 for k in range(8)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "file,y\nb/conf.50.npy,1\nb/conf.100.npy,\n",
            r"11 of the 12 fields have no label y: b/conf\.100",
        ),
        ("file,mass\nb/conf.50.npy,1\n", "is no column of data.labels.*the labels have mass"),
        ("file,y\nconf.50.npy,1\n", "could be .*b/conf.50.npy or .*c/conf.50.npy"),
        ("file,y\nb/conf.50.npy,1\n./b/conf.50.npy,2\n", "two different rows"),
        ("name,y\n", "names a column `file`"),
        ("ALL,#N/A", "12 of the 12 fields have no label y"),
        ("ALL,many", r"y must be a number: b/conf\.50\.npy has 'many'"),
    ],
)
def test_faults_in_labels_are_named(text, words):
    paths = foreign("b", 6) + foreign("c", 6, 0.59)
    if text.startswith("ALL"):
        text = "file,y\n" + "".join(f"{path}{text[3:]}\n" for path in paths)
    Path("labels.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        predicting(["b", "c"], predict=TINY | {"target": "y"}, labels="labels.csv").train()


@pytest.mark.parametrize("source", ["header", "labels"])
def test_weighted_fields_keep_their_weights(source):
    """A predictor that sees nothing must find the weighted mean of its training fields."""
    paths, lines = foreign("theirs", 60), ["file,y" + ",log_weight" * (source == "labels")]
    for k, path in enumerate(paths):
        log_weight = 800 + np.log(4) * (k % 2)
        lines.append(f"{path},{k % 2}" + f",{log_weight}" * (source == "labels"))
        if source == "header":
            write_gauge(path, read_gauge(path), origin={"log_weight": log_weight})
    Path("labels.csv").write_text("\n".join(lines))
    Path("blind.py").write_text(
        "from slhmc_cli import nn\n\n\ndef one(links):\n    return nn.trace(nn.identity(links))\n"
    )
    predict = {"target": "y", "layers": [{"type": "blind.py:one"}], "hidden": 0}
    run = predicting("theirs", predict=predict, labels="labels.csv", epochs=60).train()
    assert run.measure(f.random_field(SIZE, 2))["predicted_y"] == pytest.approx(0.8, abs=0.04)
    report = run.predictor_report()
    assert sorted(
        set(np.round(np.divide(report["test"]["weight"], min(report["test"]["weight"])), 9))
    ) == [1, 4]
    assert report["network"]["rms_error"] == pytest.approx(0.4, abs=0.04)


def paper_run(ensembles, **tables):
    settings = {"data": {"fields": ensembles / "paper"}} | tables
    return Run(ROOT / "runs/slmc.toml", "a", settings)


@pytest.mark.parametrize("keys", [{}, {"optimizer": "adam", "rate": 3e-4}])
def test_slmc_from_stored_fields_is_the_least_squares_fit(ensembles, keys):
    run = paper_run(ensembles, slmc=keys, **{"data.epochs": 40}).train()
    entries, rows = catalog(run, "slmc-training"), []
    for index in hold_out([Entry(**entry) for entry in entries], 0.3).training:
        links = read_gauge(entries[index]["path"])
        lines = [f.trace(f.line(links, [mu] * 4)).real.sum() / 8 for mu in range(1, 5)]
        loops = 6 * 256 * entries[index]["plaquette"], sum(lines[:3]), lines[3]
        exact = np.load(f"a/slmc-training/targets/{entries[index]['checksum']:016x}.npy")
        rows.append([*loops, 1, f.gauge_action(links, 2.7) - exact])
    assert rows[-1][-1] == pytest.approx(np.linalg.slogdet(f.dirac_matrix(links, 0.3))[1])
    expected = np.linalg.lstsq(np.array(rows)[:, :4], np.array(rows)[:, 4])[0][:3]
    assert run.trained()["weights"] == pytest.approx(expected, rel=0.05 if keys else 1e-3)
    trials = np.genfromtxt("a/slmc-training/validation/acceptance.csv", delimiter=",", names=True)
    assert trials["before"].mean() < 0.3 and trials["after"].mean() > 0.7


def test_an_effective_action_from_stored_fields(ensembles):
    settings = {"data.fields": ensembles / "paper", "train.steps": 200, "data.epochs": 6}
    run = Run(ROOT / "runs/quick.toml", "a", settings)
    assert run.status()["next"] == "train"
    losses = run.train().learning_curve()["held_out_loss"]
    assert losses.min() < losses[0] / 4 and Path("a/analysis/train.png").exists()
    assert run.status()["next"] == "thermalize"
    assert run.chain("slhmc").run(300)["accepted"].mean() > 0.7


def test_fields_of_another_theory_or_size_are_named(ensembles):
    with pytest.raises(InputError, match=r"lattice.size = \[4, 4, 4, 8\], and not on: .*003.ildg"):
        paper_run(ensembles, **{"lattice.size": [4, 4, 4, 8]}).train()
    with pytest.warns(UserWarning, match=r"mass is 0\.3 in .*, and 0\.5 here"):
        paper_run(ensembles, **{"fermion.mass": 0.5, "slmc.validation": 0}).train()


def test_the_network_of_a_bias_is_fitted_to_the_stored_fields():
    weights = []
    for seeds in (range(8), range(8, 16)):
        for seed in seeds:
            write_gauge(f"{seeds[0]}/{seed}.npy", f.random_field((4,) * 4, 2, seed))
        tables = quenched("bias.layers=[{}]", "bias.steps=40", data={"fields": str(seeds[0])})
        with pytest.warns(UserWarning):
            weights.append(Run(tables, f"a{seeds[0]}").train().trained()["layers"][0]["weights"])
    assert weights[0] != weights[1]


def all_trainings(output, **settings):
    tables = {"data": {"fields": "small", "epochs": 3}, "slmc": {"validation": 3}}
    tables |= {"predict": TINY | {"target": "chiral_condensate"}}
    tables |= {"train": {"optimizer": "adam", "batch": 4, "steps": 40, "validation": 3}}
    return Run(document(**tables), output, settings)


def results_in(folder):
    files = [*Path(folder).glob("[psw]*.toml"), *Path(folder).glob("*.npz")]
    return numbers_in(folder) | {
        p.name: p.read_bytes() for p in [*files, *Path(folder).glob("*/*.json")]
    }


@pytest.mark.parametrize("fault", ["interrupt", "kill"])
@pytest.mark.parametrize("source", ["files", "chains"])
def test_stopping_at_any_point(small, monkeypatch, fault, source):
    def run(output):
        if source == "files":
            return all_trainings(output)
        tables = {"slmc": {"steps": 8, "fit_every": 3, "validation": 3}, "predict": TINY}
        monkeypatch.setattr("slhmc_cli.spec.learning_keys._USUAL_COUNT", 8)
        monkeypatch.setattr("slhmc_cli.workflow.epochs._FEWEST_EPOCHS", 2)
        monkeypatch.setattr("slhmc_cli.workflow.epochs._LONGEST", 1)
        return Run(document(without=["effective", "train"], **tables), output)

    monkeypatch.setattr("slhmc_cli.workflow.trainings.draw_training", lambda *arguments: "")
    run("calm").train()
    assert 10 < attempts_under(fault, lambda: run("troubled").train(), monkeypatch, 11) < 499
    assert results_in("troubled") == results_in("calm")


def test_streaming_and_going_on_give_the_same_numbers_though_the_ensemble_grows(small):
    all_trainings("kept").train()
    all_trainings("streamed", **{"data.memory": 0, "data.epochs": 1}).train()
    foreign(small / "hmc/stream-00/configs", 3)
    all_trainings("streamed", **{"data.memory": 0}).train()
    assert results_in("streamed") == results_in("kept")
    path = small / "hmc/stream-00/configs/00000002.ildg"
    write_gauge(path, f.random_field(SIZE, 2))
    with pytest.raises(InputError, match=r"00000002\.ildg has changed since training began"):
        all_trainings("kept", **{"data.epochs": 4}).train()
    shutil.rmtree(small)
    assert all_trainings("streamed").chain("slmc").step()["predicted_chiral_condensate"] > 0


def test_early_stopping_keeps_the_best_weights():
    """The labels are noise, so all that is learned is overfitting."""
    paths, rng = foreign("theirs", 40), np.random.default_rng(0)
    Path("labels.csv").write_text("file,y\n" + "".join(f"{p},{rng.normal()}\n" for p in paths))
    predict = {"target": "y", "layers": [{"type": "lcnn", "channels": [4]}]}
    run = predicting(
        "theirs", predict=predict, labels="labels.csv", epochs=500, patience=25
    ).train()
    curve = run.learning_curve()
    losses, best = curve["held_out_loss"], np.argmin(curve["held_out_loss"])
    assert len(losses) <= best + 26 and curve["training_loss"][-1] < 0.5 * losses[-1]
    entries = [Entry(**entry) for entry in catalog(run)]
    labels = np.array([float(entry.label) for entry in entries])
    held = hold_out(entries, 0.3, labels)
    guesses = [row["predicted_y"] for row in run.measure([paths[k] for k in held.stopping])]
    loss = np.mean((guesses - labels[held.stopping]) ** 2) / labels[held.training].var()
    assert loss == pytest.approx(losses[best], rel=1e-9)


def test_a_project_can_be_moved_and_its_run_file_may_lie_elsewhere(small):
    Path("project/runs").mkdir(parents=True)
    tables = {"data": {"fields": "small", "epochs": 1}, "predict": TINY}
    write_run(Path("project/runs/p.toml"), without=["effective", "train"], **tables)
    assert "there is no" in slhmc("train", "runs/p.toml", cwd="project", status=2).stderr
    small.rename("project/small")
    slhmc("train", "runs/p.toml", cwd="project")
    Path("project").rename("moved")
    assert "in epoch 2 of 2" in slhmc("train", "moved/results/p", "--set=data.epochs=2").stderr
    field = shutil.copy("moved/small/hmc/stream-00/configs/00000002.ildg", "moved/a.ildg")
    shutil.rmtree("moved/small")
    shown = slhmc("measure", "a.ildg", "--run=runs/p.toml", cwd="moved").stdout
    assert "predicted_plaquette" in shown and f"{measure(field)['plaquette']:.12g}" in shown


@needs_mpi
@pytest.mark.split
@pytest.mark.parametrize("target", ["charge_t0.1", "chiral_condensate", "polyakov_abs"])
def test_a_split_training_has_the_same_numbers(target):
    for k in range(8):
        write_gauge(f"theirs/{k}.ildg", f.random_field((4, 4, 4, 8), 2, k))
    layers = [
        {"weights": [0.05]},
        {"type": "lcnn", "channels": [2], "inputs": ["plaquette", "polyakov_t"]},
    ]
    tables = {"data": {"fields": "theirs", "epochs": 2}, "measure": {"flow": {"times": [0.1]}}}
    tables |= {
        "predict": {"target": target, "layers": layers},
        "train": {"steps": 6, "validation": 2},
    }
    path = write_run(
        Path("a.toml"), "lattice.size=[4, 4, 4, 8]", "thermalize.trajectories=4", **tables
    )
    for count in (1, 2):
        settings = "--set=produce={trajectories=2, discard=0, algorithms=['slhmc']}", "-o", count
        split("produce", path, *settings, over=count)
    assert results_in("2") == results_in("1")
