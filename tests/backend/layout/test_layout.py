import math

import numpy as np
import pytest
from formulas import random_field
from hypothesis import given
from hypothesis import strategies as st

from slhmc_cli.backend.layout.lanes import STEPS, Layout, number_in
from slhmc_cli.backend.layout.lattice import Lattice
from slhmc_cli.backend.layout.tiling import Tiling
from slhmc_cli.backend.pointwise import algebra_dot
from slhmc_cli.errors import InputError

sizes = st.tuples(*[st.sampled_from([2, 4, 6, 8, 10])] * 4)


@given(sizes, st.sampled_from([4, 8]), st.booleans(), st.data())
def test_every_lane_finds_its_neighbours_on_any_rank(size, lanes, wide, data):
    count = data.draw(st.sampled_from([n for n in Tiling(size, lanes).splits if n <= 8]))
    layouts = [Layout(size, lanes, count, rank) for rank in range(count)]
    x = np.array([layout.own_coordinates() for layout in layouts])
    assert sorted(number_in(size, x).ravel()) == list(range(np.prod(size)))
    assert (x.sum(axis=-1) % 2 == np.arange(x.shape[1])[:, None] % 2).all()
    if wide := wide and layouts[0].has_wide_sites:
        x, lanes = np.concatenate(np.split(x, 2, axis=1), axis=2), 2 * lanes
    around = layouts[-1].surroundings(2, wide)
    x = np.concatenate([x[-1], x[around.owners, around.sites]])
    assert (around.owners != count - 1).all()
    for direction, step in enumerate(STEPS):
        site, mask = np.divmod(around.neighbours[:, direction, None], lanes)
        assert (x[site, np.arange(lanes) ^ mask] == (x[: len(site)] + step) % size).all()


@given(sizes, st.sampled_from([4, 8]), st.data())
def test_a_tile_has_the_same_sites_in_the_same_order_for_any_split(size, lanes, data):
    def tiles(count):
        found = {}
        for layout in (Layout(size, lanes, count, rank) for rank in range(count)):
            points = layout.own_coordinates()
            found |= {
                n: points[2 * pairs].tolist() for n, pairs in zip(*layout.tiles(), strict=True)
            }
        return found

    assert tiles(data.draw(st.sampled_from(Tiling(size, lanes).splits))) == tiles(1)


@pytest.mark.parametrize("lanes", [4, 8])
def test_the_cuts_go_where_they_send_least(lanes):
    def grid(size, ranks):
        tiling = Tiling(size, lanes)
        return (np.array(tiling.box) // tiling.block_for(ranks)).tolist()

    assert grid((8, 8, 8, 64), 4) == [1, 1, 1, 4]
    assert min(grid((48, 48, 48, 96), 4096)) > 1
    assert {96, 384, 4096} <= set(Tiling((48, 48, 48, 96), lanes).splits)
    with pytest.raises(
        InputError, match=r"--split 5 does not divide the 4x6x4x4 .* 2, 3, 4, 6, 12$"
    ):
        grid((4, 6, 4, 4), 5)


@pytest.mark.parametrize("extent", [4, 16])
def test_sums_of_few_tiles_and_of_many_are_accurate_and_keep_nan(extent):
    lattice, rng = Lattice((extent,) * 4, 2), np.random.default_rng(0)
    left, right = lattice.new_algebra(), lattice.new_algebra()
    right[:] = 1.0
    for scale in (1e-200, 1.0, 2.0**33, 1e200):
        left[:] = (
            scale * rng.normal(size=left.shape) * np.exp(5 * rng.normal(size=(len(left), 1, 1, 1)))
        )
        exact, size = math.fsum(left.ravel()), np.abs(left).sum()
        assert algebra_dot(lattice, left, right) == pytest.approx(exact, rel=0, abs=2e-16 * size)
    for bad in (np.nan, np.inf):
        left[3, 1, 2, 0] = bad
        assert not math.isfinite(algebra_dot(lattice, left, right))


@pytest.mark.parametrize("colors", [2, 3])
def test_packing_round_trips(colors):
    links, lattice = random_field((4, 6, 2, 8), colors), Lattice((4, 6, 2, 8), colors)
    np.testing.assert_allclose(lattice.unpack(lattice.pack(links)), links, atol=1e-14)


def test_odd_lattices_are_refused():
    with pytest.raises(InputError, match="even"):
        Lattice((4, 4, 3, 4), 2)
