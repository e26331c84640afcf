"""A kernel's arguments are checked before any of its code runs."""

import sys

import numpy as np
import pytest

from slhmc_cli.backend import pointwise
from slhmc_cli.backend.layout.lattice import Lattice

LATTICE = Lattice([2, 2, 2, 4], 2)


def read_only(links):
    links.flags.writeable = False
    return links


@pytest.mark.parametrize(
    "arguments",
    [
        lambda links: (links.astype(np.float32), 2.0, 0),
        lambda links: (links.view(np.int64), 2.0, 0),
        lambda links: (links[::-1], 2.0, 0),
        lambda links: (links[0], 2.0, 0),
        lambda links: (read_only(links), 2.0, 0),
        lambda links: (links.tolist(), 2.0, 0),
        lambda links: (None, 2.0, 0),
        lambda links: (links, "2", 0),
        lambda links: (links, 2.0, 0.5),
        lambda links: (links, 2.0),
        lambda links: (links, 2.0, 0, 0),
    ],
)
def test_wrong_arguments_are_refused(arguments):
    out = LATTICE.new_links()
    with pytest.raises(TypeError):
        pointwise.scale(LATTICE, out, *arguments(LATTICE.unit_links()))
    assert not out.any()


def test_numpys_numbers_are_taken_and_no_reference_is_kept():
    out, links = LATTICE.new_links(), LATTICE.unit_links()
    before = sys.getrefcount(links)
    for factor, accumulate in [(2, False), (np.float32(0.5), np.int32(1)), (np.float64(1), True)]:
        pointwise.scale(LATTICE, out, links, factor, accumulate)
    assert pointwise.inner(LATTICE, out, links) == 3.5 * 2 * 4 * LATTICE.volume
    assert sys.getrefcount(links) == before
