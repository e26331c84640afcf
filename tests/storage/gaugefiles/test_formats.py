"""Files are built here from the formats' definitions, without the package's writers."""

import struct
import subprocess
import sys
import zlib

import formulas as f
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slhmc_cli.errors import InputError
from slhmc_cli.storage.gaugefiles.formats import read_gauge, write_gauge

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


def openqcd(order="<", trace=None):
    links = []
    for t, *space in np.ndindex(SIZE[3], *SIZE[:3]):
        for mu in (3, 0, 1, 2) if (t + sum(space)) % 2 else ():
            site = np.array([*space, t])
            links += [FIELD[(*site, mu)], FIELD[(*(site - np.eye(4, dtype=int)[mu]), mu)]]
    header = struct.pack(order + "4id", SIZE[3], *SIZE[:3], trace or 3 * plaquette(FIELD))
    return header + np.array(links).astype(order + "c16").tobytes()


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
def test_every_variant_gives_the_field(tmp_path, name):
    np.testing.assert_allclose(
        read(tmp_path, SOUND[name]), FIELD, atol=3e-7 if "32" in name else 1e-14
    )


BROKEN = FIELD.copy()
BROKEN[3, 1, 2, 3, 0] *= 1.01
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
    "other": (b"\x89PNG" * 99, {}, "not an ILDG"),
} | {
    f"cut {name}": (SOUND[name][:-700], {}, "truncated")
    for name in ("ildg", "nersc", "milc 32", "openqcd")
}
REFUSED["cut text"] = ("".join(TEXT.splitlines(True)[:-5]).encode(), {}, "truncated")


@pytest.mark.parametrize("name", REFUSED)
def test_each_fault_is_named(tmp_path, name):
    data, hints, message = REFUSED[name]
    with pytest.raises(InputError, match=message):
        read(tmp_path, data, **hints)


@pytest.mark.parametrize("suffix", ["ildg", "nersc", "txt"])
@pytest.mark.parametrize("colors", [2, 3, 6])
def test_written_files_round_trip_exactly(tmp_path, colors, suffix):
    links = typical_field(colors)
    write_gauge(tmp_path / f"field.{suffix}", links)
    assert (read_gauge(tmp_path / f"field.{suffix}") == links).all()
    assert suffix == "txt" or payload(links) in (tmp_path / f"field.{suffix}").read_bytes()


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
    write_gauge(tmp_path / "field.nersc", links)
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
        links = read(tmp_path_factory.getbasetemp(), bytes(data[:cut]))
    except InputError as error:
        assert "cannot read" in str(error)
    else:
        assert np.abs(np.linalg.det(links) - 1).max() < 1e-3
