import tomllib
from pathlib import Path

import formulas as f
import numpy as np
from setups import PAPER_LOOPS, slhmc, write_run

from slhmc_cli.api import read_gauge, write_gauge


def test_convert_and_smear(finished):
    links = f.random_field((4, 2, 2, 4), 2)
    write_gauge("in.txt", links)
    slhmc("convert", "in.txt", "in.ildg", "--size", "4,2,2,4")
    assert (read_gauge("in.ildg") == links).all()
    assert "--force" in slhmc("convert", "in.ildg", "in.txt", status=2).stderr

    slhmc("smear", "in.txt", "trained.ildg", "--run", "small.toml")
    first, second = tomllib.loads((finished / "weights.toml").read_text())["effective"]["layers"]
    expected = f.stout(
        f.stout(links, PAPER_LOOPS, first["weights"]), ["plaquette"], second["weights"]
    )
    np.testing.assert_allclose(read_gauge("trained.ildg"), expected, atol=1e-13)
    slhmc(
        "smear",
        "in.ildg",
        "given.nersc",
        "--run",
        write_run(Path("b.toml"), "effective.layers.2.weights=[0.1]"),
    )
    np.testing.assert_allclose(
        read_gauge("given.nersc"), f.stout(links, ["plaquette"], [0.1]), atol=1e-13
    )
