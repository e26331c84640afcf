import formulas as f
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from slhmc_cli.backend.kernels.subgroups import CLASS_BITS
from slhmc_cli.backend.layout.coloring import link_classes
from slhmc_cli.backend.layout.tiling import half_shifts


def parallel_links(path, mu):
    """Where the links along μ of a staple start."""
    place = np.zeros(4, int)
    for step in path:
        start = place.copy()
        place[abs(step) - 1] += np.sign(step)
        if abs(step) == mu + 1:
            yield np.minimum(start, place)


@given(
    st.tuples(
        *[st.sampled_from([4, 6, 8, 10, 14, 22])] * 2, *[st.sampled_from([4, 6])] * 2
    ).flatmap(st.permutations),
    st.booleans(),
)
def test_no_link_is_in_a_staple_of_another_of_its_class(size, rectangles):
    classes = link_classes(tuple(size), np.indices(size), rectangles)
    assert classes.max() < 2**CLASS_BITS
    assert sum(len(np.unique(own)) for own in classes) == len(np.unique(classes))
    for mu, own in enumerate(classes):
        for name in ["plaquette", "rectangle"][: 1 + rectangles]:
            for path in f.staple_paths(name, mu + 1):
                for offset in parallel_links(path, mu):
                    assert (np.roll(own, offset, range(4)) != own).all()


def test_no_lane_is_wasted_once_every_extent_is_six():
    size = (6, 8, 10, 12)
    classes = link_classes(size, np.indices(size), True)
    for shift in half_shifts(size):
        assert (np.roll(classes, shift, range(1, 5)) == classes).all()


def test_a_class_depends_on_the_point_alone_and_not_on_which_others_are_asked_for():
    size = (4, 10, 6, 8)
    coordinates = np.indices(size)
    part = link_classes(size, coordinates[:, :1, 4:6, :2, :2], True)
    assert (part == link_classes(size, coordinates, True)[:, :1, 4:6, :2, :2]).all()
