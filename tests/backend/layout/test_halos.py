"""Every kernel, split and whole, to the last bit. The programs are in `on_ranks.py`."""

import pytest
from setups import on_ranks, splits

pytestmark = splits


# The second lattice of a case runs on two threads a rank.
@pytest.mark.parametrize(
    ("ranks", "colors", "sizes"),
    [(2, 2, ["6,4,6,4", "4,4,4,8"]), (3, 2, ["4,4,6,4"]), (4, 3, ["4,6,4,8"])],
)
def test_every_layer_loop_update_and_measurement(ranks, colors, sizes):
    on_ranks(ranks, "every_part", colors, *sizes)


def test_a_stencil_with_long_hops_and_a_fifth_dimension_gets_its_halo():
    on_ranks(4, "new_stencil")


def test_a_solver_iteration_sends_two_halos_makes_two_sums_and_runs_no_python():
    on_ranks(2, "solver_traffic")


def test_ranks_stay_awake_for_long_messages():
    on_ranks(2, "long_messages")


@pytest.mark.parametrize(
    ("ranks", "colors", "size"), [(2, 3, "4,4,4,4"), (3, 2, "4,12,4,8"), (4, 2, "8,4,8,8")]
)
def test_functions_give_the_same_bits_on_any_ranks_and_threads(ranks, colors, size):
    on_ranks(ranks, "functions", colors, size)
