"""The docs and the layout say what the code does."""

import dataclasses
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import formulas as f
import numpy as np
import pytest
from setups import ROOT, document, peer, slhmc, slhmc_json, tiers, write_run

from slhmc_cli import api
from slhmc_cli.api import Network, read_gauge, write_gauge
from slhmc_cli.spec import coupling_keys, schema
from slhmc_cli.spec.parts import MEASUREMENTS

TABLES = {
    "": schema.RunSpec,
    "layers.": schema.LayerSpec,
    "produce.NAME.": schema.UpdateSpec,
    "loops.NAME.": schema.LoopSpec,
    "operators.": schema.OperatorsSpec,
    "fit.": schema.FitSpec,
    "couplings.": coupling_keys.CouplingSpec,
    "transport.gauge.": coupling_keys.BetasSpec,
    "transport.fermion.": coupling_keys.MassesSpec,
    **{f"measure.{name}.": kind.keys for name, kind in MEASUREMENTS.items()},
    **{
        f"{name}.": getattr(schema, f"{name.title()}Spec")
        for name in [
            "lattice",
            "gauge",
            "fermion",
            "md",
            "effective",
            "valence",
            "bias",
            "slmc",
            "predict",
            "data",
            "thermalize",
            "train",
            "produce",
            "transport",
            "variates",
            "transformation",
        ]
    },
}


def test_no_two_modules_share_a_name():
    names = [path.stem for path in (ROOT / "slhmc_cli").rglob("[!_]*.py")]
    assert [name for name in names if names.count(name) > 1] == []


def test_the_tests_mirror_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/**/test_*.py")}
    assert [folder for folder in folders if not (ROOT / "slhmc_cli" / folder).is_dir()] == []


def test_every_line_of_the_tiers_selects_a_test_and_the_quick_ones_touch_every_room():
    command = sys.executable, "-m", "pytest", "--collect-only", "-q"
    names = subprocess.check_output(command, cwd=ROOT, text=True).splitlines()
    for patterns in tiers().values():
        assert [p.pattern for p in patterns if not any(map(p.match, names))] == []
    quick = {name.split("/")[1] for name in names if any(p.match(name) for p in tiers()["quick"])}
    assert {path.parent.name for path in ROOT.glob("slhmc_cli/*/__init__.py")} <= quick


def test_every_key_is_documented_with_its_default():
    documented = dict(
        re.findall(
            r"^\| `([\w.]+)` \| (.*?) \|", (ROOT / "docs/run-files.md").read_text(), re.MULTILINE
        )
    )
    documented_by_parent = schema.UpdateSpec, coupling_keys.CouplingSpec
    keys = {
        prefix + field.name: field.default
        for prefix, kind in TABLES.items()
        for field in dataclasses.fields(kind)
        if kind not in documented_by_parent or field.name in kind.__annotations__
    }
    tables = {prefix.partition(".")[0] for prefix in TABLES} | {
        "transport.gauge",
        "transport.fermion",
    }
    assert documented.keys() == keys.keys() - tables
    for key, text in documented.items():
        if isinstance(keys[key], bool | str):
            assert text.strip('`"') == str(keys[key]).lower(), key
        elif isinstance(keys[key], int | float):
            assert float(text) == keys[key], key


def blocks_of(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run_example(page, number=0):
    code = blocks_of(page, "python")[number]
    return subprocess.check_output([sys.executable, "-c", code], text=True)


def test_the_kernel_example():
    assert run_example("CONTRIBUTING.md") == "9.0\n"


def test_the_api_example():
    Path("runs").symlink_to(ROOT / "runs")
    write_gauge("field.ildg", links := f.random_field((4, 4, 4, 4), 2))
    target = float(run_example("docs/extending.md").split()[-2])
    assert target == pytest.approx(f.gauge_action(links, 2.7) + 256, abs=4 * 16)
    assert read_gauge("smeared.nersc") == pytest.approx(f.nested(links, [0.72, 0.6, 0.44], "hex"))


def test_the_pytorch_example():
    peer("torch")
    write_gauge("field.ildg", links := f.random_field((4, 4, 4, 4), 2))
    first, *_, last = map(float, run_example("docs/extending.md", 1).split())
    error = np.abs(Network.load("like_stout.npz")(links) - f.stout(links, ["plaquette"], [0.1]))
    assert max(last, np.mean(error**2)) < first / 10


def test_the_three_jobs_of_a_function():
    Path("mine.py").write_text(blocks_of("docs/networks.md", "python")[0])
    path = write_run(Path("a.toml"), without=["effective"], train={"steps": 5, "validation": 0})
    path.write_text(path.read_text() + blocks_of("docs/networks.md", "toml")[0])
    found = slhmc_json("run", path)["ensembles"]["slhmc"]["observables"]
    planes = [found[f"own_plaquettes_{k}"]["value"] for k in range(1, 7)]
    assert np.mean(planes) == pytest.approx(found["plaquette"]["value"], abs=1e-12)


def test_the_network_of_a_coupling_layer():
    Path("mine.py").write_text(blocks_of("docs/flows.md", "python")[0])
    path = write_run(Path("a.toml"), without=["fermion", "effective", "train"])
    path.write_text(path.read_text() + blocks_of("docs/flows.md", "toml")[0] + "steps = 150")
    assert float(re.search(r"falls by ([\d.]+)", slhmc("train", path).stderr)[1]) > 1.5


def test_the_tutorial_of_a_first_layer():
    (code,), (run,) = (blocks_of("docs/first-layer.md", kind) for kind in ("python", "toml"))
    assert len(code.splitlines()) == 10
    Path("gated.toml").write_text(run)
    Path("gated.py").write_text(code.replace(" @ links.dagger", ""))
    (message,) = blocks_of("docs/first-layer.md", "text")
    refusal = slhmc("check", "gated.toml", status=2).stderr
    assert " ".join(message.split()) in " ".join(refusal.split())
    Path("gated.py").write_text(code)
    check, train = (slhmc(*line.split()[1:]) for line in blocks_of("docs/first-layer.md", "sh"))
    assert "effective.layers.1" in check.stdout
    before, after = re.search(r"([\d.]+)\S* before training, ([\d.]+)", train.stderr).groups()
    assert (float(before), float(after)) == pytest.approx((0.5, 0.8), abs=0.12)
    assert np.load("results/gated/weights.npz")["layer1.strength"].all()


def test_the_notebook():
    shown = subprocess.check_output([sys.executable, ROOT / "docs/notebook.py"], text=True)
    means = re.findall(r"plaquette[^:\n]*: (0\.\d+) ± (0\.\d+)", shown)
    assert len(means) == 3 and Path("results/notebook/polyakov.png").exists()
    for value, error in means:
        assert abs(float(value) - 0.70257) < 4 * float(error) < 0.01


def test_the_first_example_of_runs_from_python():
    value, error = map(float, run_example("docs/python.md").split())
    assert abs(value - 0.70257) < 4 * error < 0.003


def test_the_reference_names_all_of_the_api():
    pages = "".join((ROOT / f"docs/{name}.md").read_text() for name in ("python", "extending"))
    members = [name for kind in (api.Run, api.Chain, api.Analysis, api.Scan) for name in vars(kind)]
    names = [name for name in (*api.__all__, *members) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", pages)] == []


def transition(words, *arguments):
    shown = subprocess.check_output([sys.executable, ROOT / "docs/transition.py", *arguments])
    return float(re.search(rf"{words} at β = (\S+)", shown.decode())[1])


def test_a_classifier_on_a_small_lattice_changes_its_mind_near_the_transition():
    """The middle of its two couplings is 0.1 off."""
    assert transition("do", "2.0", "2.4", "6", "40") == pytest.approx(2.2986, abs=0.08)


@pytest.mark.long
@pytest.mark.parametrize("couplings", [("2.0", "2.4"), ("2.25", "2.5")])
def test_a_classifier_finds_the_transition(couplings):
    assert transition("peaks", *couplings) == pytest.approx(2.2986, abs=0.03)


@pytest.mark.long
def test_the_tutorial_of_a_scan_finds_the_transition():
    slhmc("init", "transition")
    summary = slhmc_json("run", "transition.toml", timeout=1800)
    for crossing in (own["gauge.beta"] for own in summary["crossings"]):
        assert abs(crossing["value"] - 2.2986) < 4 * crossing["error"] < 0.025
    assert len(summary["crossings"]) == 3 and "16x16x16x4" in run_example("docs/scans.md")


def test_the_example_of_a_loss():
    Path("loss.py").write_text(blocks_of("docs/prediction.md", "python")[0])
    settings = {"predict.loss": "loss.py", "data": {"count": 20, "epochs": 3}}
    with pytest.warns(UserWarning):
        losses = api.Run(ROOT / "runs/predict.toml", "a", settings).train().learning_curve()
    assert losses["training_loss"][-1] < losses["training_loss"][1]


def test_the_script_that_times_an_lcnn():
    command = sys.executable, ROOT / "docs/lcnn_speed.py", "2", "4", "2"
    assert re.match(r"[\d.]+ µs a site, \d+% of", subprocess.check_output(command, text=True))


@pytest.mark.parametrize("every", [1, 10])
def test_the_pyerrors_example(every):
    peer("pyerrors")
    found = slhmc_json(
        "run",
        write_run(
            Path("a.toml"),
            "produce.trajectories=2000",
            f"measure.plaquette.every={every}",
            without=["effective", "train"],
        ),
    )
    Path("hmc.csv").write_text(slhmc("history", "--algorithm", "hmc").stdout)
    value, digits = re.fullmatch(r"(.*)\((\d+)\)\n", run_example("docs/own-analysis.md")).groups()
    ours, unit = found["ensembles"]["hmc"]["observables"]["plaquette"], 10.0 ** (2 - len(value))
    assert float(value) == pytest.approx(ours["value"], abs=unit)
    assert int(digits) * unit == pytest.approx(ours["error"], rel=0.1)


@pytest.mark.parametrize("trajectories", [1500, pytest.param(15000, marks=pytest.mark.long)])
def test_the_tutorial_as_a_student_follows_it(trajectories):
    page, outputs = (ROOT / "docs/tutorial.md").read_text(), ""
    assert "trajectories = 15000" in page
    for language, block in re.findall(r"```(toml|sh)\n(.*?)```", page, re.DOTALL):
        if language == "toml":
            with Path("first.toml").open("a") as file:
                file.write(block.replace("15000", str(trajectories)))
        for line in block.splitlines() if language == "sh" else ():
            result = slhmc(*line.removeprefix("slhmc ").split())
            outputs += result.stdout + result.stderr
    for name in re.findall(r"`(?:results/first/analysis/)?(\w+\.png)`", page):
        assert Path("results/first/analysis", name).exists()
    before, after = re.search(r"([\d.]+)\S* before training, ([\d.]+)", outputs).groups()
    assert (float(before), float(after)) == pytest.approx((0.5, 0.8), abs=0.12)
    value, digits = re.search(r"plaquette of \*\*(0\.\d{5})\((\d+)\)", page).groups()
    for ensemble in slhmc_json("analyze")["ensembles"].values():
        found, error = ensemble["observables"]["plaquette"], int(digits) * 1e-5
        assert found["value"] == pytest.approx(
            float(value), abs=3.5 * np.hypot(error, found["error"])
        )
        assert found["error"] == pytest.approx(error * (15000 / trajectories) ** 0.5, rel=0.5)


def test_the_tutorial_of_masses_on_a_small_lattice():
    peer("pyerrors")
    small = ["lattice.size=[4, 4, 4, 12]", "gauge.beta=5.2", "valence.kappa=0.14"]
    small += ["produce.trajectories=100", "produce.streams=1", "thermalize.trajectories=10"]
    small += ["measure.hadrons.every=5"]
    (keys,) = (block for block in blocks_of("docs/masses.md", "toml") if "[valence]" in block)
    assert keys in (ROOT / "runs/masses.toml").read_text()
    for line in "".join(blocks_of("docs/masses.md", "sh")).splitlines():
        words = shlex.split(line)[1:]
        shown = slhmc(*words, *(f"--set={key}" for key in small if words[0] == "run")).stdout
    assert re.search(r"^pion_gaussian_mass +1\.\d+\(\d+\).* 3-6 ", shown, re.MULTILINE)
    for name in re.findall(r"`(\w+\.png)`", (ROOT / "docs/masses.md").read_text()):
        assert Path("results/masses/analysis", name).exists()
    mass, error, effective, its_error = map(
        float, run_example("docs/masses.md").replace("±", "").split()
    )
    assert abs(mass - effective) < 4 * np.hypot(error, its_error) < 0.2 * mass


def test_the_examples_of_hadrons_and_operators():
    write_gauge("field.ildg", f.random_field((2, 2, 2, 4), 3))
    ours, by_hand = map(float, run_example("docs/hadrons.md").split())
    assert ours == pytest.approx(by_hand)
    Path("mine.py").write_text(blocks_of("docs/glueballs.md", "python")[0])
    keys = tomllib.loads("".join(blocks_of("docs/glueballs.md", "toml")))
    run = api.Run(document(without=["effective", "train"], **keys), "a", {"operators.steps": 3})
    assert run.train().trained()["terms"][0]["weights"]["steep"] != 3


def test_every_doubt_is_documented():
    sources = "".join(path.read_text() for path in ROOT.glob("slhmc_cli/**/*.py"))
    kinds = {*re.findall(r'Doubt\(\s*"(\w+)"', sources), "frozen_index"}
    table = (ROOT / "docs/conventions.md").read_text().partition("| Doubt |")[2]
    assert kinds == set(re.findall(r"^\| `(\w+)` \|", table, re.MULTILINE))


def test_every_link_in_the_docs_leads_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / (target or page.name)
            assert path.exists(), (page, target)
            if anchor:
                titles = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles], (
                    page,
                    anchor,
                )


def test_the_scaling_model_is_the_table_and_counts_what_bench_measures():
    script = ROOT / "docs/scaling.py"
    rows = subprocess.check_output([sys.executable, script], text=True)
    assert rows and rows in (ROOT / "docs/splitting.md").read_text()
    # The bytes that `solver_traffic` in on_ranks.py finds.
    faces = runpy.run_path(script)["faces"]((8, 8, 8, 32), 2, site_bytes=32)
    assert sum(count for _, count in faces) == 2 * (2 * 2 * 8**3 // 2) * 32
