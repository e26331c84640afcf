"""Improved staggered quarks against MILC's numbers and an independent implementation's."""

import json
from pathlib import Path

import formulas as f
import numpy as np
import pytest
import tomli_w
from setups import peer, slhmc_json

from slhmc_cli.actions.action import Point
from slhmc_cli.api import read_gauge
from slhmc_cli.assembly.meters import Meters
from slhmc_cli.assembly.theory import Theory
from slhmc_cli.quarks.staggered import hop_phases
from slhmc_cli.spec.runfile import parse_run

SIGNS = 1, 1, 1, -1


def run_for(entry, links, table):
    quarks = {"action": entry["action"], "mass": entry["mass"]}
    if entry["action"] == "nhyp":
        quarks |= {"action": "staggered", "layers": [{"type": "nhyp", "weights": entry["alphas"]}]}
    quarks |= {"u0": entry["u0"]} if "u0" in entry else {}
    quarks |= {"naik_epsilon": entry["epsilon"]} if "epsilon" in entry else {}
    lattice = {"size": list(links.shape[:4]), "colors": links.shape[-1]}
    measure = {"pion": {"source": [0, 0, 0, 0]}, "condensate": {"every": 0}}
    return {"lattice": lattice, "gauge": {"beta": 0}, table: quarks, "measure": measure}


def measured_pion(path, run):
    Path("valence.toml").write_text(tomli_w.dumps(run))
    (result,) = slhmc_json("measure", path, "--run", "valence.toml")
    assert not Path("results").exists()
    return [result[f"pion_t{t}"] for t in range(run["lattice"]["size"][3])]


def forward_hops(even, odd):
    """A field of links, from the lined-up ones of both parities."""
    return np.stack([even[::2], odd[::2]], axis=1).reshape(even.shape)


def traces(name, links):
    planes = [(m, n, -m, -n) for m in range(1, 5) for n in range(1, m)]
    plaquette = np.mean([f.trace(f.line(links, plane)).real for plane in planes])
    values = {"link_trace": f.trace(links).real.mean(), "plaquette": plaquette}
    return {f"{name}_{key}": value / links.shape[-1] for key, value in values.items()}


@pytest.mark.parametrize("name", ["milc_4448.milc", "lqcdjl_su2_4444.ildg"])
def test_values_of_an_independent_implementation(reference_data, name):
    entries = json.loads((reference_data / "staggered.json").read_text())["ours"][name]
    links = read_gauge(reference_data / "configs" / name)
    assert len(entries) == 5
    for label, entry in entries.items():
        theory = Theory(parse_run(run_for(entry, links, "fermion")))
        lattice, operator = theory.lattice, theory.fermions.operator
        theory.pseudofermions()[0].assign(np.ones(links.shape[:4] + links.shape[-1:], complex))
        packed, meters = lattice.pack(links), Meters(theory, np.random.default_rng(0))
        found = {"fermion_action": theory.target(theory.spec.md).value(Point(packed))}
        found["pion"] = meters.row(packed, 0)[-links.shape[3] :]
        fat = operator.fields[0] if label == "nhyp" else forward_hops(*operator.fields[:2])
        found |= traces("fat", lattice.unpack(fat / hop_phases(lattice, SIGNS)[:, :, None]))
        if label != "nhyp":
            long = forward_hops(*operator.fields[2:4]) / hop_phases(lattice, SIGNS, 3)[:, :, None]
            found |= traces("long", operator.fields[4] * lattice.unpack(long))
            found |= traces("projected", lattice.unpack(operator._links))
        # Our Lepage term takes the links to be unitary, as the commands make them. The reference
        # has them as stored, and says that for a single-precision file this is worth 7e-8.
        limit = 7e-8 if entry["action"] == "asqtad" and name.endswith(".milc") else 1e-9
        for key in entry.keys() - {"action", "u0", "mass", "epsilon", "alphas", "regulator"}:
            assert found[key] == pytest.approx(entry[key], rel=limit, abs=0), (label, key)


@pytest.mark.parametrize("action", ["asqtad", "hisq"])
def test_pions_and_eigenvalues_of_milc(reference_data, action):
    path = reference_data / "configs/milc_8888.milc"
    entry = json.loads((reference_data / "staggered.json").read_text())["milc"][path.name][action]
    links = read_gauge(path)
    pion = measured_pion(path, run_for(entry, links, "valence"))
    assert pion == pytest.approx(4 * np.array(entry["pion_milc"]), rel=1e-6, abs=0)

    theory = Theory(parse_run(run_for(entry, links, "fermion")))
    solver, source = theory.fermions.solver, theory.lattice.new_vectors()
    solver.operator.load(theory.lattice.pack(links))

    def times_k(vector):
        parts = vector.reshape(len(source), -1, 3)
        result = solver.adjoint_image(solver.image(solver.operator.pack(parts)))
        return np.ascontiguousarray(result.swapaxes(1, 2)).view(complex).ravel()

    sparse = peer("scipy.sparse.linalg")
    k = sparse.LinearOperator((source.size // 2,) * 2, times_k, dtype=complex)
    start = np.random.default_rng(0).normal(size=k.shape[0]).astype(complex)
    lowest = np.sort(sparse.eigsh(k, 10, which="SA", v0=start, ncv=40, tol=1e-9)[0])
    assert lowest == pytest.approx(np.array(entry["eigenvalues_milc"]) / 4, rel=1e-6, abs=0)
