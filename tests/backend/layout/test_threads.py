import numpy as np
import pytest
from formulas import random_field
from setups import PAPER_LOOPS, build

from slhmc_cli.assembly.samplers import hybrid_monte_carlo


@pytest.mark.parametrize("colors", [2, 3])
def test_a_trajectory_is_the_same_for_any_number_of_threads(colors):
    layers = [
        {"loops": [*PAPER_LOOPS, "rectangle"], "weights": [0.02, 0.01, -0.01, 0.003]},
        {"type": "ape", "weights": [1.0, 0.02]},
    ]
    results = []
    for threads in (1, 2, 3):
        theory, model = build(
            "md.steps=2",
            lattice={"size": [8, 6, 4, 12], "colors": colors},
            fermion={"mass": [0.4, 0.6], "flavors": [4, 1]},
            effective={"layers": layers},
            threads=threads,
        )
        links = theory.lattice.pack(random_field((8, 6, 4, 12), colors))
        sampler = hybrid_monte_carlo(theory, theory.spec.md, model)
        proposal = sampler.propose(links, np.random.default_rng(0))
        assert np.isfinite(proposal.delta_h)
        results.append((proposal, sampler.proposed_links.tobytes()))
    assert results[0] == results[1] == results[2]
