import formulas as f
import numpy as np
import pytest
from setups import build

from slhmc_cli.assembly.samplers import hybrid_monte_carlo
from slhmc_cli.sampling.metropolis import Proposal
from slhmc_cli.training.loss import Objective
from slhmc_cli.training.optimizers import Adam, GradientDescent, LevenbergMarquardt

SIZE = (4, 2, 2, 4)


def problem(loss, count, **penalties):
    """The target is a stout layer of 0.03 at the same mass, so the best weights are known."""
    fermion = {"mass": 0.4, "layers": [{"weights": [0.03]}]}
    effective = {"scale": 0.9, "layers": [{"loops": ["plaquette", "polyakov_time"]}]}
    theory, model = build(fermion=fermion, effective=effective, train={"scale": True})
    md, fields = theory.spec.md, theory.pseudofermions()
    objective = Objective(
        loss, theory.effective(md, model), list(model.parameters.values()), fields, **penalties
    )
    links, sampler, samples = (
        theory.lattice.pack(f.random_field(SIZE, 2)),
        hybrid_monte_carlo(theory, md),
        [],
    )
    rng = np.random.default_rng(0)
    for _ in range(count):
        start = links.copy()
        step = sampler.advance(links, rng)
        samples.append(
            objective.sample(start, sampler.proposed_links, step.proposal, step.accepted)
        )
    return objective, samples


def train(optimizer, samples):
    for step, sample in enumerate(samples, 1):
        optimizer.update(sample, optimizer.objective.residual(sample), step, step == len(samples))
    return optimizer.objective.theta


@pytest.mark.parametrize("loss", ["action", "difference", "robust"])
def test_slope_against_finite_differences(loss):
    objective, (sample,) = problem(loss, 1, l1=3.0, l2=50.0)
    start, direction = np.array([0.01, -0.02, 1.1]), np.array([0.3, -1.0, 0.5])

    def total(step):
        objective.theta = start + step * direction
        return objective.residual(sample) ** 2 / 2 + objective.penalty()

    expected, objective.theta = f.slope(total), start
    gradient = objective.residual(sample) * objective.slope(sample) + objective.penalty_slope()
    assert gradient @ direction == pytest.approx(expected, rel=1e-7)
    assert objective.penalty() == pytest.approx(3 * 0.03 + 50 * 0.0005)


@pytest.mark.parametrize("loss", ["action", "difference"])
def test_levenberg_marquardt_recovers_the_target(loss):
    objective, samples = problem(loss, 30)
    theta = train(LevenbergMarquardt(objective, 20, 15, lambda: None), samples)
    assert theta == pytest.approx([0.03, 0.0, 1.0], abs=1e-8)


@pytest.mark.parametrize(
    ("optimizer", "rate", "passes"), [(Adam, 1e-3, 4), (GradientDescent, 3e-4, 8)]
)
def test_first_order_optimizers_approach_the_target(optimizer, rate, passes):
    objective, samples = problem("difference", 300)
    assert train(optimizer(objective, rate), samples * passes) == pytest.approx(
        [0.03, 0.0, 1.0], abs=4e-3
    )


def test_the_first_steps_follow_the_formulas():
    objective, (sample,) = problem("action", 1)
    start, gradient = objective.theta, objective.residual(sample) * objective.slope(sample)
    assert train(GradientDescent(objective, 1e-7), [sample]) == pytest.approx(
        start - 1e-7 * gradient
    )
    objective.theta = start
    assert train(Adam(objective, 1e-3), [sample]) == pytest.approx(start - 1e-3 * np.sign(gradient))


@pytest.mark.parametrize("penalty", [{"l1": 1e4}, {"l2": 1e7}])
def test_penalties_shrink_the_weights_but_not_the_scale(penalty):
    objective, samples = problem("difference", 30, **penalty)
    objective.theta = np.array([0.02, 0.01, 0.9])
    theta = train(LevenbergMarquardt(objective, 30, 15, lambda: None), samples)
    assert np.abs(theta[:2]).max() < 1e-4
    assert theta[2] > 0.5


def test_the_robust_loss_is_the_damped_difference():
    objective, (sample,) = problem("robust", 1)
    objective.theta = np.array([-0.1, 0.05, 1.5])
    robust, objective.loss = objective.residual(sample), "difference"
    assert abs(objective.residual(sample)) > 2
    assert np.sinh(2 * robust) / 2 == pytest.approx(objective.residual(sample))


@pytest.mark.parametrize("accepted", [False, True])
def test_the_papers_loss_is_on_the_field_after_the_metropolis_test(accepted):
    objective, _ = problem("action", 0)
    start, end = (objective.lattice.pack(f.random_field(SIZE, 2, seed)) for seed in (1, 2))
    sample = objective.sample(start, end, Proposal(10.0, 20.0, 0.0), accepted)
    links, target = (end, 20.0) if accepted else (start, 10.0)
    assert (sample.links == [links]).all() and sample.target == target
