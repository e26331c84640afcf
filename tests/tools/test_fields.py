import tomllib
from pathlib import Path

import formulas as f
import numpy as np
import pytest
from setups import PAPER_LOOPS, slhmc, slhmc_json, write_run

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


def test_one_bad_file_does_not_lose_a_batch():
    for seed, name in enumerate(["a.ildg", "c.npy"]):
        write_gauge(name, f.random_field((2, 2, 2, 4), 2, seed))
    write_gauge("odd.nersc", f.random_field((3, 2, 2, 2), 2))
    Path("b.ildg").write_bytes(Path("a.ildg").read_bytes()[:-900])
    flow = "--flow-times", "0.1", "--format", "json"
    result = slhmc("measure", "a.ildg", "b.ildg", "none", "odd.nersc", "c.npy", *flow, status=2)
    assert result.stdout == slhmc("measure", "a.ildg", "c.npy", *flow).stdout
    for part in ("b.ildg: it is truncated", "cannot read none", "cannot flow odd.nersc", "3 of 5"):
        assert part in result.stderr


@pytest.mark.parametrize("suffix", ["ildg", "nersc"])
def test_a_saved_field_says_what_it_is_and_keeps_that(suffix):
    settings = (
        "produce.save_every=30",
        f"produce.format={suffix}",
        "fermion.layers=[{weights=[0.1]}]",
    )
    slhmc("produce", write_run(Path("my run.toml"), *settings, without=["effective", "train"]))
    saved = f"results/my run/hmc/stream-01/configs/00000035.{suffix}"
    slhmc("convert", saved, "copy.nersc")
    slhmc("convert", "copy.nersc", "copy.ildg")
    slhmc("smear", "copy.ildg", "smeared.ildg")
    expected = {"run": "my run", "algorithm": "hmc", "stream": "1", "trajectory": "35", "seed": "1"}
    expected |= {"beta": "2.3", "rectangle": "0.0", "mass": "0.4", "flavors": "4"}
    expected |= {"quarks": "staggered", "layers": "stout plaquette [0.1]"}
    expected |= {"boundary": "periodic, periodic, periodic, antiperiodic"}
    *kept, smeared = (
        r["origin"] for r in slhmc_json("measure", saved, "copy.ildg", "smeared.ildg")
    )
    assert kept == [expected] * 2
    assert smeared == expected | {"smeared": "fermion.layers of my run"}
    assert b"\nSEQUENCE_NUMBER = 35\n" in Path("copy.nersc").read_bytes()
    assert b"lfn://slhmc/my%20run/hmc/1/35/" in Path("copy.ildg").read_bytes()


def test_every_command_says_when_it_takes_out_a_sign():
    links = f.random_field((4, 2, 2, 4), 3)
    signed = links.copy()
    signed[:, :, :, -1, 3] *= -1
    np.save("signed.npy", signed)
    run = write_run(
        Path("a.toml"), "lattice.colors=3", "thermalize={start='signed.npy', trajectories=0}"
    )
    commands = [
        ["measure", "signed.npy"],
        ["convert", "signed.npy", "out.npy"],
        ["thermalize", run],
    ]
    for command in [*commands, ["smear", "signed.npy", "smeared.npy"]]:
        assert slhmc(*command).stderr.count("antiperiodic sign") == 1
    assert (np.load("out.npy") == links).all()
