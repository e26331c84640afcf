"""The estimate behind the refusal of large lattices, against what a trajectory allocates."""

import gc
import tracemalloc
import weakref
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from setups import build, document

from slhmc_cli.assembly.capacity import require_capacity
from slhmc_cli.assembly.meters import Meters
from slhmc_cli.assembly.samplers import hybrid_monte_carlo
from slhmc_cli.assembly.theory import Theory
from slhmc_cli.errors import InputError
from slhmc_cli.execution import limits
from slhmc_cli.execution.context import Context
from slhmc_cli.spec import memory
from slhmc_cli.spec.runfile import parse_run
from slhmc_cli.storage.rundir import RunDirectory
from slhmc_cli.workflow.run import Run

CASES = {
    "paper": {},
    "light rooted": {"fermion": {"mass": 1e-4, "flavors": 2}, "effective": {"mass": 1.0}},
    "many flavours": {"fermion": {"mass": 1.0, "flavors": 64}, "md": {"hasenbusch": [2, 3]}},
    "hex": {"effective": {"layers": [{"type": "hex"}]}},
    "hyp": {"effective": {"layers": [{"type": "hyp"}]}},
    "flow": {"effective": {"layers": [{"type": "flow"}, {"type": "ape"}]}},
    "hisq": {"fermion": {"action": "hisq", "mass": [0.1, 0.5], "flavors": [2, 1]}, "effective": {}},
    "asqtad for nhyp": {
        "fermion": {"mass": 0.5, "layers": [{"type": "nhyp", "weights": [0.75, 0.6, 0.3]}]},
        "effective": {"action": "asqtad"},
    },
    "clover": {
        "fermion": {"action": "wilson", "mass": 0.5, "flavors": 3, "csw": 1},
        "effective": {"csw": 0},
    },
    "wall": {"fermion": {"action": "domain_wall", "mass": 0.5}, "effective": {"slices": 4}},
    "overlap": {"fermion": {"action": "overlap", "mass": 0.5}, "effective": {}},
}


def run_trajectories(name, colors, extent):
    lattice = {"size": [extent] * 4, "colors": colors}
    theory, model = build("md.steps=1", "md.length=0.01", lattice=lattice, **CASES[name])
    links = theory.lattice.unit_links()
    for dynamics in (None, model):
        hybrid_monte_carlo(theory, theory.spec.md, dynamics).advance(
            links, np.random.default_rng(0)
        )
    return theory


def allocated(name, colors, extent):
    tracemalloc.start()
    theory = run_trajectories(name, colors, extent)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, memory.chain_bytes(theory.spec) - memory._INTERPRETER


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("colors", [2, 3])
def test_the_estimate_covers_the_fields(colors, name):
    allocated(name, colors, 4)  # Loads the kernels, whose memory does not grow with the lattice.
    peak, estimate = allocated(name, colors, 8)
    assert peak < estimate < 2.5 * peak


@pytest.mark.parametrize("measure", [{}, {"pion": {}}])
def test_the_estimate_covers_multigrid(measure):
    def allocated():
        md = {"solver": "multigrid", "steps": 1, "length": 0.01}
        tables = {"fermion": CASES["clover"]["fermion"] | {"flavors": 2}, "measure": measure}
        tracemalloc.start()
        theory, _ = build(
            "lattice.size=[8, 8, 8, 8]", without=["effective", "train"], md=md, **tables
        )
        links, generator = theory.lattice.unit_links(), np.random.default_rng(0)
        sampler = hybrid_monte_carlo(theory, theory.spec.md)
        sampler.advance(links, generator)
        Meters(theory, generator).row(links, 0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak, memory.chain_bytes(theory.spec) - memory._INTERPRETER

    allocated()  # Loads the kernels.
    peak, estimate = allocated()
    assert peak < estimate < 1.5 * peak


@pytest.mark.parametrize("name", CASES)
def test_a_finished_stage_frees_its_fields_without_the_collector(name):
    """Otherwise the next stage of the same command would need twice the memory."""
    run_trajectories(name, 2, 4)  # Compiling leaves cycles of its own.
    gc.disable()
    try:
        lattice = weakref.ref(run_trajectories(name, 2, 4).lattice)
        assert lattice() is None
    finally:
        gc.enable()


def test_a_lattice_that_fits_only_when_split_is_refused_with_a_command_that_fits(monkeypatch):
    monkeypatch.setattr(limits, "usable_memory", lambda: 8 * 2**30)
    spec = parse_run(document(lattice={"size": [48, 48, 48, 96], "colors": 3}))
    context = Context(command=["slhmc", "run", "my run.toml", "--split", "2"])

    def require(ranks):
        context.ranks, context.memory = SimpleNamespace(size=ranks), 8 * 2**30
        require_capacity(spec.lattice, memory.chain_bytes(spec), "it", context)

    for ranks in (1, 2, 12):
        with pytest.raises(InputError, match=r"`mpiexec -n 16 slhmc run 'my run.toml' --split 16`"):
            require(ranks)
    require(16)


def test_no_split_is_advised_for_weights_that_every_rank_would_have_to_hold(monkeypatch):
    monkeypatch.setattr(limits, "usable_memory", lambda: 8 * 2**30)
    settings = "lattice.size=[48, 48, 48, 96]", "effective.layers.1.sharing='link'"
    run = Run(parse_run(document(*settings)), RunDirectory(Path("a")))
    with pytest.raises(InputError, match=r"allows 8\.0 GiB$"), run.opened(Context()):
        pass


def test_a_large_lattice_frees_the_fields_of_the_stage_before():
    size = "lattice.size=[8, 8, 8, 16]"
    gc.disable()
    try:
        stage = [Theory(parse_run(document(size)))]
        stage.append(stage)
        lattice = weakref.ref(stage[0].lattice)
        del stage
        assert lattice()
        Theory(parse_run(document(size)))
        assert not lattice()
    finally:
        gc.enable()
