import pytest
from hypothesis import given
from hypothesis import strategies as st

from slhmc_cli.errors import InputError
from slhmc_cli.network.paths import NAMED_PATHS, parse_path, staples_of

WORDS = ["x", "y", "z", "t", "-x", "-y", "-z", "-t"]


@pytest.mark.parametrize(
    ("name", "count"), [("plaquette", 6), ("rectangle", 18), ("chair", 72), ("parallelogram", 24)]
)
def test_staples_for_each_link(name, count):
    directions = [mu for mu, _ in staples_of(parse_path(NAMED_PATHS[name]))]
    assert [directions.count(mu) for mu in range(4)] == [count] * 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x x y -x", r"ends at \(x, y, z, t\) = \(1, 1, 0, 0\)"),
        ("x w -x", "'w' is not a step"),
        ("x y -y -x", "encloses nothing"),
        ("x -x " * 17, "limit is 32"),
    ],
)
def test_bad_paths_are_explained(text, message):
    with pytest.raises(InputError, match=message):
        parse_path(text)


def test_retraced_steps_and_spelling_do_not_matter():
    assert parse_path("Z +x, t -t Y −x -y -z") == parse_path("x y -x -y")


@given(st.text(max_size=40) | st.lists(st.sampled_from(WORDS), max_size=40).map(" ".join))
def test_any_text_gives_a_closed_path_or_a_message(text):
    try:
        path = parse_path(text)
    except InputError as error:
        assert str(error)
    else:
        assert all(path.count(mu) == path.count(mu + 4) for mu in range(4))


@given(
    st.lists(st.integers(0, 3), min_size=2, max_size=5).flatmap(
        lambda a: st.permutations(a + [s + 4 for s in a])
    )
)
def test_every_staple_leads_to_the_end_of_its_link(steps):
    try:
        path = parse_path(" ".join(WORDS[step] for step in steps))
    except InputError as error:
        assert "encloses nothing" in str(error)
        return
    for mu, staple in staples_of(path):
        assert [staple.count(nu) - staple.count(nu + 4) for nu in range(4)] == [
            nu == mu for nu in range(4)
        ]
