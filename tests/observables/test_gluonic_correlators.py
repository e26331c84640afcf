"""The loops of the static potential and the glueball operators, against NumPy."""

from itertools import permutations, product

import formulas as f
import hadron_formulas as h
import numpy as np
import pytest
from setups import measured

SMEARING = {"layers": [{"weights": [0.12]}], "levels": [1, 3]}


def images(vector, ways):
    """Under rotations and reflections. Steps are ±1 to ±3."""
    for axes, signs in product(permutations(range(3)), product((1, -1), repeat=3)):
        image = np.zeros(3, int)
        image[list(axes)] = np.multiply(vector, signs)
        turned = [
            [np.sign(s) * signs[abs(s) - 1] * (axes[abs(s) - 1] + 1) for s in w] for w in ways
        ]
        yield image, turned


@pytest.mark.parametrize("colors", [2, 3])
def test_the_loops_of_the_potential(colors):
    links = f.random_field((4, 4, 4, 4), colors, roughness=0.3)
    keys = {
        "distance": 3,
        "time": 3,
        "directions": [[1, 0, 0], [0, 1, 1], [1, 1, 1], [2, 1, 0], [2, 1, 1]],
    }
    found = measured(links, {"potential": keys | SMEARING}, mass=1)
    ways = {
        (1, 0, 0): [(1,)],
        (2, 0, 0): [(1, 1)],
        (1, 1, 0): [(1, 2), (2, 1)],
        (2, 2, 0): [a + b for a, b in product([(1, 2), (2, 1)], repeat=2)],
        (1, 1, 1): list(permutations((1, 2, 3))),
        (2, 1, 0): [(1, 2, 1)],
        (2, 1, 1): [(1, 2, 3, 1), (1, 3, 2, 1)],
    }
    names = {name.rsplit("_", 3)[0] for name in found if name.startswith("pot") and "_t" in name}
    assert names == {"potential_{}x{}x{}".format(*vector) for vector in ways}
    smeared = {level: h.spatial_stout(links, 0.12, level) for level in (1, 3)}
    for (vector, own), (i, j, time) in product(ways.items(), [(1, 1, 1), (1, 3, 3), (3, 3, 2)]):
        distinct = {tuple(image): turned for image, turned in images(vector, own)}
        ends = {(i, j), (j, i)}
        loops = [
            h.wilson_loops(links, smeared[a], smeared[b], *o, time)
            for o in distinct.items()
            for a, b in ends
        ]
        name = "potential_{}x{}x{}".format(*vector) + f"_{i}_{j}_t{time}"
        assert found[name] == pytest.approx(np.mean(loops), abs=1e-12), name


def glueballs(links, loops=("plaquette", "rectangle", "chair", "parallelogram")):
    found = measured(links, {"glueball": {"loops": list(loops)} | SMEARING}, mass=1)
    return {k[9:]: np.array(v) for k, v in found.items() if k[:4] == "glue" and isinstance(v, list)}


@pytest.mark.parametrize("colors", [2, 3])
def test_glueball_operators_are_their_loops(colors):
    links = f.random_field((4, 4, 4, 4), colors)
    found, smeared = glueballs(links), h.spatial_stout(links, 0.12, 3)

    def slices(way):
        return f.trace(f.line(smeared, way)).real.mean(axis=(0, 1, 2)) / colors

    shapes = {"plaquette": (1, 2, -1, -2), "rectangle": (1, 1, 2, -1, -1, -2)}
    shapes |= {"chair": (1, 2, 3, -2, -1, -3), "parallelogram": (1, 2, 3, -1, -2, -3)}
    for name, way in shapes.items():
        mean = np.mean([slices(turned) for _, (turned,) in images((0, 0, 0), [way])], axis=0)
        assert found[f"scalar_{name}_3"] == pytest.approx(mean, abs=1e-13)
    x, y, z = (slices((m, n, -m, -n)) for m, n in [(2, 3), (3, 1), (1, 2)])
    assert found["tensor1_plaquette_3"] == pytest.approx((x - y) / 2**0.5, abs=1e-13)
    assert found["tensor2_plaquette_3"] == pytest.approx((x + y - 2 * z) / 6**0.5, abs=1e-13)
    assert "tensor1_parallelogram_3" not in found


def test_the_tensor_turns_as_a_doublet_and_has_positive_parity():
    links = f.random_field((4, 4, 4, 2), 2)
    found, mirrored = glueballs(links), glueballs(f.reflect_x(links))
    turned = glueballs(links.transpose(1, 2, 0, 3, 4, 5, 6)[..., [1, 2, 0, 3], :, :])
    for name, values in found.items():
        assert mirrored[name] == pytest.approx(values, abs=1e-13)
    for loop in ("plaquette", "rectangle", "chair"):
        before, after = (
            o[f"tensor1_{loop}_1"] + 1j * o[f"tensor2_{loop}_1"] for o in (found, turned)
        )
        assert np.abs(before).min() > 1e-5
        assert after == pytest.approx(before * np.exp(-2j * np.pi / 3), abs=1e-13)


def test_there_is_no_tensor_where_space_is_no_cube():
    assert list(glueballs(f.random_field((4, 2, 2, 4), 2), ["plaquette"])) == [
        "scalar_plaquette_1",
        "scalar_plaquette_3",
    ]
