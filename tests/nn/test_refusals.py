"""What is not covariant is refused at the line that writes it, with the reason and a way out."""

import traceback

import formulas as f
import numpy as np
import pytest

from slhmc_cli import nn
from slhmc_cli.api import Function, Network
from slhmc_cli.errors import InputError

SIZE = 2, 2, 2, 4
NOT_COVARIANT = {
    "the first ends at n + x and the second starts at n": lambda u, w: u @ u,
    "add a matrix from n to n + x and a matrix from n to n + y": lambda u, w: u.sum(),
    "add a site matrix at n and a site matrix at n - 2t": lambda u, w: (
        nn.polyakov(u, 0) + nn.shift(nn.polyakov(u, 0), 3, -2)
    ),
    "cannot mix a matrix from n to n + x and": lambda u, w: nn.mix(w("a", 2, 4), u),
    "nn.trace needs a closed loop": lambda u, w: nn.trace(nn.staples(u)),
    "nn.ta needs a closed loop": lambda u, w: nn.ta(u),
    "nn.exp needs a closed loop": lambda u, w: nn.exp(u),
    "nn.tanh takes invariant numbers": lambda u, w: nn.tanh(nn.plaquettes(u)),
    "nn.mean takes invariant numbers": lambda u, w: nn.mean(nn.plaquettes(u)),
    "entry by entry": lambda u, w: u * u,
    "cannot add a number to a matrix": lambda u, w: 1 - nn.plaquettes(u),
    "Multiply the number by a matrix": lambda u, w: nn.dense(nn.plaquettes(u), w, "a", 2),
    "A fixed matrix": lambda u, w: np.eye(2) @ u,
    "carries site matrices at n": lambda u, w: nn.transport(u, u[0]),
    "the one for x must run from n to n + x": lambda u, w: nn.staples(u.dagger),
    "inner product of": lambda u, w: nn.inner_product(u, u[::-1]),
    "cannot add a matrix from n to n + x and a site": lambda u, w: nn.derivative(
        lambda a: a, u, u @ u.dagger
    ),
}
MISTAKES = {
    "shapes (6,) and (4,) do not fit": lambda u, w: nn.plaquettes(u) @ u,
    "shapes are (2, 5) and (6,)": lambda u, w: nn.mix(w("a", 2, 5), nn.plaquettes(u)),
    "have the shape (2,), not (3,)": lambda u, w: w("a", 2).sum() + w("a", 3),
    "cannot name weights": lambda u, w: w("a.b"),
    "must fit their shape (3,)": lambda u, w: w("a", 3, start=[1, 2]),
    "must be 0 or more, not -1": lambda u, w: w("a", pace=-1),
    "must be 0 or more, not 'x'": lambda u, w: w("a", pace="x"),
    "must be real and finite": lambda u, w: 1j * u,
    "has no values": lambda u, w: u if nn.trace(nn.plaquettes(u)[0]) else -u,
    "all of matrices or all of numbers": lambda u, w: nn.stack([u[0], w("a")]),
    "a direction is 0, 1, 2 or 3": lambda u, w: nn.shift(u, 4),
    "the path is open": lambda u, w: nn.staples(u, "x y -x"),
    "must return a field, not NoneType": lambda u, w: None,
    "matrices that start at n": lambda u, w: u.dagger,
}


@pytest.mark.parametrize("words", NOT_COVARIANT)
def test_what_is_not_covariant(words):
    with pytest.raises(nn.NotCovariant) as caught:
        Function(SIZE, 2, NOT_COVARIANT[words])
    assert words in str(caught.value)
    assert "<lambda>" in [frame.name for frame in traceback.extract_tb(caught.tb)]


@pytest.mark.parametrize("words", MISTAKES)
def test_other_mistakes(words):
    with pytest.raises(InputError) as caught:
        Function(SIZE, 2, MISTAKES[words])
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("layer", "words"),
    [
        (lambda u: u + nn.staples(u), "must give links in SU"),
        (lambda u: nn.exp(nn.staples(u) @ u.dagger) @ u, "must give links in SU"),
        (lambda u: nn.unitarize(u + nn.staples(u)), "must give links in SU"),
        (lambda u: u @ u.dagger, "must run from n to n . x"),
        (lambda u: nn.plaquettes(u), "one for each direction"),
    ],
)
def test_a_layer_must_stay_in_the_group(layer, words):
    with pytest.raises(InputError, match=words):
        Network(SIZE, 3, [layer])


@pytest.mark.parametrize(
    ("function", "names"),
    [
        (lambda u, **options: u, []),
        (lambda u, factor=2: factor * u, []),
        (lambda u, *, factor=2: factor * u, []),
        (lambda u, weights=None: weights("a") * u, ["a"]),
        (lambda u, w, factor=2: w("a") * u * factor, ["a"]),
    ],
)
def test_which_functions_get_weights(function, names):
    assert list(Function(SIZE, 2, function).weights) == names


def test_results_that_need_no_work():
    links = f.random_field(SIZE, 2)
    network, empty = Network(SIZE, 2, [lambda u: u]), Network(SIZE, 2, [])
    assert np.array_equal(network(links), empty(links))
    other = f.random_field(SIZE, 2, 1)
    assert np.array_equal(network.pullback(links, other).links, empty.pullback(links, other).links)
    constant = Function(SIZE, 2, lambda u, w: w("a", 2, start=[1.5, -2]) * 3)
    assert (constant(links) == [4.5, -6]).all()
    gradients = constant.pullback(links, np.ones((*SIZE, 2)))
    assert not gradients.links.any() and (gradients.weights["a"] == 3 * 32).all()


@pytest.mark.parametrize(("precision", "rounding"), [("double", 3e-16), ("single", 2e-7)])
def test_functions_of_numbers_over_their_whole_range(precision, rounding):
    size, top = (4, 4, 4, 4), 700 if precision == "double" else 85
    x = np.float32(np.sinh(np.linspace(-1, 1, 256) * np.arcsinh(top))).astype(float).reshape(size)

    def function(u):
        own = nn.mask(u, lambda *at: x[at])
        return nn.stack(
            [nn.exp(own), nn.sin(own), nn.cos(own), nn.tanh(own), nn.relu(own), nn.exp(own * 9)]
        )

    found = np.moveaxis(Function(size, 2, function, precision)(f.random_field(size, 2)), -1, 0)
    assert found[0] == pytest.approx(np.exp(x), rel=3 * rounding, abs=0)
    assert found[1:5] == pytest.approx(
        np.array([np.sin(x), np.cos(x), np.tanh(x), x.clip(0)]), abs=3 * rounding, rel=0
    )
    assert (found[5].min(), found[5].max()) == (0, np.inf)
