import os
import pty
import subprocess
import sys
from pathlib import Path

import pytest
from setups import COMMAND, MPIEXEC, needs_mpi, numbers_in, slhmc, write_run

from slhmc_cli.execution.launchers import launched_ranks

STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "1"}
WITH_PMI = STEP | {"PMI_SIZE": "4", "PMI_RANK": "1"}


@pytest.mark.parametrize(
    ("variables", "ranks"),
    [
        ({}, 1),
        (STEP, 1),
        (WITH_PMI, 4),
        (STEP | {"PMIX_RANK": "1"}, 4),
        (STEP | {"OMPI_COMM_WORLD_SIZE": "16", "PMIX_RANK": "1"}, 16),
        ({"PMI_SIZE": "²"}, 1),
    ],
)
def test_only_a_launcher_that_offers_mpi_makes_ranks(monkeypatch, variables, ranks):
    monkeypatch.setattr(os, "environ", variables)
    assert launched_ranks() == ranks


@pytest.mark.parametrize(("has_terminal", "mpiexec", "ranks"), [(1, 0, 1), (0, 0, 4), (1, 1, 4)])
def test_an_interactive_shell_is_no_mpi_job_but_what_it_launches_is(has_terminal, mpiexec, ranks):
    variables = WITH_PMI | {"SLURM_PTY_PORT": "1"} | ({"MPI_LOCALNRANKS": "4"} if mpiexec else {})
    script = "import os; os.login_tty(0)\n" * has_terminal
    script += "from slhmc_cli.execution.launchers import launched_ranks as n; exit(10 + n())"
    outer, inner = pty.openpty()
    options = {"env": os.environ | variables, "stdin": inner, "start_new_session": not has_terminal}
    status = subprocess.run([sys.executable, "-c", script], **options).returncode
    os.close(inner), os.close(outer)
    assert status == 10 + ranks


def test_mpi_can_be_turned_off_and_on_and_a_slurm_step_does_without(finished):
    Path("mpi4py.py").write_text("raise ImportError")
    slhmc("produce", env=STEP)
    assert "works alone" in slhmc("produce", env=WITH_PMI).stderr
    assert "--no-mpi" in slhmc("produce", env={"PMI_SIZE": "2"}, status=2).stderr
    slhmc("produce", "--no-mpi", env={"PMI_SIZE": "2"})
    slhmc("train", env={"PMI_SIZE": "2", "SLHMC_MPI": "0"})
    assert "mpi4py cannot be loaded" in slhmc("produce", "--mpi", env=STEP, status=2).stderr


@needs_mpi
def test_the_tasks_of_a_farm_each_do_their_own_run(finished):
    first = [*COMMAND, "produce", "small.toml", "--jobs", "1", "-o", "first"]
    slhmc(
        "produce",
        "small.toml",
        "-o",
        "second",
        launcher=[MPIEXEC, "-n", "1", *first, ":", "-n", "1"],
    )
    assert numbers_in("first") == numbers_in("second") == numbers_in(finished)


ON_NODES = """
import os, sys
from slhmc_cli.cli.main import main
from slhmc_cli.execution import limits
from slhmc_cli.workflow import produce

os.sched_getaffinity = lambda _: set(range(12))
limits.core_quotas = list
limits.usable_memory = lambda: 500 * 2**20  # Enough for two streams.
produce.run_stream = lambda run, locks, context, task: os.write(1, b"%d cores\\n" % context.cores)
main()
"""


@needs_mpi
@pytest.mark.parametrize(("nodes", "streams", "cores"), [(2, 4, 6), (1, 2, 6), (1, 4, None)])
def test_ranks_share_the_cores_and_memory_of_their_own_node(nodes, streams, cores):
    path = write_run(Path("a.toml"), without=["effective", "train"])
    result = subprocess.run(
        [
            MPIEXEC,
            "-n",
            "4",
            sys.executable,
            "-c",
            ON_NODES,
            "produce",
            path,
            f"--streams={streams}",
        ],
        env=os.environ | {"MPIR_CVAR_NUM_CLIQUES": str(nodes)},  # MPICH then pretends to have them.
        capture_output=True,
        text=True,
        timeout=200,
    )
    if cores:
        assert result.stdout.count(f"{cores} cores") == streams, result
    else:
        assert result.returncode and result.stderr.count("running 4 ranks on") == 1
        assert not Path("results").exists()


@needs_mpi
def test_a_library_that_would_abort_under_pmix_gets_advice(finished):
    version = "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI\n"
    version += "print(MPI.Get_library_version())"
    if "--with-pm=hydra:gforker" not in subprocess.check_output(
        [sys.executable, "-c", version], text=True
    ):
        pytest.skip("mpi4py does not load the mpich package")
    launched = {"PMIX_RANK": "0", "PMIX_NAMESPACE": "job"}
    refusal = slhmc("produce", env=launched | {"OMPI_COMM_WORLD_SIZE": "2"}, status=2).stderr
    assert "pip uninstall mpich" in refusal
    assert "works alone: the launcher speaks PMIx" in slhmc("produce", env=launched | STEP).stderr
