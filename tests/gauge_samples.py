"""Files are built here from the formats' definitions, without the package's writers."""

import gzip
import io
import lzma
import struct
import zlib

import formulas as f
import numpy as np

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


def flipped(data, position=-3000):
    damaged = bytearray(data)
    damaged[position] ^= 1
    return bytes(damaged)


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
