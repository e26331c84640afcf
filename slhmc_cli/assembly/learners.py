"""The loss and the optimizer that a run file describes."""

from ..errors import InputError
from ..spec.schema import MdSpec, TrainSpec
from ..training.loss import Objective
from ..training.optimizers import Adam, GradientDescent, LevenbergMarquardt, Optimizer
from .model import Model
from .theory import Theory


def build_optimizer(theory: Theory, train: TrainSpec, md: MdSpec, model: Model) -> Optimizer:
    assert train.loss
    if all(parameter.frozen for parameter in model.parameters.values()):
        raise InputError("the functions of [effective] declare no weights, so set train.steps = 0")
    objective = Objective(
        train.loss,
        theory.effective(md, model),
        list(model.parameters.values()),
        theory.pseudofermions(),
        train.l1,
        train.l2,
    )
    if train.optimizer == "lm":
        assert train.buffer and train.fit_every
        return LevenbergMarquardt(objective, train.buffer, train.fit_every, theory.context.poll)
    assert train.rate
    kind = Adam if train.optimizer == "adam" else GradientDescent
    return kind(objective, train.rate, train.batch, train.buffer or 0, theory.context.poll)
