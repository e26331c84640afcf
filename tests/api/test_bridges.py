"""Models within programs in PyTorch and JAX, against finite differences of those programs."""

import sys

import formulas as f
import numpy as np
import pytest
from setups import document, peer

from slhmc_cli import api, nn
from slhmc_cli.errors import InputError

SIZE = 4, 2, 2, 4
BATCH = np.stack([f.random_field(SIZE, 3, seed) for seed in range(2)])
GENERATORS = f.random_algebra(BATCH.shape[:6], 3, np.random.default_rng(0))


def density(links, weights):
    return nn.tanh(nn.dense(nn.trace(nn.plaquettes(links)), weights, "dense", 2))


def model_of(kind):
    if kind == "function":
        return api.Function(SIZE, 3, density)
    layers = [
        {"type": "lcnn", "channels": [2], "weights": {"exp": 0.2}},
        {"weights": [0.1]},
        {"weights": [0.05], "frozen": True},
    ]
    if kind == "network":
        return api.Network(SIZE, 3, layers)
    actions = api.Actions(document("lattice.colors=3", effective={"mass": 0.5, "layers": layers}))
    actions.draw_pseudofermions(BATCH[0], 1)
    return actions.effective


def loss_of(output, library):
    """It is neither linear nor the same for the two fields of the batch."""
    waves = library.asarray(np.exp(1j * np.arange(np.prod(output.shape))).reshape(output.shape))
    return ((output * waves).real ** 2).sum()


def expected(model, directions):
    """The loss, and its slopes for the angle that turns the links and along the directions."""
    start = {name: array.copy() for name, array in model.weights.items()}

    def loss(angle, step):
        model.weights = {name: start[name] + step * change for name, change in directions.items()}
        return loss_of(np.array([model(u) for u in f.expm(angle * GENERATORS) @ BATCH]), np)

    slopes = f.slope(lambda e: loss(0.1 + e, 0), 1e-4), f.slope(lambda e: loss(0.1, e), 1e-5)
    return loss(0.1, 0), *slopes


def directions_for(model):
    rng = np.random.default_rng(1)
    return {name: rng.normal(size=model.weights[name].shape) for name in model.trainable}


@pytest.mark.parametrize("kind", ["network", "function", "action"])
def test_torch(kind):
    torch, model = peer("torch"), model_of(kind)
    module, directions = api.as_torch(model), directions_for(model)
    assert isinstance(module, torch.nn.Module) and len(list(module.parameters())) == len(directions)
    angle = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    links = torch.linalg.matrix_exp(angle * torch.tensor(GENERATORS)) @ torch.tensor(BATCH)
    (loss := loss_of(module(links), torch)).backward()
    along = sum(np.vdot(module.weights[name].grad.numpy(), own) for name, own in directions.items())
    assert (loss.item(), angle.grad.item(), along) == pytest.approx(
        expected(model, directions), rel=1e-6
    )
    before = model(BATCH[0])
    torch.optim.Adam(module.parameters(), lr=1e-3).step()
    assert np.array_equal(module(BATCH[0]).detach(), model(BATCH[0]))
    assert not np.array_equal(before, model(BATCH[0]))
    single = module(links.to(torch.complex64))
    assert single.dtype == (torch.complex64 if kind == "network" else torch.float32)


@pytest.mark.parametrize("kind", ["network", "function", "action"])
def test_jax(kind):
    jax, model = peer("jax"), model_of(kind)
    function, directions = api.as_jax(model), directions_for(model)

    def loss(angle, weights):
        links = jax.scipy.linalg.expm(angle * GENERATORS) @ BATCH
        batched = function(links, weights), jax.vmap(function, (0, None))(links, weights)
        return loss_of(sum(batched) / 2, jax.numpy)

    weights = {name: model.weights[name].copy() for name in directions}
    rough = jax.grad(loss)(0.1, weights)
    jax.config.update("jax_enable_x64", True)
    try:
        value, (turn, gradients) = jax.jit(jax.value_and_grad(loss, (0, 1)))(0.1, weights)
        found = (
            float(value),
            float(turn),
            sum(np.vdot(gradients[k], own) for k, own in directions.items()),
        )
    finally:
        jax.config.update("jax_enable_x64", False)
    assert found == pytest.approx(expected(model, directions), rel=1e-6)
    assert float(rough) == pytest.approx(found[1], rel=1e-2)
    with pytest.raises(InputError, match="there are no weights 'other'"):
        function(BATCH, {"other": 1.0})
    with pytest.raises(InputError, match="the links have shape"):
        function(BATCH[..., :2, :2])


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(InputError, match=r"the extra \[torch\]"):
        api.as_torch(model_of("function"))
