"""Users' text stays text."""

import csv
import os
import pty
import re
import subprocess
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import formulas as f
from hypothesis import given
from hypothesis import strategies as st
from setups import COMMAND, slhmc, slhmc_json, write_run

from slhmc_cli.api import write_gauge
from slhmc_cli.cli.output import Table, as_csv, as_text, warn

STEERING = "\x1b]0;title\x07\x9b31m\rx"


def on_a_terminal(*arguments):
    outer, inner = pty.openpty()
    options = {
        "stdout": inner,
        "stderr": inner,
        "env": os.environ | {"NO_COLOR": "1", "TERM": "dumb"},
    }
    output = b""
    with subprocess.Popen([*COMMAND, *arguments], **options), suppress(OSError):
        os.close(inner)
        while data := os.read(outer, 1 << 16):
            output += data
    os.close(outer)
    # A library resets the colours on exit.
    return output.decode().replace("\r\n", "\n").removesuffix("\x1b[0m")


def test_names_never_steer_the_terminal():
    path = str(write_run(Path(f"{STEERING}.toml"), without=["effective", "train"]))
    write_gauge(field := f"{STEERING}.ildg", f.random_field((2, 2, 2, 2), 2))
    commands = [["produce", path], ["status"], ["measure", field, f"no{STEERING}"]]
    commands += [["measure", field, "--format", form] for form in ("csv", "json")]
    commands += [["status", path, STEERING], ["train", path, "--set", f"{STEERING}=1"]]
    for command in commands:
        shown = on_a_terminal(*command)
        assert "0;title" in shown and shown.replace("\n", "").isprintable(), command
    piped = subprocess.check_output([*COMMAND, "produce", path])
    assert piped == f"results/{STEERING}\n".encode(), "the next command needs the real name"


@given(st.text(max_size=8), st.sampled_from(["", "=", "+", "-", "@", "\t=", " ="]))
def test_no_cell_is_a_formula_or_breaks_its_line(text, start):
    table = Table([start + text, "b"], [[start + text, -1.5]], start + text)
    header, row = csv.reader(as_csv(table).splitlines())
    assert header[0] == row[0] and row[0].isprintable() and row[1] == "-1.5"
    if row[0].lstrip().startswith(("=", "+", "-", "@")):
        assert float(row[0]) <= 0
    assert as_text([table]).replace("\n", "").isprintable()


def test_an_edited_history_cannot_plant_formulas(finished):
    for path in finished.glob("*mc/*/measurements.csv"):
        path.write_text(
            path.read_text().replace("polyakov_re", "=1+1").replace("polyakov_im", STEERING[:9])
        )
    assert "=1+1" in slhmc_json("analyze")["ensembles"]["hmc"]["observables"]
    outputs = [slhmc("history").stdout, slhmc("analyze", "--format", "csv", "--plot").stdout]
    for text in [*outputs, (finished / "analysis/summary.csv").read_text()]:
        assert ",'=1+1," in text and ",=" not in text and "\x1b" not in text


def test_an_upper_bound_on_tau_int_is_marked_in_every_format():
    settings = "produce.trajectories=2000", "measure.plaquette.every=20"
    table = slhmc(
        "run", write_run(Path("a.toml"), *settings, without=["fermion", "effective", "train"])
    ).stdout
    assert re.search(r"^plaquette .* <\d+\.\d$", table, re.MULTILINE) and "upper bound" in table
    assert not re.search("^polyakov_re .*<", table, re.MULTILINE)
    rows = csv.DictReader(slhmc("analyze", "--format", "csv").stdout.splitlines())
    marks = {row["observable"]: row["tau_int_is_upper_bound"] for row in rows}
    assert (marks["plaquette"], marks["polyakov_re"]) == ("1", "0")


def test_a_message_leaves_in_one_piece(monkeypatch):
    """Open MPI puts a rank's unfinished line in front of its next output, which may be JSON."""
    pieces = []
    stream = SimpleNamespace(write=pieces.append, flush=list, isatty=bool)
    monkeypatch.setattr("sys.stderr", stream)
    warn("too short")
    assert pieces == ["Warning: too short\n"]
