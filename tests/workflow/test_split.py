"""Runs on split lattices give the files of unsplit ones, whatever happens to their ranks."""

import random
import re
import shutil
import zipfile
from pathlib import Path

import formulas as f
import pytest
from setups import (
    PAPER_LOOPS,
    ROOT,
    numbers_in,
    rigged,
    slhmc,
    slhmc_json,
    split,
    splits,
    with_own_layer,
    write_quenched,
    write_run,
)

from slhmc_cli.api import write_gauge

pytestmark = splits


def files_of(directory):
    """The histories, the weights, the saved fields, and the arrays of the latest checkpoints."""
    found = numbers_in(directory)
    for path in [*Path(directory).rglob("configs/*"), *Path(directory).glob("bias.toml")]:
        found[path.relative_to(directory)] = path.read_bytes()
    for path in Path(directory).rglob("checkpoint.npz"):
        with zipfile.ZipFile(path) as archive:
            found[path.relative_to(directory)] = list(map(archive.read, archive.namelist()[1:]))
    return found


def complaints(result):
    assert "Traceback" not in result.stderr, result.stderr
    return re.findall("(?:Error|Interrupted): .*", result.stderr)


@pytest.mark.parametrize(("colors", "size"), [(2, [4, 6, 4, 8]), (3, [6, 4, 4, 4])])
def test_the_same_run_on_one_two_and_four_ranks_and_through_kills(colors, size):
    shutil.copy(ROOT / "docs/attention.py", "own.py")
    path = write_run(
        Path("a.toml"),
        lattice={"size": size, "colors": colors},
        gauge={"beta": 2.3 if colors == 2 else 5.4},
        fermion={"mass": 3.0},
        md={"integrator": "omelyan", "steps": 1, "length": 0.1},
        effective={
            "mass": 3.1,
            "layers": [{"loops": PAPER_LOOPS}, {"type": "own.py", "weights": [0, 0]}],
        },
        thermalize={"trajectories": 3},
        train={"steps": 3, "fit_every": 3, "validation": 1},
        produce={"trajectories": 4, "streams": 1, "discard": 0, "save_every": 2},
    )
    for count in (1, 2, 4):
        assert split("produce", path, "-o", f"{count}/a", over=count).stdout == f"{count}/a\n"
        assert files_of(f"{count}/a") == files_of("1/a")
    rng, statuses = random.Random(colors), []
    for count in (4, 1, 2):
        fate = rng.randrange(count), rng.randrange(15, 45)
        result = rigged(count, "killed", *fate, "produce", path, "-o", "k/a", "--split", count)
        statuses.append(result.returncode)
        assert not complaints(result)
    assert all(statuses), "the kills came too late to test anything"
    slhmc("produce", path, "-o", "k/a")
    assert files_of("k/a") == files_of("1/a")


def test_a_bias_and_its_algorithms_on_two_lattices_at_a_time():
    settings = "bias.steps=100", "produce.algorithms=['tempered', 'biased', 'heatbath']"
    produce = {"trajectories": 4, "streams": 1, "discard": 0}
    path = write_quenched(*settings, produce=produce, thermalize={"trajectories": 5})
    slhmc("produce", path, "--jobs", 1, "-o", "whole")
    split("produce", path, "-o", "split", "--set", "produce.trajectories=2", over=2, ranks=4)
    assert "plaquette" in split("run", path, "-o", "split", over=2).stdout
    assert files_of("split") == files_of("whole")


@pytest.mark.parametrize(
    ("trouble", "victim", "status", "message"),
    [
        ("signal", 3, 130, "SIGTERM"),
        ("disk", 1, 1, "No space left"),
        ("memory", 3, 1, "out of memory"),
    ],
)
def test_trouble_on_one_rank_ends_the_job_with_one_message(
    finished, trouble, victim, status, message
):
    shutil.copytree(finished, "calm")
    command = "produce", finished, "--algorithm", "hmc", "--set"
    result = rigged(
        4, "troubled", victim, trouble, *command, "produce.trajectories=1e9", "--split", 2
    )
    (complaint,) = complaints(result)
    assert message in complaint and result.returncode == status
    rows = max(text.count("\n") for text in numbers_in(finished / "hmc").values())
    for directory in (finished, "calm"):
        slhmc("produce", directory, *command[2:], f"produce.trajectories={2 * rows}", "--jobs", 1)
    assert numbers_in(finished) == numbers_in("calm")


def test_a_damaged_checkpoint_is_noticed_by_the_rank_that_reads_that_part(finished):
    before, path = files_of(finished), finished / "hmc/stream-01/checkpoint.npz"
    data = bytearray(path.read_bytes())
    data[-1000] ^= 1
    path.write_bytes(data)
    assert split("produce", over=2).stderr.count("is damaged") == 1
    assert files_of(finished) == before


def test_what_cannot_be_split_is_refused_once_and_before_anything_is_written():
    path = write_run(Path("a.toml"))
    cases = {
        "does not divide the 4x2x2x4 lattice into whole tiles; these do: 2, 4": {"over": 3},
        "needs a multiple of 2 MPI ranks that work together, not 3": {"over": 2, "ranks": 3},
        "start it as `mpiexec -n 2 slhmc train a.toml --split 2`": {"over": 2, "ranks": 1},
    }
    for message, options in cases.items():
        (complaint,) = complaints(split("train", path, status=2, **options))
        assert message in complaint
    (complaint,) = complaints(split("run", path, "--set", "md.stepz=1", over=2, ranks=4, status=2))
    assert "did you mean md.steps" in complaint and not Path("results").exists()


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ("self.trace.mean()", "own.py gives other numbers with --split"),
        ("self.trace.reshape(lattice.volume, 4).max()", "own.py fails the trial"),
    ],
)
def test_a_layer_that_looks_at_all_sites_in_numpy_is_refused(wrong, message):
    path = with_own_layer("self.trace *= self.norm", f"self.trace *= self.norm / {wrong}")
    (complaint,) = complaints(split("check", path, over=4, status=2))
    assert message in complaint


def test_no_rank_allocates_much_more_than_its_part():
    settings = "lattice.size=[8, 8, 16, 16]", "md.steps=1", "md.length=0.01", "fermion.mass=9"
    tables = {
        "thermalize": {"trajectories": 1},
        "produce": {"trajectories": 1, "streams": 1, "discard": 0, "save_every": 1},
    }
    path = write_run(Path("a.toml"), *settings, without=["effective", "train"], **tables)
    results = [rigged(n, "peak_memory", "produce", path, "--split", n) for n in (1, 4)]
    whole, part = (float(result.stdout.split()[-1]) for result in results)
    assert part < 0.4 * whole
    assert numbers_in("large-4") == numbers_in("large-1")


SINGLE = ["md.precision=single", "md.tolerance=1e-5"]


@pytest.mark.parametrize(
    ("size_class", "settings"),
    [
        ("small", SINGLE),
        ("small", [*SINGLE, "fermion.action=hisq"]),
        ("small", [*SINGLE, "fermion.action=wilson"]),
        ("lean", []),
        ("large", ["fermion.flavors=2"]),
        ("lean", SINGLE),
    ],
)
def test_single_precision_and_large_lattices_split_to_the_same_numbers(size_class, settings):
    path = write_run(
        Path("a.toml"),
        *settings,
        lattice={"size": [4, 4, 4, 8], "colors": 2},
        gauge={"beta": 2.0, "rectangle": "symanzik"},
        md={"integrator": "omelyan", "steps": 1, "length": 0.02},
        effective={"mass": 0.4, "layers": [{"loops": [*PAPER_LOOPS, "chair", "rectangle"]}]},
        thermalize={"trajectories": 2},
        train={"steps": 2, "fit_every": 2, "validation": 1},
        produce={"trajectories": 3, "streams": 1, "discard": 0},
    )
    for count in (1, 2):
        command = "produce", path, "-o", f"{count}/a", "--jobs", 1, "--split", count
        result = rigged(count, "as_if", size_class, *command)
        assert result.returncode == 0, result.stderr
    assert files_of("2/a") == files_of("1/a")


@pytest.mark.parametrize(("size", "count"), [([8, 8, 8, 4], 2), ([12, 4, 4, 12], 3)])
def test_multigrid_splits_to_the_same_numbers(size, count):
    """The second split cuts through aggregates, and leaves a rank without any of its own."""
    write_gauge("a.npy", f.random_field(size, 2, 0, 0.3))
    path = write_run(
        Path("a.toml"),
        *SINGLE,
        without=["effective", "train"],
        lattice={"size": size, "colors": 2},
        fermion={"action": "wilson", "mass": -0.2, "csw": 1.0},
        md={"solver": "multigrid", "steps": 1, "length": 0.01, "hasenbusch": [0.3]},
        thermalize={"start": "a.npy", "trajectories": 1},
        produce={"trajectories": 1, "streams": 1, "discard": 0},
        measure={"pion": {}},
    )
    for over in (1, count):
        split("produce", path, "-o", f"{over}/a", over=over)
    assert files_of(f"{count}/a") == files_of("1/a")


def test_a_heavy_pion_and_a_flow_split_to_the_same_numbers():
    write_gauge("a.npy", f.random_field((4, 4, 4, 32), 2))
    measure = {"pion": {"source": [1, 0, 0, 2]}, "flow": {}}
    path = write_run(
        Path("a.toml"), "lattice.size=[4, 4, 4, 32]", "fermion.mass=6", measure=measure
    )
    results = [split("measure", "a.npy", "--run", path, over=n, run=slhmc_json)[0] for n in (1, 2)]
    whole, parts = (
        {k: v for k, v in r.items() if "_t" in k and k != "link_trace"} for r in results
    )
    assert parts == whole and whole["pion_t15"] < 1e-30
