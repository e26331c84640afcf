"""Effective masses, in runs and from a table of measurements on stored fields."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from setups import slhmc, slhmc_json

from slhmc_cli.analysis.ensemble import Ensemble
from slhmc_cli.analysis.masses import cosh_mass
from slhmc_cli.analysis.summary import summarize_fields
from slhmc_cli.decoding import decode
from slhmc_cli.errors import InputError
from slhmc_cli.spec.schema import LatticeSpec
from slhmc_cli.storage.fieldtable import parse_field_table

EXTENT, MASS = 12, 0.45
CORRELATOR = np.cosh(MASS * (np.arange(EXTENT) - EXTENT / 2))
NAMES = [f"pion_t{t}" for t in range(EXTENT)]


def correlators(generator, count):
    """Most of the noise is common to all times, and so cancels in the mass."""
    common, own = generator.normal(size=(count, 1)), generator.normal(size=(count, EXTENT))
    return CORRELATOR * (1 + 0.2 * common + 0.02 * own)


def observables(rows, use_jackknife=False):
    columns = dict(zip(NAMES, rows.T, strict=True)) | {"trajectory": np.arange(len(rows)) + 1.0}
    shape = LatticeSpec((4, 4, 4, EXTENT), 3)
    summary = summarize_fields(Ensemble({0: columns}), shape, use_jackknife, None)
    return summary["ensembles"]["fields"]["observables"]


def table(rows, files):
    lines = [["file", "size", "colors", *NAMES]]
    lines += [[file, f"4x4x4x{EXTENT}", 3, *row] for file, row in zip(files, rows, strict=True)]
    return "".join(",".join(map(str, line)) + "\n" for line in lines)


@given(st.floats(0.01, 5), st.integers(1, 60))
def test_the_mass_of_a_cosh(mass, distance):
    ratio = np.cosh(mass * (distance + 1)) / np.cosh(mass * (distance - 1))
    assert cosh_mass(distance, np.array([ratio])) == pytest.approx(mass, rel=1e-10)


@pytest.mark.parametrize("use_jackknife", [False, True])
def test_errors_match_the_scatter(use_jackknife):
    generator, pulls = np.random.default_rng(0), []
    for _ in range(100):
        found = observables(correlators(generator, 400), use_jackknife)
        entries = [found[f"pion_effective_mass_t{t}"] for t in range(1, EXTENT // 2)]
        pulls += [(entry["value"] - MASS) / entry["error"] for entry in entries]
    assert abs(np.mean(pulls)) < 0.15 and np.std(pulls) == pytest.approx(1, abs=0.12)


def test_a_rising_correlator_has_no_mass_there():
    rows = correlators(np.random.default_rng(0), 50)
    rows[:, EXTENT // 2] *= 3
    assert [name[-1] for name in observables(rows) if "effective_mass" in name] == list("1234")


def test_a_table_gives_masses_and_their_figure():
    rows = correlators(np.random.default_rng(1), 120)
    Path("pions.csv").write_text(table(rows, [f"lat.{n}" for n in range(120)]))
    found = slhmc_json("analyze", "pions.csv", "--plot")["ensembles"]["fields"]["observables"]
    assert abs(found.pop("pion_mass")["value"] - MASS) < 0.002 and found == observables(rows)
    assert Path("pions-figures/effective_mass.png").read_bytes().startswith(b"\x89PNG")
    assert "pion_effective_mass_t5" in slhmc("analyze", "pions.csv", "--jackknife").stdout


@pytest.mark.parametrize("delimiter", ",;\t")
def test_folders_are_streams_in_the_order_of_the_numbers(delimiter):
    rows = correlators(np.random.default_rng(2), 4)
    text = table(rows[:2], ["a/c1000", "b/c5"]) + table(rows[2:], ["a/c200", "a/c30"])
    text = text.replace("pion_t0", "Pion T0").replace("\n", ",\n")
    Path("t.csv").write_text(text.replace(",", delimiter), encoding="utf-16", newline="\r\n")
    streams = parse_field_table(decode(Path("t.csv").read_bytes()), "t.csv").streams
    assert [s["pion_t0"].tolist() for s in streams] == [rows[[3, 2, 0], 0].tolist(), [rows[1, 0]]]


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("file,", "name,", "is not a table"),
        ("two,", "one,", "one 2 times"),
        ("two,4x4", "two,8x4", "different sizes"),
        ("two,4x4x4x12,3,1.0,", "two,4x4x4x12,3,", "14 cells, not 15"),
        ("two,4x4x4x12,3,1.0", "two,4x4x4x12,3,", "pion_t0 of two"),
    ],
)
def test_a_bad_table_is_refused(right, wrong, message):
    Path("t.csv").write_text(table(np.ones((2, EXTENT)), ["one", "two"]).replace(right, wrong))
    with pytest.raises(InputError, match=message):
        parse_field_table(decode(Path("t.csv").read_bytes()), "t.csv")


@pytest.mark.parametrize("use_jackknife", [False, True])
def test_pcac_and_residual_masses(use_jackknife):
    generator, times = np.random.default_rng(0), np.arange(EXTENT)
    # This current's symmetric difference is −2 · 0.03 times the pion.
    axial = -0.06 * np.sinh(MASS * (times - EXTENT / 2)) / np.sinh(MASS)
    pulls = []
    for _ in range(40):
        columns = {"trajectory": np.arange(200) + 1.0}
        for name, factor in {"pion": 1, "axial": axial / CORRELATOR, "midpoint": 0.002}.items():
            rows = correlators(generator, 200) * factor
            columns |= {f"{name}_2_t{t}": rows[:, t] for t in times}
        shape = LatticeSpec((4, 4, 4, EXTENT), 3)
        summary = summarize_fields(Ensemble({0: columns}), shape, use_jackknife, None)
        found = summary["ensembles"]["fields"]["observables"]
        for name, exact in {"pcac_mass_2_t5": 0.03, "residual_mass_2_t6": 0.002}.items():
            pulls.append((found[name]["value"] - exact) / found[name]["error"])
    assert abs(np.mean(pulls)) < 0.35 and np.std(pulls) == pytest.approx(1, abs=0.25)
