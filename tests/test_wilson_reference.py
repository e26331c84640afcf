"""Wilson, domain-wall and overlap quarks against the numbers of other codes."""

import json
from pathlib import Path

import pytest
import tomli_w
from setups import slhmc_json

from slhmc_cli.api import read_gauge


def measured_pion(path, quarks):
    links = read_gauge(path)
    lattice = {"size": list(links.shape[:4]), "colors": links.shape[-1]}
    measure = {"pion": {"source": [0, 0, 0, 0]}, "condensate": {"every": 0}}
    run = {"lattice": lattice, "gauge": {"beta": 0}, "valence": quarks, "measure": measure}
    Path("valence.toml").write_text(tomli_w.dumps(run))
    (result,) = slhmc_json("measure", path, "--run", "valence.toml")
    return [result[f"pion_t{t}"] for t in range(lattice["size"][3])]


@pytest.mark.parametrize("case", range(10))
def test_pions_of_an_independent_implementation(reference_data, case):
    cases = json.loads((reference_data / "wilson.json").read_text())["cases"]
    assert len(cases) == 10
    quarks = cases[case]
    name, expected = quarks.pop("file"), quarks.pop("pion")
    found = measured_pion(reference_data / "configs" / name, quarks)
    assert found == pytest.approx(expected, rel=1e-6 if name.endswith(".milc") else 1e-8, abs=0)
