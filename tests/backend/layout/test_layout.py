import numpy as np
import pytest
from formulas import random_field
from hypothesis import given
from hypothesis import strategies as st

from slhmc_cli.backend.layout.lanes import Layout
from slhmc_cli.backend.layout.lattice import Lattice
from slhmc_cli.errors import InputError

sizes = st.tuples(*[st.sampled_from([2, 4, 6, 8, 10])] * 4)


@given(sizes, st.sampled_from([4, 8]))
def test_every_lane_finds_its_neighbours(size, lanes):
    layout = Layout(size, lanes)
    assert sorted(layout.points.ravel()) == list(range(np.prod(size)))
    x = np.stack(np.unravel_index(layout.points, size), axis=-1)
    assert (x.sum(axis=-1) % 2 == np.arange(layout.sites)[:, None] % 2).all()
    for direction, step in enumerate(np.vstack([np.eye(4, dtype=int), -np.eye(4, dtype=int)])):
        site, mask = np.divmod(layout.neighbours[:, direction, None], lanes)
        assert (x[site, np.arange(lanes) ^ mask] == (x + step) % size).all()


@pytest.mark.parametrize("colors", [2, 3])
def test_packing_round_trips(colors):
    links, lattice = random_field((4, 6, 2, 8), colors), Lattice((4, 6, 2, 8), colors)
    np.testing.assert_allclose(lattice.unpack(lattice.pack(links)), links, atol=1e-14)


def test_odd_lattices_are_refused():
    with pytest.raises(InputError, match="even"):
        Lattice((4, 4, 3, 4), 2)
