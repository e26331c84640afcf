"""Work that the ends of trajectories share is done once, and changes no bit."""

from collections import Counter

import formulas as f
import numpy as np
import pytest
from setups import build

from slhmc_cli.actions.gauge import GaugeAction
from slhmc_cli.assembly.samplers import hybrid_monte_carlo
from slhmc_cli.backend.layout import lattice as lattice_module
from slhmc_cli.network.stout import Stout

SIZE = 4, 4, 4, 4
TABLES = {
    "lattice": {"size": list(SIZE), "colors": 2},
    "fermion": {"mass": 0.4, "layers": [{"weights": [0.1]}]},
    "effective": {"layers": [{"weights": [0.1]}]},
}


@pytest.mark.parametrize(("large_bytes", "smearings"), [(2**40, [9, 8, 9]), (0, [9, 9, 9])])
def test_a_trajectory_smears_each_field_once(monkeypatch, large_bytes, smearings):
    calls = Counter()

    def count(kind, name):
        plain = getattr(kind, name)
        monkeypatch.setattr(kind, "replayable", False)
        monkeypatch.setattr(kind, name, lambda *given: calls.update([name]) or plain(*given))

    count(Stout, "forward")
    count(GaugeAction, "gradient")
    monkeypatch.setattr(lattice_module, "LARGE_BYTES", large_bytes)
    theory, _ = build(**TABLES)
    sampler, found = hybrid_monte_carlo(theory, theory.spec.md), []
    links, rng = theory.lattice.pack(f.random_field(SIZE, 2)), np.random.default_rng(0)
    for is_accepted in (True, False, True):
        sampler.propose(links, rng)
        found.append((calls.pop("forward"), calls.pop("gradient")))
        if is_accepted:
            np.copyto(links, sampler.proposed_links)
    # Four Omelyan steps have nine forces of the quarks, and 17 of the gauge action.
    assert found == list(zip(smearings, [17, 16, 17], strict=True))


@pytest.mark.parametrize("keys", [[], ["md.precision=single", "md.tolerance=1e-5"]])
@pytest.mark.parametrize("is_learned", [False, True])
def test_a_chain_is_the_same_as_one_that_starts_afresh_at_every_trajectory(keys, is_learned):
    def chain(forgets):
        theory, model = build(*keys, "md.steps=3", **TABLES)
        lattice, rng, found = theory.lattice, np.random.default_rng(0), []
        sampler = hybrid_monte_carlo(theory, theory.spec.md, model if is_learned else None)
        links, other = (lattice.pack(f.random_field(SIZE, 2, seed)) for seed in range(2))
        disturbances = [
            lambda: None,
            lambda: model.beta.values.fill(2.2),
            lambda: model.network.layers[0].weights.values.fill(0.09),
            lambda: theory.fermions.smearing.forward(other),
            lambda: theory.gauge.gradient(other, lattice.scratch("force")),
            lambda: np.copyto(links, other),
        ]
        for disturb in [*disturbances, lambda: None]:
            found.append(sampler.propose(links, rng))
            np.copyto(links, sampler.proposed_links)
            disturb()
            if forgets:
                lattice.standstill.end()
        return found

    assert chain(forgets=False) == chain(forgets=True)
