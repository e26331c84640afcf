import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from setups import ROOT, slhmc, write_run

from slhmc_cli.backend.kernels.launch import kernel
from slhmc_cli.backend.kernels.views import Links
from slhmc_cli.backend.layout.grid import Grid
from slhmc_cli.backend.layout.lattice import Lattice

DOUBLE_AND_TURN = """
import numpy as np
from slhmc_cli.backend.compiler import machine, native
from slhmc_cli.backend.kernels import linkwise, staples
from slhmc_cli.backend.layout.lattice import Lattice

native._entry()  # Every process traces this one.
trace, work = machine._instructions, []
machine._instructions = lambda *given: work.append("trace") or trace(*given)
native.compile_observers.append(lambda: work.append("compile"))
lattice = Lattice([2] * 4, 2)
links, out = lattice.unit_links(), lattice.new_links()
linkwise.scale(lattice, links, links, 2.0, 0)
staples.plaquette(lattice, out, links, 1.0, 0)
print(work.count("trace"), work.count("compile"), int(out.max()))
"""


def test_an_edit_traces_the_kernels_that_import_it_and_compiles_those_that_it_changes():
    shutil.copytree(ROOT / "slhmc_cli", "slhmc_cli", ignore=shutil.ignore_patterns("__pycache__"))

    def after(file=None, old="", new=""):
        if file:
            text = (path := Path("slhmc_cli/backend", file)).read_text()
            assert old in text
            path.write_text(text.replace(old, new, 1))
        settings = os.environ | {"NUMBA_CACHE_DIR": "cache"}
        output = subprocess.check_output([sys.executable, "-c", DOUBLE_AND_TURN], env=settings)
        return list(map(int, output.split()))

    assert after() == [2, 2, 6 * 2**3]
    assert after("kernels/spin.py", "\n", "\n# Neither kernel imports this.\n") == [0, 0, 48]
    assert after("groups/su2.py", "\n", "\n# Both import this.\n") == [2, 0, 48]
    assert after("kernels/staples.py", "get() * weight, a", "get() * weight * 2, a") == [1, 1, 96]
    for path in Path("cache").rglob("*.*"):
        if path.is_file():
            path.write_bytes(path.read_bytes()[:-3] + b"bad")
    assert after() == [2, 2, 96]
    assert after() == [0, 0, 96]


def test_closures_of_one_function_are_told_apart():
    def times(factor):
        @kernel
        def multiply(grid: Grid, links: Links) -> None:
            for link in grid.each_link():
                links[link] = links[link] * factor

        return multiply

    lattice = Lattice([2] * 4, 2)
    links = lattice.unit_links()
    for factor in (2.0, 3.0):
        times(factor)(lattice, links)
    assert links.max() == 6


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names CPUs of that family")
def test_different_cpus_never_share_a_file_of_the_cache():
    """Numba's own numbering of a function's files goes wrong when two nodes save at once."""
    script = "from slhmc_cli.api import Network; import numpy as np\n"
    script += "Network([2] * 4, 2, [])(np.broadcast_to(np.eye(2), (2, 2, 2, 2, 4, 2, 2)))"
    targets, seen = [("x86-64", ""), ("core2", ""), ("x86-64", "+sse3")], set()
    for number, (name, features) in enumerate(targets):
        settings = {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
        settings["NUMBA_CACHE_DIR"] = f"cache{number}"
        subprocess.run([sys.executable, "-c", script], env=os.environ | settings, check=True)
        files = {path.name for path in Path(f"cache{number}").rglob("*.*")}
        assert files and not files & seen
        seen |= files


@pytest.mark.parametrize(
    ("name", "value"), [("NUMBA_DISABLE_JIT", "1"), ("NUMBA_NUM_THREADS", "0")]
)
def test_settings_that_numba_cannot_work_with_are_named(name, value):
    assert (
        name in slhmc("thermalize", write_run(Path("a.toml")), status=2, env={name: value}).stderr
    )
