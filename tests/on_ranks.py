"""Programs that the tests start under MPI: `python on_ranks.py NAME ARGUMENTS...`.

Each does its work both alone and split over all ranks, and asserts that the two agree.
"""

import sys
import traceback

import numpy as np
from mpi4py import MPI
from setups import PAPER_LOOPS, document

from slhmc_cli.assembly.meters import Meters
from slhmc_cli.assembly.samplers import heatbath, hybrid_monte_carlo
from slhmc_cli.assembly.theory import Theory
from slhmc_cli.execution.communicator import MpiRanks
from slhmc_cli.execution.context import Context
from slhmc_cli.ranks import ALONE
from slhmc_cli.sampling.starts import smooth_links
from slhmc_cli.spec.runfile import parse_run
from slhmc_cli.spec.schema import UpdateSpec

WORLD = MpiRanks(MPI, MPI.COMM_WORLD.Dup(), is_crowded=True)
LAYERS = [
    {"loops": [*PAPER_LOOPS, "rectangle"], "weights": [0.02, 0.01, -0.01, 0.003]},
    {"loops": ["long"], "weights": [0.01], "sharing": "link"},
    {"type": "hex", "weights": [0.3, 0.2, 0.1], "sharing": "direction"},
]
LONG = {"path": "x x x y t t t -x -x -x z -t -t -t -y -z", "symmetrize": False}
MEASURE = {
    "flow": {"times": [0.1], "action": "symanzik"},
    "wilson_loops": {"size": [2, 2]},
    "pion": {},
    "condensate": {"vectors": 2},
}


def theory_on(ranks, threads=1, **tables):
    context = Context(threads=threads)
    context.ranks, context.cores, context.shares_cores = ranks, threads, False
    context.memory = 2**40
    return Theory(parse_run(document(**tables)), context)


def _every_part(ranks, size, colors, threads):
    theory = theory_on(
        ranks,
        threads,
        lattice={"size": size, "colors": colors},
        gauge={"beta": colors, "rectangle": "iwasaki"},
        loops={"long": LONG},
        fermion={"mass": [1.4, 1.6], "flavors": [4, 1]},
        md={"steps": 1, "length": 0.05},
        effective={"layers": LAYERS},
        measure=MEASURE,
    )
    lattice, model, generator = theory.lattice, theory.model(), np.random.default_rng(1)
    links, force = smooth_links(lattice, generator, 0.6), lattice.new_links()
    yield "start", lattice.from_lanes(links)
    sampler = hybrid_monte_carlo(theory, theory.spec.md, model)
    yield "energies", list(vars(sampler.propose(links, generator)).values())
    yield "proposal", lattice.from_lanes(sampler.proposed_links)
    theory.effective(theory.spec.md, model).gradient(links, force, train=True)
    yield from ((name, parameter.gradient) for name, parameter in model.parameters.items())
    theory.charge(()).gradient(links, force)
    yield "charge force", lattice.from_lanes(force)
    yield "measurements", Meters(theory, generator).row(links, 0)
    step = heatbath(theory, UpdateSpec(overrelaxation=0)).step(links, generator)
    yield "heatbath", lattice.from_lanes(step.links)


def every_part(colors, *sizes):
    for threads, text in enumerate(sizes, 1):
        settings = list(map(int, text.split(","))), int(colors)
        split = dict(_every_part(WORLD, *settings, threads))
        for name, expected in _every_part(ALONE, *settings, 1) if WORLD.is_root else ():
            assert np.isfinite(expected).all(), (text, name)
            assert np.array(split[name]).tobytes() == np.array(expected).tobytes(), (text, name)
        WORLD.gather(None)


if __name__ == "__main__":
    try:
        globals()[sys.argv[1]](*sys.argv[2:])
    except BaseException:
        traceback.print_exc()
        MPI.COMM_WORLD.Abort(1)
