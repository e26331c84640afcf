"""What version 0.1.0 wrote, and what its users import."""

import json
import pkgutil
import shutil
from pathlib import Path

import numpy as np
import pytest
from setups import ROOT, numbers_in, slhmc, slhmc_json

PUBLIC = {
    "api": "Action Actions Gradients Network read_gauge write_gauge",
    "errors": "SlhmcError InputError RunError Interrupted",
    "network.layer": "Layer Network",
    "network.loops": "Loop LoopSum Plaquette PathLoop Polyakov make_loop",
    "backend.pointwise": "algebra_dot clear drift imaginary_inner inner inner_each kick project "
    "project_pullback reunitarize rotate rotate_pullback scale scale_each",
    "cli.main": "main",
}


@pytest.mark.parametrize("module", PUBLIC)
def test_released_names_stay_where_they_were(module):
    for name in PUBLIC[module].split():
        assert callable(pkgutil.resolve_name(f"slhmc_cli.{module}:{name}"))


def table_of(text):
    return np.genfromtxt(text.splitlines(), delimiter=",", names=True, usecols=range(1, 11))


@pytest.mark.parametrize(
    ("name", "trajectories", "new_rows"), [("run-format-1", 28, 2), ("run-0.1.0", 22, 4)]
)
def test_a_released_run_directory_opens_analyzes_and_extends(name, trajectories, new_rows):
    shutil.copytree(ROOT / "tests/data" / name, "old")
    stored, before = json.loads(Path("old/analysis/summary.json").read_text()), numbers_in("old")
    assert slhmc_json("status", "old")["next"] == "slhmc analyze old"
    analysis = slhmc_json("analyze", "old")
    for algorithm, ensemble in stored["ensembles"].items():
        for observable, entry in ensemble["observables"].items():
            found = analysis["ensembles"][algorithm]["observables"][observable]
            assert {key: found[key] for key in entry} == pytest.approx(entry, rel=1e-9)
    slhmc("produce", "old", "--set", f"produce.trajectories={trajectories}")
    for path, text in numbers_in("old").items():
        assert text.startswith(before[path])
        assert text.count("\n") - before[path].count("\n") == new_rows * ("stream" in path)
    # Other CPUs round differently, so the continuation is compared to a tolerance.
    expected = table_of((ROOT / f"tests/data/{name}-continued.csv").read_text())
    found = table_of(slhmc("history", "old").stdout)
    for column in ("delta_h", "plaquette", "chiral_condensate"):
        assert found[column] == pytest.approx(expected[column], abs=1e-6)


def test_a_released_run_takes_new_streams_and_its_fields_are_read():
    shutil.copytree(ROOT / "tests/data/run-0.1.0", "old")
    slhmc("produce", "old", "--streams", 2, "--set", "produce.trajectories=40")
    assert slhmc_json("analyze", "old")["ensembles"]["slhmc"]["trajectories"] == 40
    (field,) = slhmc_json("measure", "old/hmc/stream-00/configs/00000020.ildg")
    rows = table_of(slhmc("history", "old", "--algorithm", "hmc", "--stream", 0).stdout)
    assert field["plaquette"] == pytest.approx(rows["plaquette"][rows["trajectory"] == 20].item())
