"""The API does what it is told, or says that it does not."""

import copy
import warnings
from pathlib import Path

import formulas as f
import numpy as np
import pytest
from setups import document

from slhmc_cli.api import Actions, Network
from slhmc_cli.errors import InputError

SIZE = (4, 2, 2, 4)
LOOPS = ["plaquette", "polyakov_time"]
LINKS = f.random_field(SIZE, 2)


@pytest.mark.parametrize(
    "statement",
    [
        "net.weights['layer1'] = new",
        "net.weights['layer1'] = new.ravel().tolist()",
        "net.weights['layer1'][:] = new",
        "net.weights['layer1'] += new",
        "net.weights.update(layer1=new)",
        "net.weights |= {'layer1': new}",
        "net.weights = {'layer1': new}",
    ],
)
def test_every_way_of_giving_weights_changes_the_network(statement):
    network = Network(SIZE, 2, [{"loops": LOOPS}])
    assert network(LINKS) == pytest.approx(LINKS)
    saved = copy.deepcopy(network.weights)
    exec(statement, {"net": network, "new": np.array([[0.1], [0.02]])})
    assert network(LINKS) == pytest.approx(f.stout(LINKS, LOOPS, [0.1, 0.02]))
    network.weights = saved
    assert network(LINKS) == pytest.approx(LINKS)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("weights.update(layer1=[1, 1], layer2=[0.1])", "no weights 'layer2', only layer1"),
        ("weights['layer1'] = [0.1, 0.2, 0.3]", r"shape \(2, 1\), not \(3,\)"),
        ("weights['layer1'] = [0.1j, 0]", "real and finite"),
        ("weights['layer1'] = float('nan')", "real and finite"),
        ("del weights['layer1']", "neither added nor removed"),
    ],
)
def test_weights_that_do_not_fit_change_nothing(statement, message):
    network = Network(SIZE, 2, [{"loops": LOOPS}])
    with pytest.raises(InputError, match=message):
        exec(statement, {"weights": network.weights})
    assert not network.weights["layer1"].any()


@pytest.mark.parametrize("draws", [False, True])
def test_an_action_warns_until_it_has_pseudofermions(draws):
    actions = Actions(document())
    with pytest.warns(UserWarning, match="pseudofermions are still zero") as caught:
        assert actions.target(LINKS) == pytest.approx(f.gauge_action(LINKS, 2.3))
        actions.effective.gradients(LINKS)
    assert [warning.filename for warning in caught] == [__file__] * 2
    with warnings.catch_warnings(action="error"):
        if draws:
            actions.draw_pseudofermions(LINKS, 0)
        else:
            actions.set_pseudofermions(np.ones((*SIZE, 2)))
        before, actions.effective.weights["scale"] = actions.effective(LINKS), 0.0
        assert before - 10 > actions.effective(LINKS) == pytest.approx(f.gauge_action(LINKS, 2.3))


def test_a_dictionary_may_start_from_trained_weights(finished):
    started = Actions(document(f"effective.start_from='{finished}'")).effective.weights
    trained = Actions(Path(finished)).effective.weights
    assert started["layer1"].any() and (started["layer1"] == trained["layer1"]).all()
