from pathlib import Path

import pytest
from setups import slhmc, slhmc_json, with_own_layer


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
