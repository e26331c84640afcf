"""Networks of all operations: against NumPy, under gauge transformations, and differentiated."""

import formulas as f
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_networks import STEPS, with_nn, with_numpy

from slhmc_cli import nn
from slhmc_cli.api import Function, Network

SIZE = 4, 2, 2, 6
networks = st.lists(
    st.tuples(st.sampled_from(list(STEPS)), st.integers(0, 3)), min_size=1, max_size=6
)


def assert_all_is_right(steps, part, colors, seed):
    rng, links = np.random.default_rng(seed), f.random_field(SIZE, colors, seed)
    function = Function(SIZE, colors, with_nn(steps, part), seed=seed)
    weights = {name: array.copy() for name, array in function.weights.items()}
    output = function(links)
    size = np.abs(output).max()
    assert output == pytest.approx(with_numpy(steps, part, links, weights), abs=1e-12 * size)

    g = f.random_field(SIZE, colors, seed + 1, 4.0)[..., :1, :, :]
    turned = {
        "u": lambda: f.gauge_transform(output, g[..., 0, :, :]),
        "s": lambda: g @ output @ f.dagger(g),
        "x": lambda: output,
    }
    assert function(f.gauge_transform(links, g[..., 0, :, :])) == pytest.approx(
        turned[part](), abs=1e-11 * size
    )

    first, second = (
        (
            f.random_algebra(links.shape[:5], colors, rng),
            {k: rng.normal(size=(3, 3)) for k in weights},
        )
        for _ in range(2)
    )
    cotangent = rng.normal(size=output.shape) + 1j * rng.normal(size=output.shape) * (part != "x")

    def moved(way, e):
        return f.expm(e * way[0]) @ links, {k: weights[k] + e * way[1][k] for k in weights}

    def assert_slope(gradients, way, function_of_step):
        found = np.vdot(gradients.links, way[0] @ links).real
        found += sum(np.vdot(gradients.weights[k], way[1][k]) for k in weights)
        scale = np.linalg.norm(gradients.links) + abs(found)
        assert found == pytest.approx(f.slope(function_of_step, 5e-5), abs=1e-7 * scale)

    def by_numpy(e):
        return with_numpy(steps, part, *moved(first, e))

    def forward_slope(e):
        field, function.weights = moved(second, e)
        return np.vdot(cotangent, function.pushforward(field, first[0] @ field, first[1])).real

    change = function.pushforward(links, first[0] @ links, first[1])
    assert change == pytest.approx(f.slope(by_numpy, 5e-5), abs=1e-7 * np.abs(change).max())
    assert_slope(
        function.pullback(links, cotangent), first, lambda e: np.vdot(cotangent, by_numpy(e)).real
    )
    assert_slope(
        function.curvature(links, cotangent, first[0] @ links, first[1]), second, forward_slope
    )


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("colors", [2, 3])
def test_each_operation(colors, name):
    assert_all_is_right([("mix", 0), (name, 1)], "s", colors, 1)


@pytest.mark.parametrize(("colors", "examples"), [(2, 40), (3, 25), (4, 10), (5, 3)])
def test_random_networks(colors, examples):
    @settings(max_examples=examples)
    @given(networks, st.sampled_from("usx"), st.integers(0, 99))
    def test(steps, part, seed):
        assert_all_is_right(steps, part, colors, seed)

    test()


@given(networks, st.sampled_from([2, 3]), st.sampled_from(["turn", "project", "staple"]))
def test_a_layer_whose_gradient_replaces_its_seed_is_the_same_function(steps, colors, ending):
    def layer(links, weights):
        sums = with_nn(steps, "u")(links, weights)
        if ending == "project":
            return nn.project(links + sums / 20)
        turned = nn.exp(nn.ta(sums @ links.dagger)) @ links
        ways = [nn.path(turned, [(3 - mu, 1), (mu, 1), (3 - mu, -1)]) for mu in range(4)]
        return turned if ending == "turn" else nn.stack(ways)

    links, function = f.random_field(SIZE, colors), Function(SIZE, colors, layer)
    seed = f.random_algebra(links.shape[:5], colors, np.random.default_rng(0)) @ function(links)
    expected = function.pullback(links, seed)
    for frozen in (False, True):
        network = Network(SIZE, colors, [{"type": layer, "frozen": frozen}])
        network.weights = {f"layer1.{name}": own for name, own in function.weights.items()}
        found = network.pullback(links, seed)
        assert np.abs(found.links - expected.links).max() < 1e-12 * np.abs(expected.links).max()
        assert len(found.weights) == len(steps) * (not frozen)
        for name, own in found.weights.items():
            assert own == pytest.approx(
                expected.weights[name.removeprefix("layer1.")], rel=1e-9, abs=1e-11
            )


@pytest.mark.parametrize("colors", [2, 3])
def test_single_precision_differs_by_its_rounding(colors):
    size, steps = (4, 4, 4, 4), [(name, k % 4) for k, name in enumerate(STEPS)]
    links, found = f.random_field(size, colors), []
    for precision in ("single", "double"):
        function = Function(size, colors, with_nn(steps, "u"), precision)
        gradients = function.pullback(links, links)
        curvature = function.curvature(links, links, gradients.links).links
        found.append([function(links), gradients.links, curvature, gradients.weights["w1"]])
    for single, double in zip(*found, strict=True):
        assert 1e-9 < np.linalg.norm(single - double) / np.linalg.norm(double) < 1e-4


def test_the_force_of_a_divergence_has_a_gradient_too():
    """A flow's loss holds a second derivative, so its training needs a third."""

    def function(links, weights):
        def smeared_plaquettes(u):
            turned = nn.exp(weights("rho", start=0.1) * nn.ta(nn.staples(u) @ u.dagger)) @ u
            return nn.trace(nn.plaquettes(nn.project(turned + u / 2)))

        force = nn.ta(nn.gradient(smeared_plaquettes, links) @ links.dagger)
        return nn.inner_product(force, force)

    for colors in (2, 3):
        results = Function(SIZE, colors, function).check()
        assert len(results) == 4 and all(result.error < 1e-7 for result in results), results
