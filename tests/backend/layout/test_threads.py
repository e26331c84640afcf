from functools import partial

import numpy as np
import pytest
from formulas import random_field
from setups import PAPER_LOOPS, build

from slhmc_cli.assembly.samplers import hybrid_monte_carlo
from slhmc_cli.backend.layout.lattice import Lattice
from slhmc_cli.backend.pointwise import algebra_dot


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


def test_the_number_of_threads_may_change_at_any_kernel(monkeypatch):
    results, rng = [], np.random.default_rng(0)
    for threads in (1, 3):
        theory, _ = build("lattice.size=[8, 6, 4, 12]", threads=threads)
        # Long stretches of one thread are recorded and replayed.
        counts = iter(np.repeat(rng.integers(1, 4, 5000), rng.choice([1, 40], 5000)).tolist())
        monkeypatch.setattr(theory.lattice.team, "available", partial(next, counts))
        links = theory.lattice.pack(random_field((8, 6, 4, 12), 2))
        sampler, generator = hybrid_monte_carlo(theory, theory.spec.md), np.random.default_rng(0)
        results.append([sampler.propose(links, generator) for _ in range(5)])
    assert results[0] == results[1]


def test_a_sum_of_many_tiles_is_the_same_for_any_number_of_threads():
    lattices = [Lattice((12, 12, 12, 16), 2, threads) for threads in (1, 2, 3)]
    assert len(lattices[0].layout.tiles()[0]) > 64
    field = np.exp(9 * np.random.default_rng(0).normal(size=lattices[0].new_algebra().shape))
    assert len({algebra_dot(lattice, field, field) for lattice in lattices}) == 1
