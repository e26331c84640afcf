import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from setups import ROOT, slhmc, write_run


def test_kernels_compile_once_and_again_when_any_backend_file_changes(tmp_path):
    shutil.copytree(ROOT / "slhmc_cli", "slhmc_cli", ignore=shutil.ignore_patterns("__pycache__"))
    path = write_run(
        Path("a.toml"), "thermalize.trajectories=1", without=["fermion", "effective", "train"]
    )

    def compiles(name):
        return (
            "Compiling"
            in slhmc("thermalize", path, "-o", name, env={"NUMBA_CACHE_DIR": "cache"}).stderr
        )

    assert (compiles("first"), compiles("second")) == (True, False)
    next(tmp_path.glob("cache/*/*drift*.nbc")).write_bytes(b"junk")
    assert (compiles("damaged"), compiles("mended")) == (True, False)
    with Path("slhmc_cli/backend/groups/su2.py").open("a") as file:
        file.write("# edited\n")
    assert compiles("edited")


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
        files = {path.name for path in Path(f"cache{number}").rglob("*.nb?")}
        assert files and not files & seen
        seen |= files


@pytest.mark.parametrize(
    ("name", "value"), [("NUMBA_DISABLE_JIT", "1"), ("NUMBA_NUM_THREADS", "0")]
)
def test_settings_that_numba_cannot_work_with_are_named(name, value):
    assert (
        name in slhmc("thermalize", write_run(Path("a.toml")), status=2, env={name: value}).stderr
    )
