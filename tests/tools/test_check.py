import itertools
from pathlib import Path

import numpy as np
import pytest
from setups import build, slhmc, slhmc_json, with_own_layer

from slhmc_cli.actions.action import Action
from slhmc_cli.sampling.integrator import Integrator, TimeScale
from slhmc_cli.sampling.starts import smooth_links
from slhmc_cli.tools.verify import order_error


def test_the_documented_layer_passes_check_and_runs():
    assert slhmc_json("check", with_own_layer())["passed"]
    assert not Path("results").exists()
    slhmc("train", "own.toml")
    Path("own.py").unlink()
    assert slhmc_json("run", "results/own", "--jobs", 2)["ensembles"]["slhmc"]["acceptance"] > 0.5


@pytest.mark.parametrize(
    ("right", "wrong", "failures"),
    [
        ("work, 1.0)", "work, 0.9)", {"force", "step-size scaling"}),
        ("sum_gradient, self.gated)", "sum_gradient, self.staples)", {"weight gradient"}),
        ("return self.out", "return self.out * 1.001", {"unitarity"}),
        (
            "self.trace *= self.norm",
            "self.trace[:] = links[:, :, 0]",
            {"gauge covariance", "gauge invariance"},
        ),
        (
            "self.trace *= self.norm",
            "self.trace *= np.random.uniform(0.9, 1) * self.norm",
            {"reversibility"},
        ),
    ],
)
def test_check_fails_on_a_faulty_layer(right, wrong, failures):
    checks = slhmc_json("check", with_own_layer(right, wrong), status=1)["checks"]
    assert failures <= {check["check"] for check in checks if not check["passed"]}
    assert all(check["passed"] for check in checks if check["subject"] in ("hmc", "target action"))


class _Faulty(Action):
    """The gauge action with a factor on its force, and a jump in every third trajectory."""

    def __init__(self, action, factor, jump):
        self.lattice, self._action, self._factor = action.lattice, action, factor
        self._jumps = itertools.cycle([0.0, jump, 0.0])

    def value(self, links):
        return self._action.value(links) + next(self._jumps)

    def gradient(self, links, out):
        self._action.gradient(links, out)
        out *= self._factor


@pytest.mark.parametrize("scheme", ["leapfrog", "omelyan", "omelyan4"])
def test_step_size_scaling_can_tell_a_jump_from_a_wrong_force(scheme):
    theory = build()[0]

    def passes(factor, jump, may_jump):
        rng, action = np.random.default_rng(0), _Faulty(theory.gauge, factor, jump)
        integrator = Integrator(scheme, [TimeScale(action, 5)], 1.0)
        return order_error(integrator, smooth_links(theory.lattice, rng, 0.5), rng, may_jump) < 0.3

    assert passes(1.0, 5.0, True)
    assert not passes(1.0, 5.0, False)
    assert not passes(0.999, 0.0, True)
