"""Reading intact, foreign and damaged gauge files."""

import gzip
import lzma
import struct
import tracemalloc

import formulas as f
import numpy as np
import pytest
from gauge_samples import (
    FIELD,
    SIZE,
    SOUND,
    TEXT,
    hirep,
    ildg,
    lime,
    milc,
    nersc,
    npy,
    openqcd,
    payload,
    plaquette,
    typical_field,
    with_last,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from slhmc_cli.errors import InputError
from slhmc_cli.storage.gaugefiles import formats
from slhmc_cli.storage.gaugefiles.formats import read_gauge


def read(folder, data, **hints):
    (folder / "field").write_bytes(data)
    return read_gauge(folder / "field", **hints)


def flipped(data, position=-3000):
    damaged = bytearray(data)
    damaged[position] ^= 1
    return bytes(damaged)


@pytest.mark.parametrize("name", SOUND)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_every_variant_gives_the_field(tmp_path, name, pack):
    found = read(tmp_path, pack(SOUND[name]), remark=pytest.fail)
    np.testing.assert_allclose(found, FIELD, atol=3e-7 if "32" in name else 1e-14)


@pytest.mark.parametrize(("colors", "quaternions"), [(2, True), (2, False), (4, False)])
def test_hirep_of_other_groups(tmp_path, colors, quaternions):
    links = typical_field(colors)
    np.testing.assert_allclose(read(tmp_path, hirep(links, quaternions)), links, atol=1e-14)


SIGNED, SU2 = with_last(-1), typical_field(2)
MISLABELLED = {"links": SU2, "PLAQUETTE": f"{plaquette(SU2):.9f}"}
REMARKED = {
    "ildg": (ildg(SIGNED), FIELD, "last t links carry the quarks' antiperiodic sign"),
    "two rows": (ildg(SIGNED, rows=2), FIELD, "antiperiodic"),
    "nersc": (
        nersc(links=SIGNED, LINK_TRACE=f.trace(SIGNED).real.mean() / 3),
        FIELD,
        "antiperiodic",
    ),
    "nersc two rows": (nersc(rows=2, links=SIGNED), FIELD, "antiperiodic"),
    "bare": (lime(ildg_binary_data=payload(SIGNED)), FIELD, "antiperiodic"),
    "openqcd": (openqcd(field=SIGNED), FIELD, "antiperiodic"),
    "hirep": (hirep(SIGNED), FIELD, "antiperiodic"),
    "in x too": (npy(with_last(-1, 0, SIGNED)), FIELD, "antiperiodic"),
    "ildg label": (ildg(SU2), SU2, r"labelled SU\(3\), but its links are in SU\(2\)"),
    "nersc label": (nersc(**MISLABELLED), SU2, "labelled"),
    "nersc label of two rows": (nersc(rows=2, **MISLABELLED), SU2, "labelled"),
}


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


BROKEN = FIELD.copy()
BROKEN[3, 1, 2, 3, 0] *= 1.01
FIXED = FIELD.copy()
FIXED[:, :, :, 0, :3] = np.eye(3)
REFUSED = {
    "ildg bit": (flipped(ildg()), {}, "checksum"),
    "nersc bit": (flipped(nersc()), {}, "checksum"),
    "milc bit": (flipped(milc()), {}, "checksum"),
    "nersc plaquette": (nersc(PLAQUETTE="0.12345"), {}, "header has PLAQUETTE"),
    "nersc trace": (nersc(LINK_TRACE="0.12345"), {}, "header has LINK_TRACE"),
    "openqcd plaquette": (openqcd(trace=1.0), {}, "header has the plaquette"),
    "conflicting keys": (nersc(extra="DIMENSION_2 = 8\n"), {}, "DIMENSION_2 more than once"),
    "off the group": (ildg(BROKEN), {}, r"1 of its links are far from SU\(3\)"),
    "huge": (ildg(size=(1000,) * 4), {}, "size does not match"),
    "absurd": (nersc(DIMENSION_1=2**40), {}, "extents are limited"),
    "other size": (ildg(), {"size": (4, 4, 4, 4)}, "size 4x2x6x4, but"),
    "other colors": (milc(), {"colors": 2}, "colors 3, but"),
    "same volume": (SOUND["bare"], {"size": (4, 6, 2, 4)}, "size 4x2x6x4, but"),
    "cold and bare": (
        lime(ildg_binary_data=payload(f.random_field(SIZE, 3, 0, 0))),
        {},
        "give --size",
    ),
    "decimal comma": (TEXT.replace(".", ",").encode(), {}, "line 1 is not a number"),
    "empty": (b"", {}, "empty"),
    "hirep plaquette": (hirep(stated=0.1), {}, "header has the plaquette"),
    "old milc": (
        struct.pack("<5i", 0xE7DA, *SIZE) + bytes(999),
        {},
        "old MILC format.*does not read",
    ),
    "old milc big": (struct.pack(">5i", 0xD12A, *SIZE) + bytes(999), {}, "old MILC format"),
    "milc text": (b'20103\n"today"\n4 2 6 4\n', {}, "MILC's text format"),
    "open": (openqcd(field=with_last(0)), {}, "open boundaries"),
    "open hirep": (hirep(with_last(0)), {}, "open boundaries"),
    "fixed": (openqcd(field=FIXED), {}, "Schrödinger-functional"),
    "one sign": (ildg(FIELD * (np.arange(4) == 1).choose([1, -1])[:, None, None]), {}, "staggered"),
    "xz": (lzma.compress(ildg()), {}, "xz's compression; slhmc does not read"),
    "cut gzip": (gzip.compress(ildg())[:-99], {}, "truncated"),
    "gzip bit": (flipped(gzip.compress(ildg())), {}, "gzip stream is damaged"),
    "label and run": (ildg(SU2), {"colors": 3}, "colors 2, but"),
    "propagator": (
        lime(
            scidac_private_record_xml=b"<datatype>USQCD_F3_DiracFermion</datatype>",
            scidac_binary_data=bytes(96),
        ),
        {},
        "not an SU.N. gauge field",
    ),
    "npy order": (npy(np.moveaxis(FIELD, 4, 0)[:, :, :, :, :2]), {}, r"not a complex one \[x, y"),
    "npy of objects": (npy(np.array([None] * 99)), {}, "cannot read"),
    "npy off the group": (npy(BROKEN), {}, "far from"),
    "other": (b"\x89PNG" * 99, {}, "not an ILDG"),
} | {
    f"cut {name}": (SOUND[name][:-700], {}, "truncated")
    for name in ("ildg", "nersc", "milc 32", "openqcd", "hirep", "npy")
}
REFUSED["cut text"] = ("".join(TEXT.splitlines(True)[:-5]).encode(), {}, "truncated")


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
