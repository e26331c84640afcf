"""The L-CNN and CASK against their formulas, and what their plans cost."""

import formulas as f
import numpy as np
import pytest

from slhmc_cli import nn
from slhmc_cli.api import Function, Network
from slhmc_cli.backend.compiler import native
from slhmc_cli.backend.layout.lattice import Lattice
from slhmc_cli.nn import lcnn, smearing
from slhmc_cli.nn.plan import Plan
from slhmc_cli.nn.tracing import Traced
from slhmc_cli.spec.parts import LAYERS

SIZE = 4, 2, 6, 4


def randomized(model, seed=0):
    rng = np.random.default_rng(seed)
    for array in model.weights.values():
        array[...] = rng.normal(size=array.shape) * np.prod(array.shape[1:]) ** -0.5
    return model


@pytest.mark.parametrize(
    ("channels", "shape"),
    [
        ([4, 4], {}),
        ([3, 5, 2], {"shifts": "forward"}),
        ([2], {"kernel": 3}),
        ([7, 1], {"kernel": 1}),
    ],
)
@pytest.mark.parametrize("colors", [2, 3, 4])
def test_the_lcnn_is_its_formula(colors, channels, shape):
    network = randomized(Network(SIZE, colors, [{"type": "lcnn", "channels": channels} | shape]))
    names = [f"layer1.block{k}" for k in range(1, len(channels) + 1)]
    assert list(network.weights) == [*names, "layer1.exp"]
    links, (*blocks, exponents) = f.random_field(SIZE, colors), network.weights.values()
    expected = f.lcnn(links, blocks, exponents, **shape)
    assert np.abs(expected - links).max() > 0.1
    assert np.abs(network(links) - expected).max() < 1e-12


@pytest.mark.parametrize("colors", [2, 3])
def test_the_lcnn_as_an_action_is_its_formula(colors):
    shape = {"kernel": 2, "shifts": "both"}
    action = randomized(
        Function(SIZE, colors, lambda u, w: lcnn.action(u, w, channels=[3], **shape))
    )
    links, w = f.random_field(SIZE, colors), action.weights
    traces = f.trace(f.lcnn_features(links, [w["block1"]])) / colors
    x = np.concatenate([traces.real, traces.imag], axis=-1)
    hidden = x @ w["hidden"].T + w["hidden_bias"]
    expected = np.concatenate([x, hidden / (1 + np.exp(-hidden))], axis=-1) @ w["readout"]
    assert action(links) == pytest.approx(expected, abs=1e-12)


def test_the_lcnn_starts_as_the_identity_with_a_stout_layer_within_reach():
    network, links = (
        Network(SIZE, 3, [{"type": "lcnn", "channels": [5, 4]}]),
        f.random_field(SIZE, 3),
    )
    assert np.array_equal(network(links), Network(SIZE, 3, [])(links))
    network.weights["layer1.exp"] = 0.6 * np.eye(4)
    stout = f.stout(links, ["plaquette"], [0.1])
    assert np.linalg.norm(network(links) - stout) < 0.3 * np.linalg.norm(links - stout)
    other = Network(SIZE, 3, [{"type": "lcnn", "channels": [5, 4]}], seed=2)
    assert not np.allclose(other.weights["layer1.block1"], network.weights["layer1.block1"])


@pytest.mark.parametrize("reach", [1, 2, 3])
@pytest.mark.parametrize("colors", [2, 3])
def test_cask_is_its_formula(colors, reach):
    weights = {"query": 0.1, "key": -0.07, "value": 0.05, "out": 0.03}
    links = f.random_field(SIZE, colors)
    network = Network(SIZE, colors, [{"type": "cask", "reach": reach, "weights": weights}])
    assert np.abs(network(links) - f.cask(links, reach, **weights)).max() < 1e-12
    untrained, empty = (Network(SIZE, colors, layers) for layers in ([{"type": "cask"}], []))
    assert untrained(links) == pytest.approx(empty(links), abs=1e-14)


@pytest.mark.parametrize("formula", [smearing.hyp, smearing.hex])
def test_tuned_staples_have_further_derivatives(formula):
    function = Function(
        (2, 4, 2, 4), 3, lambda u, w: formula(u, w("alpha", 3, start=[0.5, 0.3, 0.2]))
    )
    assert all(result.error < 1e-8 for result in function.check())


def lcnn_of(channels, **shape):
    shape = {"kernel": 2, "shifts": "both"} | shape
    return lambda links, weights: lcnn.layer(links, weights, channels=channels, **shape)


def test_another_width_or_depth_compiles_nothing(monkeypatch):
    def use(channels):
        links = f.random_field(SIZE, 2)
        Function(SIZE, 2, lcnn_of(channels)).pullback(links, links)

    use([4, 4])
    monkeypatch.setattr(native, "_compile_times", loaded := [])
    use([9, 3, 6])
    assert loaded == []


@pytest.mark.parametrize(
    "layer",
    [
        {"type": "lcnn", "channels": (4, 4), "kernel": 2, "shifts": "both"},
        {"type": "lcnn", "channels": (8, 8, 8), "kernel": 2, "shifts": "both"},
        {"type": "lcnn", "channels": (12, 24), "kernel": 3, "shifts": "forward"},
        {"type": "cask", "reach": 1},
        {"type": "cask", "reach": 3},
    ],
)
def test_the_estimate_of_memory_is_near_the_plan(layer):
    (own,) = Network(SIZE, 3, [layer])._plan.layers
    options = {key: value for key, value in layer.items() if key != "type"}
    estimate = LAYERS[layer["type"]].link_fields(**LAYERS[layer["type"]].options | options)
    assert 0.6 * estimate < own.bound.traced.schedule().link_fields <= estimate


def test_deep_networks_reuse_their_working_memory():
    shallow, deep = (Traced(lcnn_of([8] * depth), 3, SIZE).schedule() for depth in (3, 9))
    assert deep.link_fields - shallow.link_fields == 6 * 8 / 4


def test_threads_change_no_bit():
    def function(links, weights):
        layer = lcnn_of([3, 2])(links, weights)
        return nn.tanh(nn.mean(nn.trace(nn.plaquettes(layer))) + nn.trace(nn.polyakov(layer, 1)))

    size, found = (8, 4, 6, 8), []
    traced = Traced(function, 2, size)
    weights = np.random.default_rng(0).normal(size=traced.weights.count) / 20
    for threads in (1, 2, 3):
        lattice = Lattice(size, 2, threads)
        plan, gradient = Plan(lattice, traced.schedule(summed=True)), lattice.new_links()
        totals = plan.forward([lattice.pack(f.random_field(size, 2))], weights)
        slopes = plan.backward([], [gradient], True, np.arange(6.0))
        assert np.mean(slopes != 0) > 0.99
        found.append(totals.tobytes() + slopes.tobytes() + gradient.tobytes())
    assert len(set(found)) == 1


def test_cask_treats_the_axes_alike_but_its_value_step_breaks_reflections():
    def swapped(u):
        return u.swapaxes(0, 3)[..., [3, 1, 2, 0], :, :]

    weights = {"query": 0.1, "key": -0.07, "value": 0.05, "out": 0.03}
    network, links = (
        Network(SIZE, 2, [{"type": "cask", "weights": weights}]),
        f.random_field(SIZE, 2),
    )
    assert network(swapped(links)) == pytest.approx(swapped(network(links)), abs=1e-13)
    for value, is_kept in [(0.05, False), (0.0, True)]:
        weights["value"] = value
        mirrored = f.reflect_x(f.cask(links, 2, **weights))
        assert np.allclose(f.cask(f.reflect_x(links), 2, **weights), mirrored) == is_kept
