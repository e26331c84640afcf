"""Every layer and loop against NumPy, the lattice's symmetries and finite differences."""

import formulas as f
import hadron_formulas as h
import numpy as np
import pytest

from slhmc_cli.api import Network
from slhmc_cli.network.projection import SingularProjection

SIZE = (4, 4, 4, 4)
LOOPS = {"bent": "x y z -x -y -z", "eight": "x y -x -y -x -y x y", "square": "x y -x -y"}
LOOPS |= {"tile": {"path": "x x t -x -x -t", "symmetrize": False}}
ISOTROPIC = {
    "plaquette": [{"weights": [0.1]}],
    "rectangle": [{"loops": ["rectangle"], "weights": [0.03]}],
    "chair": [{"loops": ["chair"], "weights": [0.01]}],
    "custom": [{"loops": ["bent", "eight"], "weights": [0.02, -0.01]}],
    "polyakov": [{"loops": ["polyakov_space", "polyakov_time"], "weights": [0.04, 0.04]}],
    "ape": [{"type": "ape", "weights": [0.6, 0.08]}],
    "hyp": [{"type": "hyp", "weights": [0.75, 0.6, 0.3]}],
    "nhyp": [{"type": "nhyp", "weights": [0.75, 0.6, 0.3]}],
    "fat7": [{"type": "fat7", "weights": [0.4, 0.07, 0.02, 0.003, -0.03]}],
    "hex": [{"type": "hex", "weights": [0.72, 0.6, 0.44]}],
    "flow": [
        {
            "type": "flow",
            "loops": ["plaquette", "rectangle"],
            "weights": [1, -0.1],
            "time": 0.1,
            "steps": 2,
        }
    ],
    "cask": [{"type": "cask", "weights": {"query": 0.1, "key": 0.05, "value": 0.0, "out": 0.03}}],
    "after nhyp": [
        {"type": "nhyp", "weights": [0.3, 0.2, 0.1]},
        {"loops": ["rectangle", "chair", "polyakov_space", "polyakov_time"], "weights": [0.01] * 4},
        {"type": "fat7", "weights": [1, 0.02, 0.01, 0, -0.03]},
        {"type": "hex", "weights": [0.3, 0.2, 0.1]},
    ],
    "projected after fat7": [
        {"type": "fat7", "weights": [1, 0.02, 0, 0, 0]},
        {"type": "hyp", "weights": [0.3, 0.2, 0.1]},
    ],
    "mixed": [
        {"type": "hex", "weights": [0.3, 0.2, 0.1]},
        {"type": "ape", "weights": [1, 0.1]},
        {"weights": [-0.03]},
    ],
}
DIRECTED = {
    "one polyakov": [{"loops": ["polyakov_y"], "weights": [0.05]}],
    "as written": [{"loops": ["tile"], "weights": [0.1]}],
    "lcnn": [{"type": "lcnn", "channels": [3, 2], "weights": {"exp": 0.3}}],
    "nhyp, lcnn and cask": [
        {"type": "nhyp", "weights": [0.3, 0.2, 0.1]},
        {"type": "lcnn", "channels": [2], "weights": {"exp": 0.3}},
        {
            "type": "cask",
            "reach": 1,
            "weights": {"query": 0.1, "key": 0.05, "value": 0.1, "out": 0.03},
        },
    ],
}
UNSHARED = {
    f"{name} by {sharing}": [layer | {"sharing": sharing} for layer in ISOTROPIC[name]]
    for name in ("polyakov", "ape", "hyp", "hex", "flow", "fat7")
    for sharing in ("direction", "link")
}


SPATIAL = {
    name: [layer | {"spatial": True} for layer in layers]
    for name, layers in {
        **{name: ISOTROPIC[name] for name in ("plaquette", "chair", "ape", "flow", "cask")},
        "hyp": [{"type": "hyp", "weights": [0.6, 0.3]}],
        "nhyp": [{"type": "nhyp", "weights": [0.6, 0.3]}],
        "hex": [{"type": "hex", "weights": [0.6, 0.3], "sharing": "direction"}],
        "fat7": [{"type": "fat7", "weights": [0.4, 0.1, 0.03, -0.02], "sharing": "link"}],
        "lines": [{"loops": ["polyakov_space", "square"], "weights": [0.04, 0.1]}],
        "lcnn": DIRECTED["lcnn"],
    }.items()
}


def swap_axes(links, a, b):
    order = [{a: b, b: a}.get(mu, mu) for mu in range(4)]
    return links.swapaxes(a, b)[..., order, :, :]


def assert_gradients_match(network, links):
    rng, colors = np.random.default_rng(5), links.shape[-1]
    cotangent = rng.normal(size=links.shape) + 1j * rng.normal(size=links.shape)
    gradients = network.pullback(links, cotangent)

    def probe(field):
        return np.vdot(cotangent, network(field)).real

    direction = f.random_algebra(links.shape[:5], colors, rng)
    expected = f.slope(lambda e: probe(f.expm(e * direction) @ links), 2e-5)
    scale = np.linalg.norm(gradients.links)
    assert np.vdot(gradients.links, direction @ links).real == pytest.approx(
        expected, abs=1e-8 * scale
    )
    for name, weights in network.weights.items():
        start, change = weights.copy(), rng.normal(size=weights.shape)

        def moved(e, weights=weights, start=start, change=change):
            weights[...] = start + e * change
            return probe(links)

        expected, weights[...] = f.slope(moved, 1e-5), start
        assert np.vdot(gradients.weights[name], change) == pytest.approx(
            expected, rel=1e-7, abs=1e-6
        )


@pytest.mark.parametrize("name", [*ISOTROPIC, *DIRECTED, *UNSHARED])
@pytest.mark.parametrize("colors", [2, 3, 4])
def test_symmetries_and_gradients(colors, name):
    network = Network(SIZE, colors, (ISOTROPIC | DIRECTED | UNSHARED)[name], LOOPS)
    if name in UNSHARED:
        for weights in network.weights.values():
            weights *= np.random.default_rng(1).uniform(0.8, 1.2, weights.shape)
    links = f.random_field(SIZE, colors)
    output = network(links)
    assert np.abs(output - links).max() > 0.01
    assert np.abs(f.dagger(output) @ output - np.eye(colors)).max() < 1e-13
    phase = np.abs(np.linalg.det(output) - 1).max()
    keeps_phase = colors > 2 and name.startswith(("nhyp", "fat7", "after nhyp"))
    assert phase > 1e-4 if keeps_phase else phase < 1e-13

    g = f.random_field(SIZE, colors, 7, 4.0)[..., 0, :, :]
    symmetries = [lambda u: f.gauge_transform(u, g)]
    if not name.endswith("by link"):
        symmetries.append(lambda u: np.roll(u, (1, 2, 3, 1), (0, 1, 2, 3)))
    if name in ISOTROPIC:
        symmetries += [
            f.reflect_x,
            lambda u: swap_axes(u, 0, 1),
            lambda u: swap_axes(f.reflect_x(u), 0, 3),
        ]
        symmetries.append(lambda u: swap_axes(u, 1, 2))
    for symmetry in symmetries:
        np.testing.assert_allclose(network(symmetry(links)), symmetry(output), atol=1e-12)
    assert_gradients_match(network, links)


def by_formula(links, layer):
    kind, loops, weights = (
        layer.get("type", "stout"),
        layer.get("loops", ["plaquette"]),
        layer["weights"],
    )
    if kind == "cask":
        return f.cask(links, 2, **weights)
    if kind == "stout":
        return f.stout(links, loops, weights)
    if kind == "flow":
        return f.flow(links, loops, weights, layer["time"], layer["steps"])
    if kind == "ape":
        return f.project(weights[0] * links + weights[1] * f.staples(links, "plaquette"))
    if kind == "fat7":
        return f.unitarize(f.path_sum(links, weights))
    return f.nested(links, weights, kind)


@pytest.mark.parametrize(
    "name", [name for name in ISOTROPIC if name != "custom"] + ["one polyakov"]
)
@pytest.mark.parametrize(
    ("size", "colors"), [((4, 6, 2, 8), 2), ((2, 2, 2, 2), 3), ((6, 2, 6, 2), 3)]
)
def test_output_matches_the_formula(size, colors, name):
    layers = (ISOTROPIC | DIRECTED)[name]
    expected = links = f.random_field(size, colors)
    for layer in layers:
        expected = by_formula(expected, layer)
    np.testing.assert_allclose(Network(size, colors, layers)(links), expected, atol=1e-12)


@pytest.mark.parametrize("case", ["zero weights", "large weights", "cold start"])
@pytest.mark.parametrize("colors", [2, 3, 4])
def test_gradients_at_the_extremes(colors, case):
    size, scale = (
        (4, 6, 2, 8),
        {"zero weights": 0.0, "large weights": 1.5, "cold start": 0.05}[case],
    )
    layer = {
        "loops": ["plaquette", "polyakov_space", "polyakov_time"],
        "weights": [scale, -scale, scale / 2],
    }
    links = f.random_field(size, colors, roughness=0 if case == "cold start" else 0.6)
    assert_gradients_match(Network(size, colors, [layer]), links)


@pytest.mark.parametrize("colors", [2, 3, 4])
def test_equivalent_layers_agree(colors):
    links = f.random_field(SIZE, colors)
    expected = Network(SIZE, colors, [{"weights": [0.1]}])(links)
    euler = {"type": "flow", "weights": [0.5], "time": 0.2, "steps": 1, "integrator": "euler"}
    for layer in [
        {"loops": ["square"], "weights": [0.1]},
        euler,
        {"weights": [0.1], "sharing": "link"},
    ]:
        np.testing.assert_allclose(
            Network(SIZE, colors, [layer], LOOPS)(links), expected, atol=1e-13
        )


@pytest.mark.parametrize("sharing", ["direction", "link"])
def test_unshared_weights_land_on_their_links(sharing):
    size = (4, 6, 2, 8)
    rho = np.random.default_rng(0).uniform(0, 0.1, (4,) if sharing == "direction" else (*size, 4))
    links, layer = f.random_field(size, 2), {"weights": [rho.ravel().tolist()], "sharing": sharing}
    expected = f.stout(links, ["plaquette"], [rho[..., None, None]])
    np.testing.assert_allclose(Network(size, 2, [layer])(links), expected, atol=1e-13)


@pytest.mark.parametrize("size", [(4, 6, 2, 8), (2, 2, 2, 4), (6, 6, 6, 2)])
@pytest.mark.parametrize("colors", [2, 3])
def test_a_shared_gradient_is_the_sum_over_directions(colors, size):
    """The shared one comes from the pullback by Euler's theorem, the others from the staples."""
    loops = ["plaquette", "rectangle", "eight", "tile", "polyakov_space", "polyakov_time"]
    layer = {"loops": loops, "weights": [0.1, 0.0, -0.01, 0.05, 0.03, 0.0]}
    links, cotangent = f.random_field(size, colors), f.random_field(size, colors, 1)
    shared, directed = (
        Network(size, colors, [layer | {"sharing": sharing}], LOOPS).pullback(links, cotangent)
        for sharing in ("shared", "direction")
    )
    np.testing.assert_allclose(
        shared.weights["layer1"].ravel(), directed.weights["layer1"].sum(axis=1), rtol=1e-10
    )
    np.testing.assert_allclose(shared.links, directed.links, atol=1e-12)


def test_a_frozen_layer_passes_gradients_but_takes_none():
    network = Network(SIZE, 2, [{"weights": [0.1]}, {"weights": [0.1], "frozen": True}])
    thawed = Network(SIZE, 2, [{"weights": [0.1]}] * 2)
    links, cotangent = f.random_field(SIZE, 2), f.random_field(SIZE, 2, 1)
    weights = network.pullback(links, cotangent).weights
    assert weights == {"layer1": thawed.pullback(links, cotangent).weights["layer1"]}


@pytest.mark.parametrize("colors", [2, 3])
def test_a_singular_projection_is_reported(colors):
    with pytest.raises(SingularProjection, match="1024 of its links"):
        Network(SIZE, colors, [{"type": "ape", "weights": [1.5, -0.25]}])(
            f.random_field(SIZE, colors, 0, 0)
        )


@pytest.mark.parametrize("colors", [3, 4, 5])
def test_projection_takes_the_principal_root_on_rough_fields(colors):
    links = f.random_field((2, 2, 2, 4), colors, roughness=4.0)
    layer = {"type": "ape", "weights": [0.5, 0.3]}
    np.testing.assert_allclose(
        Network((2, 2, 2, 4), colors, [layer])(links), by_formula(links, layer), atol=1e-10
    )


@pytest.mark.parametrize("name", ["plaquette", "flow", "cask", "lcnn", *UNSHARED])
def test_a_network_in_single_precision_differs_by_its_rounding(name):
    layers, links = (ISOTROPIC | DIRECTED | UNSHARED)[name], f.random_field(SIZE, 2)
    found = []
    for precision in ("single", "double"):
        network = Network(SIZE, 2, layers, precision=precision)
        gradients = network.pullback(links, f.random_field(SIZE, 2, 1))
        weights = np.concatenate([own.ravel() for own in gradients.weights.values()])
        found.append([network(links), gradients.links, weights])
    for single, double in zip(*found, strict=True):
        assert 0 < np.linalg.norm(single - double) < 1e-4 * np.linalg.norm(double)


@pytest.mark.parametrize("name", SPATIAL)
def test_a_spatial_layer_keeps_to_its_time_slice(name):
    network, links = Network(SIZE, 3, SPATIAL[name], LOOPS), f.random_field(SIZE, 3)
    output, other = network(links), f.random_field(SIZE, 3, seed=1)
    assert np.abs(output - links)[..., 3, :, :].max() < 1e-14 < 0.02 < np.abs(output - links).max()
    other[:, :, :, 1, :3] = links[:, :, :, 1, :3]
    assert np.abs(network(other) - output)[:, :, :, 1, :3].max() < 1e-11
    g = f.random_field(SIZE, 3, seed=2)[..., 0, :, :]
    assert np.abs(network(f.gauge_transform(links, g)) - f.gauge_transform(output, g)).max() < 1e-11
    assert_gradients_match(network, links)


def test_spatial_layers_match_their_formulas(monkeypatch):
    links = f.random_field(SIZE, 3)
    expected = {
        "plaquette": h.spatial_stout(links, 0.1),
        "chair": h.spatial_stout(links, 0.01, loop="chair"),
        "ape": f.project(0.6 * links + 0.08 * h.spatial_staples(links)),
    }
    # Without time among the directions to the side, HYP has two levels with 4 and 2 staples.
    sideways = f.sideways
    monkeypatch.setattr(f, "sideways", lambda *used: sideways(4, *used))
    expected["fat7"] = f.unitarize(f.path_sum(links, [0.4, 0.1, 0.03, 0, -0.02]))
    for kind in ("hyp", "nhyp", "hex"):
        expected[kind] = f.nested(links, [0.6, 0.3], kind)
    for name, matrices in expected.items():
        found = Network(SIZE, 3, SPATIAL[name])(links)
        assert np.abs(found - matrices)[..., :3, :, :].max() < 1e-12, name
