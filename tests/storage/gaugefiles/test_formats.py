"""Files are built here from the formats' definitions, without the package's writers."""

import gzip
import io
import lzma
import re
import struct
import subprocess
import sys
import tracemalloc
import zlib
from xml.etree import ElementTree

import formulas as f
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slhmc_cli.errors import InputError
from slhmc_cli.storage.gaugefiles import formats
from slhmc_cli.storage.gaugefiles.formats import read_gauge, read_with_origin, write_gauge

SIZE = (4, 2, 6, 4)


def typical_field(colors):
    """Smooth, but in a random gauge, as Monte Carlo leaves it."""
    return f.gauge_transform(
        f.random_field(SIZE, colors), f.random_field(SIZE, colors, 1, 4)[..., 0, :, :]
    )


FIELD = typical_field(3)


def payload(links, dtype=">c16", rows=None):
    sites = [links[x, y, z, t, :, :rows] for t, z, y, x in np.ndindex(links.shape[3::-1])]
    return np.array(sites).astype(dtype).tobytes()


def plaquette(links):
    return 1 - f.gauge_action(links, 1) / (6 * np.prod(links.shape[:4]))


def rotated_sums(words):
    sums = [0, 0]
    for index, word in enumerate(map(int, words)):
        for k, shift in enumerate([index % 29, index % 31]):
            sums[k] ^= (word << shift | word >> (32 - shift)) & 0xFFFFFFFF
    return sums


def lime(**records):
    return b"".join(
        struct.pack(">IHHQ128s", 0x456789AB, 1, 0, len(data), name.replace("_", "-").encode())
        + data
        + bytes(-len(data) % 8)
        for name, data in records.items()
    )


def ildg(links=FIELD, precision=64, rows=3, size=SIZE):
    """Whatever the links are, it is labelled SU(3)."""
    data = payload(links, f">c{precision // 4}", rows)
    sites = np.frombuffer(data, np.uint8).reshape(np.prod(SIZE), -1)
    extents = "".join(f"<l{axis}> {n} </l{axis}>" for axis, n in zip("xyzt", size, strict=True))
    xml = f"<field>su3gauge</field><rows>{rows}</rows><precision>{precision}</precision>"
    xml = f"<ildgFormat>{xml}{extents}</ildgFormat>\0"
    sums = "<suma>{:x}</suma><sumb>{:x}</sumb>\0".format(*rotated_sums(map(zlib.crc32, sites)))
    return lime(ildg_format=xml.encode(), ildg_binary_data=data, scidac_checksum=sums.encode())


def nersc(dtype=">c16", rows=3, links=FIELD, extra="", **keys):
    data = payload(links, dtype, rows)
    header = {f"DIMENSION_{k}": n for k, n in enumerate(SIZE, 1)}
    header |= {
        "DATATYPE": "4D_SU3_GAUGE" + "_3x3" * (rows == 3),
        "PLAQUETTE": f"{plaquette(FIELD):.7f}",
    }
    header |= {
        "CHECKSUM": f"{sum(map(int, np.frombuffer(data, dtype[0] + 'u4'))) % 2**32:x}"
    } | keys
    lines = "".join(f"{key} = {value}\n" for key, value in header.items() if value is not None)
    return f"BEGIN_HEADER\n{lines}{extra}END_HEADER\n".encode() + data


def milc(order="<", shuffled=False):
    sites = np.frombuffer(payload(FIELD, order + "c8"), np.uint8).reshape(np.prod(SIZE), -1)
    listed = np.random.default_rng(0).permutation(len(sites)) if shuffled else np.arange(len(sites))
    data, header = (
        sites[listed].tobytes(),
        struct.pack(order + "5i64si", 20103, *SIZE, b"today", shuffled),
    )
    header += listed.astype(order + "i4").tobytes() * shuffled
    return (
        header + struct.pack(order + "2I", *rotated_sums(np.frombuffer(data, order + "u4"))) + data
    )


def openqcd(order="<", trace=None, field=FIELD):
    links = []
    for t, *space in np.ndindex(SIZE[3], *SIZE[:3]):
        for mu in (3, 0, 1, 2) if (t + sum(space)) % 2 else ():
            site = np.array([*space, t])
            links += [field[(*site, mu)], field[(*(site - np.eye(4, dtype=int)[mu]), mu)]]
    header = struct.pack(order + "4id", SIZE[3], *SIZE[:3], trace or 3 * plaquette(FIELD))
    return header + np.array(links).astype(order + "c16").tobytes()


def hirep(links=FIELD, quaternions=False, stated=None):
    sites = [links[x, y, z, t, [3, 0, 1, 2]] for t, x, y, z in np.ndindex(SIZE[3], *SIZE[:3])]
    data = np.array(sites).astype(">c16")
    if quaternions:
        a, b = data[..., 0, 0], data[..., 1, 0]
        data = np.stack([a.real, b.imag, b.real, a.imag], axis=-1).astype(">f8")
    header = struct.pack(">5id", links.shape[-1], SIZE[3], *SIZE[:3], stated or plaquette(links))
    return header + data.tobytes()


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def with_last(factor, mu=3, links=FIELD):
    changed = links.copy()
    np.moveaxis(changed[..., mu, :, :], mu, 0)[-1] *= factor
    return changed


TEXT = "".join(f"{number:.16E}\n" for number in np.frombuffer(payload(FIELD), ">f8"))
SOUND = {
    "ildg": ildg(),
    "ildg 32": ildg(precision=32),
    "ildg two rows": ildg(rows=2),
    "bare": lime(ildg_binary_data=payload(FIELD)),
    "bare 32": lime(ildg_binary_data=payload(FIELD, ">c8")),
    "scidac 32": lime(
        scidac_private_file_xml=b"<dims>4 2 6 4 </dims>\0", scidac_binary_data=payload(FIELD, ">c8")
    ),
    "nersc": nersc(FLOATING_POINT="IEEE64BIG"),
    "nersc little": nersc("<c16", 2, FLOATING_POINT="ieee64little"),
    "nersc 32 unsaid": nersc(
        ">c8", 2, extra="INFO = a\nINFO = b\nSEQUENCE_NUMBER =\nDIMENSION_1 = 4\n"
    ),
    "nersc 32 bare little": nersc("<c8", FLOATING_POINT="IEEE32"),
    "nersc no checks": nersc(CHECKSUM=None, PLAQUETTE=None, DATATYPE=None),
    "milc 32": milc(),
    "milc 32 big, with a site list": milc(">", True),
    "openqcd": openqcd(),
    "openqcd big": openqcd(">"),
    "hirep": hirep(),
    "npy": npy(FIELD),
    "npy 32 big": npy(FIELD.astype(">c8")),
    "npy from julia": npy(np.asfortranarray(FIELD)),
    "text": TEXT.encode(),
    "text from windows": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "text from fortran": TEXT.replace("E", "D").encode(),
}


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


@pytest.mark.parametrize("suffix", ["ildg", "nersc", "txt", "npy"])
@pytest.mark.parametrize("colors", [2, 3, 6])
def test_written_files_round_trip_exactly(tmp_path, colors, suffix):
    links = typical_field(colors)
    write_gauge(tmp_path / f"field.{suffix}", links)
    assert (read_gauge(tmp_path / f"field.{suffix}") == links).all()
    if suffix == "npy":
        assert (np.load(tmp_path / "field.npy") == links).all()
    elif suffix != "txt":
        assert payload(links) in (tmp_path / f"field.{suffix}").read_bytes()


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


def records_of(data):
    while data:
        _, _, flags, length, kind = struct.unpack_from(">IHHQ128s", data)
        yield kind.rstrip(b"\0").decode(), flags, data[144 : 144 + length]
        data = data[144 + length + -length % 8 :]


@given(
    st.text(max_size=12) | st.sampled_from(["a\nEND_HEADER\n", "END_HEADER", "</run>&", "%41=b"])
)
def test_any_name_of_a_run_stays_text_in_the_headers(tmp_path_factory, name):
    folder, links = tmp_path_factory.getbasetemp(), FIELD[:2, :, :2, :2]
    for suffix in ("nersc", "ildg"):
        write_gauge(folder / f"named.{suffix}", links, origin={"run": name, "trajectory": "7"})
        found, origin = read_with_origin(folder / f"named.{suffix}", None, None, pytest.fail)
        assert (found == links).all() and origin["trajectory"] == "7"
        assert not name.isprintable() or origin["run"].strip() == name.strip()
    lines = (folder / "named.nersc").read_bytes().partition(b"END_HEADER")[0].splitlines()
    assert all(line.count(b"=") == 1 and line.isascii() for line in lines[1:])
    assert lines[-1].startswith(b"FLOATING_POINT")
    records = {kind: data for kind, _, data in records_of((folder / "named.ildg").read_bytes())}
    assert ElementTree.fromstring(records["scidac-record-xml"]).findtext("slhmc/trajectory") == "7"
    assert re.fullmatch(rb"lfn://[!-~]+", records["ildg-data-lfn"])


def test_written_ildg_has_its_records_in_the_order_that_qio_reads(tmp_path):
    write_gauge(tmp_path / "field.ildg", FIELD)
    kinds = [kind for kind, _, _ in records_of((tmp_path / "field.ildg").read_bytes())]
    assert kinds[-4:] == ["ildg-format", "ildg-data-lfn", "ildg-binary-data", "scidac-checksum"]


def test_written_ildg_has_its_format_and_checksum(tmp_path):
    write_gauge(tmp_path / "field.ildg", FIELD)
    data = (tmp_path / "field.ildg").read_bytes()
    assert (
        b"<field>su3gauge</field><precision>64</precision><lx>4</lx><ly>2</ly><lz>6</lz><lt>4</lt>"
        in data
    )
    assert ildg().rpartition(b"<suma>")[2].partition(b"\0")[0] in data


def test_our_nersc_header_has_every_number_that_grid_parses(tmp_path):
    write_gauge(tmp_path / "field.nersc", FIELD)
    lines = (tmp_path / "field.nersc").read_bytes().partition(b"\nEND_HEADER")[0].decode()
    header = dict(line.split(" = ") for line in lines.splitlines()[1:])
    whole = [*(f"DIMENSION_{axis}" for axis in range(1, 5)), "SEQUENCE_NUMBER"]
    assert [int(header[key]) for key in whole] == [*FIELD.shape[:4], 0]
    assert float(header["PLAQUETTE"]) == pytest.approx(plaquette(FIELD), abs=1e-14)
    assert {"LINK_TRACE", "CHECKSUM"} < header.keys()


def test_latqcdtools_reads_our_nersc(tmp_path):
    links = f.random_field((4, 4, 4, 2), 3)
    write_gauge(tmp_path / "field.nersc", links, origin={"run": "a = b", "trajectory": "7"})
    # In a process of its own, since importing it changes NumPy's handling of errors.
    script = (
        "from latqcdtools.interfaces.confReader import NERSCReader\n"
        "print(NERSCReader(Ns=4, Nt=2, nproc=1).readConf('field.nersc').getPlaquette())"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    assert float(output.split()[-1]) == pytest.approx(plaquette(links), abs=1e-12)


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
