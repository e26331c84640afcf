import shutil
from pathlib import Path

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
