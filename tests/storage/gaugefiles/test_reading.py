"""Reading intact, foreign and damaged gauge files."""

import gzip
import tracemalloc

import formulas as f
import numpy as np
import pytest
from gauge_samples import (
    FIELD,
    REFUSED,
    REMARKED,
    SIZE,
    SOUND,
    hirep,
    ildg,
    typical_field,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from slhmc_cli.errors import InputError
from slhmc_cli.storage.gaugefiles import formats
from slhmc_cli.storage.gaugefiles.formats import read_gauge


def read(folder, data, **hints):
    (folder / "field").write_bytes(data)
    return read_gauge(folder / "field", **hints)


@pytest.mark.parametrize("name", SOUND)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_every_variant_gives_the_field(tmp_path, name, pack):
    found = read(tmp_path, pack(SOUND[name]), remark=pytest.fail)
    np.testing.assert_allclose(found, FIELD, atol=3e-7 if "32" in name else 1e-14)


@pytest.mark.parametrize(("colors", "quaternions"), [(2, True), (2, False), (4, False)])
def test_hirep_of_other_groups(tmp_path, colors, quaternions):
    links = typical_field(colors)
    np.testing.assert_allclose(read(tmp_path, hirep(links, quaternions)), links, atol=1e-14)


@pytest.mark.parametrize("name", REMARKED)
def test_intact_files_with_other_conventions_are_read_with_a_remark(tmp_path, name):
    data, expected, message = REMARKED[name]
    for hints in ({}, {"size": SIZE, "colors": expected.shape[-1]}):
        with pytest.warns(UserWarning, match=message):
            np.testing.assert_allclose(read(tmp_path, data, **hints), expected, atol=1e-14)


@given(st.integers(0, 10**6), st.sampled_from([0, 0.01, 0.6, 1.5, 9]))
def test_no_sign_is_found_in_two_rows_that_have_none(tmp_path_factory, seed, roughness):
    links = f.random_field(SIZE, 3, seed, roughness)
    found = read(tmp_path_factory.getbasetemp(), ildg(links, rows=2), remark=pytest.fail)
    np.testing.assert_allclose(found, links, atol=1e-12)


@pytest.mark.parametrize("name", REFUSED)
def test_each_fault_is_named(tmp_path, name):
    data, hints, message = REFUSED[name]
    with pytest.raises(InputError, match=message):
        read(tmp_path, data, **hints)


@pytest.mark.parametrize(
    "name", ["ildg", "nersc", "milc 32", "openqcd", "hirep", "npy", "bare", "none"]
)
def test_a_gzip_bomb_is_refused_before_it_is_allocated(tmp_path, monkeypatch, name):
    if name == "bare":  # Nothing but the machine limits a file that does not state its size.
        monkeypatch.setattr(formats, "usable_memory", lambda: 100 << 20)
    data = gzip.compress(SOUND.get(name, b"")) + gzip.compress(bytes(1 << 20)) * 10_000
    (tmp_path / "bomb").write_bytes(data)
    tracemalloc.start()
    with pytest.raises(InputError, match="it is not an" if name == "none" else "unpacks to over"):
        read_gauge(tmp_path / "bomb")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 << 20


@settings(max_examples=400)
@given(
    st.sampled_from(sorted(SOUND)),
    st.lists(
        st.tuples(
            st.integers(-300, 500),
            st.binary(max_size=8) | st.sampled_from([b"9" * 30, b"-1", b"nan"]),
            st.booleans(),
        ),
        min_size=1,
        max_size=3,
    ),
    st.none() | st.integers(0, 600),
)
def test_damage_gives_a_message_or_a_field_of_the_group(tmp_path_factory, name, edits, cut):
    data = bytearray(SOUND[name])
    for position, new, replaces in edits:
        data[position : position + len(new) * replaces] = new
    try:
        links = read(tmp_path_factory.getbasetemp(), bytes(data[:cut]), remark=print)
    except InputError as error:
        assert "cannot read" in str(error)
    else:
        assert np.abs(np.linalg.det(links) - 1).max() < 1e-3
