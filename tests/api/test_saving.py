"""Networks and functions are pickled, saved and loaded, and bad files of weights are named."""

import copy
import pickle
from pathlib import Path

import formulas as f
import numpy as np
import pytest

from slhmc_cli.api import Function, Network
from slhmc_cli.errors import InputError
from slhmc_cli.nn import lcnn

SIZE = 4, 2, 2, 4
LINKS = f.random_field(SIZE, 2)
LAYERS = [
    {"type": "lcnn", "channels": [2, 3]},
    {"loops": ["bent"], "sharing": "direction"},
    {"type": "cask"},
]


def trained(model):
    for array in model.weights.values():
        array += np.random.default_rng(0).normal(size=array.shape) / 50
    return model


def own_layer(links, weights):
    return lcnn.layer(links, weights, channels=[2], kernel=1, shifts="both")


def test_a_network_comes_back_as_it_was():
    network = trained(Network(SIZE, 2, LAYERS, {"bent": "x y z -x -y -z"}))
    network.save("net.npz")
    for other in (
        pickle.loads(pickle.dumps(network)),
        copy.deepcopy(network),
        Network.load("net.npz"),
    ):
        assert np.array_equal(other(LINKS), network(LINKS))
        other.weights["layer1.exp"] = 0
        assert not np.array_equal(other(LINKS), network(LINKS))
    assert int(np.load("net.npz")["format"]) == 1
    larger = Network.load("net.npz", size=(8, 2, 2, 4))
    assert larger(np.concatenate([LINKS] * 2))[:4] == pytest.approx(network(LINKS), abs=1e-13)
    first = Network(SIZE, 2, [LAYERS[0] | {"weights": "net.npz"}])
    Path("net.npz").unlink()
    assert np.array_equal(
        copy.deepcopy(first).weights["layer1.block2"], network.weights["layer1.block2"]
    )


def test_no_file_runs_code_by_itself():
    network, function = (
        trained(Network(SIZE, 2, [own_layer])),
        trained(Function(SIZE, 2, own_layer)),
    )
    network.save("net.npz")
    with pytest.raises(InputError, match="layers of your own"):
        Network.load("net.npz")
    assert np.array_equal(Network.load("net.npz", layers=[own_layer])(LINKS), network(LINKS))
    function.save("function.npz")
    (other := Function(SIZE, 2, own_layer)).load_weights("function.npz")
    assert np.array_equal(other(LINKS), function(LINKS))
    assert np.array_equal(copy.deepcopy(function)(LINKS), function(LINKS))
    with pytest.raises(InputError, match="does not describe a network"):
        Network.load("function.npz")


def test_plain_arrays_load_as_they_are():
    block, layer = (
        np.random.default_rng(0).normal(size=(2, 13, 61)) / 30,
        {"type": "lcnn", "channels": 2},
    )
    layer |= {"shifts": "forward", "weights": "start.npz"}
    np.savez_compressed("start.npz", block1=np.asfortranarray(block), exp=np.ones((4, 2), int))
    expected = f.lcnn(LINKS, [block], np.ones((4, 2)), shifts="forward")
    assert Network(SIZE, 2, [layer])(LINKS) == pytest.approx(expected, abs=1e-12)
    np.savez("start.npz", block1=np.float32(block))
    with pytest.warns(UserWarning, match="lacks exp"):
        assert Network(SIZE, 2, [layer])(LINKS) == pytest.approx(LINKS)


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"block1": np.zeros((2, 13, 61))}, r"block1 must have the shape \(2, 13, 109\)"),
        ({"block_1": 0.0}, "no array 'block_1', only block1, exp"),
        ({"exp": np.nan}, "real, finite"),
        ({"exp": 1j}, "real, finite"),
        ({"exp": np.array([{}])}, "not a readable .npz file"),
        ({"exp": 0.0, "format": 2}, "newer slhmc"),
        ({"layer2.exp": 0.0, "layer3.exp": 0.0}, "no arrays for layer1"),
        (b"PK", "not a readable .npz file"),
        (None, "cannot read"),
    ],
)
def test_bad_files_of_weights(members, words):
    if isinstance(members, dict):
        np.savez("start.npz", **members)
    elif members:
        Path("start.npz").write_bytes(members)
    with pytest.raises(InputError, match=words):
        Network(SIZE, 2, [{"type": "lcnn", "channels": [2], "weights": "start.npz"}])
