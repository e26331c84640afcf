"""The estimate behind the refusal of large lattices, against what a trajectory allocates."""

import tracemalloc

import numpy as np
import pytest
from setups import build

from slhmc_cli.assembly.samplers import hybrid_monte_carlo
from slhmc_cli.spec import memory

CASES = {
    "paper": {},
    "light rooted": {"fermion": {"mass": 1e-4, "flavors": 2}, "effective": {"mass": 1.0}},
    "many flavours": {"fermion": {"mass": 1.0, "flavors": 64}, "md": {"hasenbusch": [2, 3]}},
    "hex": {"effective": {"layers": [{"type": "hex"}]}},
    "hyp": {"effective": {"layers": [{"type": "hyp"}]}},
    "flow": {"effective": {"layers": [{"type": "flow"}, {"type": "ape"}]}},
}


def allocated(name, colors, extent):
    tracemalloc.start()
    lattice = {"size": [extent] * 4, "colors": colors}
    theory, model = build("md.steps=1", "md.length=0.01", lattice=lattice, **CASES[name])
    links = theory.lattice.unit_links()
    for dynamics in (None, model):
        hybrid_monte_carlo(theory, theory.spec.md, dynamics).advance(
            links, np.random.default_rng(0)
        )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, memory.chain_bytes(theory.spec) - memory._INTERPRETER


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("colors", [2, 3])
def test_the_estimate_covers_the_fields(colors, name):
    allocated(name, colors, 4)  # Loads the kernels, whose memory does not grow with the lattice.
    peak, estimate = allocated(name, colors, 8)
    assert peak < estimate < 2.5 * peak
