"""Numbers from other codes and from an independent implementation."""

import csv
import json

import formulas as f
import numpy as np
import pytest
from setups import PAPER_LOOPS, ROOT, slhmc_json

from slhmc_cli.analysis.diagnostics import stuck_warnings
from slhmc_cli.analysis.gamma import gamma_method
from slhmc_cli.analysis.notation import with_error
from slhmc_cli.api import Actions, Network, read_gauge
from slhmc_cli.backend.layout.lattice import Lattice
from slhmc_cli.observables.condensate import trace_estimate
from slhmc_cli.observables.gluonic import GaugeObservables
from slhmc_cli.quarks.solver import Solver
from slhmc_cli.quarks.staggered import Staggered
from slhmc_cli.spec.runfile import read_toml

NETWORKS = {
    "identity": [],
    "published": read_toml(ROOT / "runs/mh04-published.toml")["effective"]["layers"],
    "stout_plaquette_0.1": [{"weights": [0.1]}],
    "stout_plaquette_0.08_rectangle_-0.01": [
        {"loops": ["plaquette", "rectangle"], "weights": [0.08, -0.01]}
    ],
    "ape_0.5_0.1": [{"type": "ape", "weights": [0.5, 0.1]}],
    "hyp_0.75_0.6_0.3": [{"type": "hyp", "weights": [0.75, 0.6, 0.3]}],
    "hex_0.72_0.6_0.44": [{"type": "hex", "weights": [0.72, 0.6, 0.44]}],
    "flow_plaquette_1_time_0.2_steps_4": [
        {"type": "flow", "weights": [1], "time": 0.2, "steps": 4}
    ],
}


def exact_condensate(lattice, links):
    solver, total = Solver(Staggered(lattice)), 0.0
    solver.operator.load(links)
    point = np.zeros((*lattice.size, lattice.colors), complex)
    for index in np.flatnonzero(f.even_entries(lattice.size, lattice.colors)):
        point.flat[index] = 1
        total += trace_estimate(
            solver, 0.4, solver.operator.pack(point[tuple(lattice.coordinates[:, 0::2])])
        )
        point.flat[index] = 0
    return total


@pytest.mark.parametrize("colors", [2, 3, 4])
def test_every_network_matches_the_reference(reference_data, colors):
    name, size = f"lqcdjl_su{colors}_4444.ildg", [4, 4, 4, 4]
    expected = json.loads((reference_data / "reference.json").read_text())[name]
    assert expected.keys() == NETWORKS.keys()
    assert NETWORKS["published"][0]["loops"] == PAPER_LOOPS
    field, lattice = read_gauge(reference_data / "configs" / name), Lattice(size, colors)
    actions = Actions(
        {
            "lattice": {"size": size, "colors": colors},
            "gauge": {"beta": 0},
            "fermion": {"mass": 0.4},
        }
    )
    actions.set_pseudofermions(np.ones((*size, colors)))
    for network, layers in NETWORKS.items():
        output = Network(size, colors, layers)(field)
        links, gauge = lattice.pack(output), GaugeObservables(lattice)
        found = {
            "plaquette": gauge.plaquette(links),
            "link_trace": f.trace(output).real.mean() / colors,
            "polyakov_re": gauge.polyakov(links).real,
            "polyakov_im": gauge.polyakov(links).imag,
            "fermion_action": actions.target(output),
            "chiral_condensate": exact_condensate(lattice, links),
        }
        assert found == pytest.approx(expected[network], abs=1e-9, rel=0), network


def test_files_of_other_codes(reference_data):
    folder = reference_data / "configs"
    rows = list(csv.DictReader((folder / "expected.tsv").read_text().splitlines(), delimiter="\t"))
    results = slhmc_json("measure", *(folder / row["file"] for row in rows))
    assert len(results) == 14
    for row, result in zip(rows, results, strict=True):
        assert ("x".join(map(str, result["size"])), result["colors"]) == (
            row["dims_xyzt"],
            int(row["Nc"]),
        )
        for name in ("plaquette", "link_trace"):
            assert result[name] == pytest.approx(float(row[name]), abs=1e-12)


def test_clover_charge_of_metaqcd(reference_data):
    (result,) = slhmc_json(
        "measure", reference_data / "configs/metaqcd_su3_4444.txt", "--flow-times", "0"
    )
    assert result["charge_t0"] == pytest.approx(-0.027164585971546, abs=1e-15, rel=0)
    loop = complex(result["polyakov_re"], result["polyakov_im"])
    assert loop == pytest.approx(0.5255246068616176 - 0.15140850971249734j, abs=1e-15, rel=0)


def test_symanzik_flow_of_milc(reference_data):
    path = reference_data / "configs/milc_4448.milc"
    (result,) = slhmc_json("measure", path, "--flow", "symanzik", "--flow-step", "0.1")
    found = [
        f"{result[name]:.6g}" for name in ("energy_temporal_t1", "energy_spatial_t1", "charge_t1")
    ]
    assert found == ["0.0419343", "0.0274275", "0.000108379"]


def test_real_histories(reference_data):
    healthy, stuck = (
        np.loadtxt(reference_data / f"histories/{n}.txt")[:, 1] for n in ("healthy", "stuck")
    )
    estimate = gamma_method([healthy])
    assert (with_error(estimate.value, estimate.error), round(estimate.tau_int, 1)) == (
        "0.542405(66)",
        2.0,
    )
    assert not stuck_warnings({0: healthy})
    assert "stream 0 is stuck" in stuck_warnings({0: stuck})[0]
