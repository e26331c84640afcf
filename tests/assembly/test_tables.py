"""A new part is a new file and a row in a table."""

import csv
import importlib.util
import shutil
import sys
from pathlib import Path

import formulas as f
import numpy as np
import pytest
from setups import ROOT, numbers_in, slhmc, slhmc_json, write_run

from slhmc_cli.actions.action import Point
from slhmc_cli.actions.determinant import Determinant
from slhmc_cli.actions.pseudofermion import FermionAction, Pseudofermion, Term
from slhmc_cli.api import read_gauge
from slhmc_cli.assembly.lookup import code_of
from slhmc_cli.backend.layout.lattice import Lattice
from slhmc_cli.quarks.solver import Solver
from slhmc_cli.spec.parts import LAYERS, MEASUREMENTS, QUARKS, UPDATES
from slhmc_cli.spec.schema import MOST_STREAMS
from slhmc_cli.storage.locks import stream_slot
from slhmc_cli.tools import verify

ROWS = """
LAYERS["chair"] = LayerKind("new_parts:Chair", 2.75, {"rho": 0.0})
QUARKS["scalar"] = QuarkKind("new_parts:Scalar", flavors=2)
UPDATES["twice"] = UpdateKind("new_parts:Twice", 20)
MEASUREMENTS["link_trace"] = MeasurementKind("new_parts:LinkTrace")
"""
NEW_PARTS = Path(__file__).with_name("new_parts.py")


def test_every_row_names_its_code_and_every_update_has_locks_of_its_own():
    for table in (LAYERS, QUARKS, UPDATES, MEASUREMENTS):
        assert all(callable(code_of(kind)) for kind in table.values())
    slots = [
        stream_slot(a, k, w)
        for a in UPDATES
        for k in (0, 1, MOST_STREAMS - 1)
        for w in (False, True)
    ]
    assert len(set(slots)) == len(slots)


def test_four_new_parts_work_together_in_every_command():
    # `python -m` finds the package in the current folder first.
    # Its compiled kernels come along, but none that another test is just saving.
    shutil.copytree(
        ROOT / "slhmc_cli", "slhmc_cli", ignore=shutil.ignore_patterns("*.tmp*", "*.pyc*")
    )
    shutil.copy(NEW_PARTS, "slhmc_cli")
    with Path("slhmc_cli/spec/parts.py").open("a") as file:
        file.write(ROWS)
    path = write_run(
        Path("a.toml"),
        "produce.algorithms=['twice', 'slhmc', 'hmc']",
        "produce.save_every=30",
        "produce.twice.steps=4",
        "md.hasenbusch=[0.9]",
        fermion={"action": "scalar", "mass": 0.4, "flavors": 3},
        effective={"layers": [{"type": "chair"}]},
        measure={"link_trace": {}, "pion": {"every": 5}},
    )
    assert slhmc_json("check", path)["passed"]
    slhmc("produce", path, "--algorithm", "twice", "--set", "produce.trajectories=20")
    assert slhmc_json("status", path)["next"] == "slhmc train results/a"
    ensembles = slhmc_json("run", path, "--jobs", 2, "--plot")["ensembles"]
    assert ensembles.keys() == {"hmc", "slhmc", "twice"}
    assert ensembles["twice"]["iterations"] == pytest.approx(
        2 * ensembles["hmc"]["iterations"], rel=0.1
    )
    *_, last = csv.DictReader(slhmc("history", "--algorithm", "twice").stdout.splitlines())
    links = read_gauge("results/a/twice/stream-01/configs/00000035.ildg")
    assert float(last["link_trace"]) == pytest.approx(f.trace(links).real.mean() / 2)
    slhmc("produce", path, "--algorithm", "twice", "-o", "at once")
    assert numbers_in("at once/twice") == numbers_in("results/a/twice")


@pytest.fixture
def scalar():
    """The new quark's operator class."""
    module = importlib.util.module_from_spec(
        importlib.util.spec_from_file_location("new_parts", NEW_PARTS)
    )
    sys.modules["new_parts"] = module
    module.__spec__.loader.exec_module(module)
    yield module.Scalar
    del sys.modules["new_parts"]


def test_a_new_operator_gets_its_action_and_the_gradient_of_its_parameter(scalar):
    size, rng = (4, 2, 4, 4), np.random.default_rng(0)
    lattice, field = Lattice(size, 3), f.random_field(size, 3)
    solver, factor = Solver(scalar(lattice, ())), Determinant(0.3, 0.5, scalar.spectrum)
    phi, fractions = Pseudofermion(solver, factor, 1e-11), factor.fractions(-0.5, 1e-11)
    action, links = (
        FermionAction(solver, [Term(phi, fractions, fractions)], 1e-12),
        lattice.pack(field),
    )
    phi.assign(source := rng.normal(size=(*size, 3, 2)) @ [1, 1j])
    # Links that carry the staggered phases cancel those of the dense formula.
    x = np.indices(size)
    phases = np.stack([(-1) ** x[:mu].sum(axis=0) for mu in range(4)], axis=-1)[..., None, None]
    expected = f.fermion_action(0.8 * phases * field, source, 0.3, 2, (1, 1, 1, 1))
    assert action.value(Point(links)) == pytest.approx(expected, rel=1e-10)
    assert verify.force_error(action, links, rng) < 1e-8
    assert verify.weight_error(action, solver.operator.speed, links, rng) < 1e-8
