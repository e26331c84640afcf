"""Small run descriptions and helpers that many tests share."""

import copy
import importlib
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import starter
import tomli_w

from slhmc_cli.assembly.meters import Meters
from slhmc_cli.assembly.theory import Theory
from slhmc_cli.errors import Interrupted
from slhmc_cli.execution.context import Context
from slhmc_cli.spec.runfile import override, parse_run
from slhmc_cli.workflow import process

MPIEXEC = os.getenv("SLHMC_MPIEXEC") or shutil.which(
    "mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}"
)
needs_mpi = pytest.mark.skipif(not MPIEXEC and not os.getenv("CI"), reason="no mpiexec")
splits = [needs_mpi, pytest.mark.split]
ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "slhmc_cli"]
PAPER_LOOPS = ["plaquette", "polyakov_space", "polyakov_time"]
SMALL = {
    "lattice": {"size": [4, 2, 2, 4], "colors": 2},
    "gauge": {"beta": 2.3},
    "fermion": {"mass": 0.4},
    "md": {"integrator": "omelyan", "steps": 4},
    "effective": {"mass": 0.5, "layers": [{"loops": PAPER_LOOPS}, {"loops": ["plaquette"]}]},
    "thermalize": {"trajectories": 20},
    "train": {"steps": 40, "fit_every": 20, "validation": 10},
    "produce": {"trajectories": 60, "streams": 2, "discard": 5},
}


def tiers():
    """For each marker of tiers.toml, the patterns of its tests' names."""
    lists = tomllib.loads((ROOT / "tests/tiers.toml").read_text())
    return {
        marker: [re.compile(re.escape(f"tests/{start}").replace(r"\*", ".*")) for start in starts]
        for marker, starts in lists.items()
    }


def peer(name):
    """A package of the `test` extra. The quick tests do without, and CI does not."""
    return importlib.import_module(name) if os.getenv("CI") else pytest.importorskip(name)


def document(*assignments, without=(), **tables):
    result = copy.deepcopy({k: v for k, v in (SMALL | tables).items() if k not in without})
    for assignment in assignments:
        override(result, assignment)
    return result


def build(*assignments, threads=1, **tables):
    spec, context = parse_run(document(*assignments, **tables)), Context(threads=threads)
    context.cores, context.shares_cores = threads, False
    theory = Theory(spec, context)
    return theory, theory.model() if spec.effective else None


def write_run(path, *assignments, **tables):
    path.write_text(tomli_w.dumps(document(*assignments, **tables)))
    return path


def slhmc(*arguments, status=0, env=None, launcher=(), timeout=600, **options):
    if env is None and not launcher and set(options) <= {"cwd"}:
        result = starter.run(list(map(str, arguments)), timeout, **options)
    else:
        result = subprocess.run(
            [*launcher, *COMMAND, *map(str, arguments)],
            capture_output=True,
            text=True,
            env=os.environ | (env or {}),
            timeout=timeout,
            **options,
        )
    assert "Traceback" not in result.stderr, result.stderr
    assert result.returncode == status, result.stderr
    return result


def slhmc_json(*arguments, **options):
    def refuse(constant):
        raise AssertionError(f"JSON holds {constant}")

    return json.loads(
        slhmc(*arguments, "--format", "json", **options).stdout, parse_constant=refuse
    )


def split(*arguments, over, ranks=None, run=slhmc, **options):
    """A command whose lattices have `over` ranks each."""
    launcher = [MPIEXEC, "-n", str(ranks or over)] if (ranks or over) > 1 else []
    return run(*arguments, "--split", over, launcher=launcher, **options)


def _launch(script, count, *arguments):
    command = [MPIEXEC, "-n", count, sys.executable, ROOT / "tests" / script, *arguments]
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=600)


def on_ranks(count, *arguments):
    """One of the programs in `on_ranks.py`, which must succeed."""
    result = _launch("on_ranks.py", count, *arguments)
    assert result.returncode == 0, result.stderr


def rigged(count, *arguments):
    return _launch("rigged.py", count, *arguments)


def numbers_in(directory):
    """Everything in a run directory that must not depend on how the run was carried out."""
    paths = [*Path(directory).rglob("*.csv"), *Path(directory).rglob("weights.toml")]
    found = {
        str(p.relative_to(directory)): p.read_text() for p in paths if p.parent.name != "analysis"
    }
    assert found
    return found


def with_own_layer(right="", wrong=""):
    source = (ROOT / "docs/attention.py").read_text()
    assert right in source
    Path("own.py").write_text(source.replace(right, wrong) if right else source)
    return write_run(
        Path("own.toml"),
        effective={"mass": 0.5, "layers": [{"type": "own.py", "weights": [0.02, 0.05]}]},
    )


def quenched(*assignments, **tables):
    """A document for 4^4, with a [bias] that trains in a moment."""
    own = {
        "lattice": {"size": [4, 4, 4, 4], "colors": 2},
        "md": {"integrator": "omelyan", "steps": 6},
        "bias": {"charge": 1, "steps": 100},
    }
    without = [name for name in ("fermion", "effective", "train") if name not in tables]
    return document(*assignments, without=without, **own | tables)


def write_quenched(*assignments, name="a.toml", **tables):
    Path(name).write_text(tomli_w.dumps(quenched(*assignments, **tables)))
    return Path(name)


def quark_theory(links, table="fermion", **quarks):
    """Nothing but these quarks, on a lattice that fits the links."""
    lattice = {"size": list(links.shape[:4]), "colors": links.shape[-1]}
    measure = quarks.pop("measure", {})
    run = {"lattice": lattice, "gauge": {"beta": 0}, table: quarks, "measure": measure}
    return Theory(parse_run(run))


def measured(links, measure, seed=0, **quarks):
    """Each column, and each correlator as a list over time."""
    theory = quark_theory(
        links, "valence", measure={"condensate": {"every": 0}} | measure, **quarks
    )
    meters, found = Meters(theory, np.random.default_rng(seed)), {}
    for name, value in zip(meters.columns, meters.row(theory.lattice.pack(links), 0), strict=True):
        found[name] = value
        if "_t" in name:
            found.setdefault(name.rpartition("_t")[0], []).append(value)
    return found


def random_spinors(links, seed=0):
    shape = *links.shape[:4], 4, links.shape[-1], 2
    return np.random.default_rng(seed).normal(size=shape) @ [1, 1j]


class Killed(BaseException):
    """Nothing in the package catches this, so it leaves the disk as a kill would."""


def attempts_under(fault, work, monkeypatch, polls=7):
    """Do the work until it ends, with a kill or an interrupt a little later each time."""
    monkeypatch.setattr(process, "_CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(process, "_WORK_PER_SAVING", 0)
    countdown = 0

    def failing(function, error):
        def call(*arguments):
            nonlocal countdown
            if (countdown := countdown - 1) == 0:
                raise error
            return function(*arguments)

        return call

    if fault == "kill":
        for name in ("fsync", "replace"):
            monkeypatch.setattr(os, name, failing(getattr(os, name), Killed()))
    else:
        monkeypatch.setattr(Context, "poll", failing(Context.poll, Interrupted()))
    for attempt in range(1, 500):
        countdown = attempt * (1 if fault == "kill" else polls)
        with suppress(Killed, Interrupted):
            work()
            break
    countdown = 0
    return attempt
