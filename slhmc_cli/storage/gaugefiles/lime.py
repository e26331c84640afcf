"""ILDG and SciDAC files: records in a LIME container."""

import html
import re
import struct
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import quote

import numpy as np

from ...decoding import printable
from ...errors import InputError
from ...ranks import Ranks
from ..parallel import SharedFile
from .checksums import rotating_checksums, verify_checksum
from .payload import Shape
from .reading import Origin, Reading
from .spread import Slab

_MAGIC = b"\x45\x67\x89\xab"
# Magic, version, flags, length and type. The data that follows is padded to eight bytes.
_HEADER = struct.Struct(">4sHHQ128s")
_MESSAGE_BEGIN, _MESSAGE_END = 0x8000, 0x4000
_LONGEST_XML = 1 << 20


def _records(data: memoryview) -> Iterator[tuple[str, memoryview]]:
    position = 0
    while position < len(data):
        if position + _HEADER.size > len(data):
            raise InputError("it is truncated in the header of a LIME record")
        magic, _, _, length, raw_type = _HEADER.unpack_from(data, position)
        if magic != _MAGIC:
            raise InputError(f"it is damaged: there is no LIME record at byte {position:,}")
        kind = raw_type.partition(b"\0")[0].decode("ascii", "replace")
        position += _HEADER.size
        if length > len(data) - position:
            raise InputError(
                f"it is truncated: record {kind!r} claims {length:,} bytes, and "
                f"{len(data) - position:,} remain"
            )
        yield kind, data[position : position + length]
        position += length + -length % 8


def _element(record: memoryview | None, name: str) -> str | None:
    # Not an XML parser: real records end in NUL, and some are not well formed.
    xml = bytes((record or b"")[:_LONGEST_XML]).decode("latin-1")
    match = re.search(rf"<{name}>([^<]{{0,200}})</{name}>", xml)
    return match[1].strip() if match else None


def _numbers(text: str | None, name: str, count: int = 1, base: int = 10) -> Any:
    if text is None:
        return None
    try:
        numbers = tuple(int(word, base) for word in text.split())
    except ValueError:
        numbers = ()
    if len(numbers) != count:
        raise InputError(f"its header is damaged: {name} is {text!r}")
    return numbers if count > 1 else numbers[0]


def _stated_shape(records: dict[str, memoryview]) -> Shape:
    ildg, scidac = records.get("ildg-format"), records.get("scidac-private-record-xml")
    extents = [_element(ildg, f"l{axis}") for axis in "xyzt"]
    field = _element(ildg, "field")
    group = re.fullmatch(r"su(\d{1,3})gauge", (field or "").lower())
    if field and not group:
        raise InputError(f"it holds a {field!r} field, not an SU(N) gauge field")
    precision = _numbers(_element(ildg, "precision"), "precision")
    if precision not in (None, 32, 64):
        raise InputError(f"its header is damaged: precision is {precision}")
    from_ildg = Shape(
        _numbers(" ".join(filter(None, extents)) or None, "the size", 4),
        int(group[1]) if group else None,
        _numbers(_element(ildg, "rows"), "rows"),
        precision,
    )
    from_scidac = Shape(
        _numbers(_element(records.get("scidac-private-file-xml"), "dims"), "dims", 4),
        precision={"F": 32, "D": 64}.get(_element(scidac, "precision") or ""),
    )
    return from_ildg.merged_with(from_scidac, "its SciDAC header has")


def _site_checksums(data: Any, site_bytes: int, ranks: Ranks) -> tuple[int, int]:
    starts = range(0, len(data), site_bytes)
    sums = (zlib.crc32(data[start : start + site_bytes]) for start in starts)
    return rotating_checksums(np.fromiter(sums, np.uint32), ranks)


def recognizes(start: bytes) -> bool:
    return start.startswith(_MAGIC)


def stated_size(start: bytes) -> tuple[int, ...] | None:
    records: dict[str, memoryview] = {}
    with suppress(InputError):  # The start ends within a record.
        for kind, content in _records(memoryview(start)):
            records.setdefault(kind, content)
    return _stated_shape(records).size


def _refuse_other_contents(records: dict[str, memoryview]) -> None:
    if "scidac-sitelist" in records:
        raise InputError(
            "it is one part of a SciDAC field in several files; slhmc reads single files"
        )
    datatype = _element(records.get("scidac-private-record-xml"), "datatype") or ""
    if re.search("Fermion|Propagator|ColorVector", datatype):
        raise InputError(f"it holds a {datatype!r} field, not an SU(N) gauge field")


def _stated_origin(record: memoryview | None) -> Origin:
    xml = bytes((record or b"")[:_LONGEST_XML]).decode(errors="replace")
    entries = xml.partition("<slhmc>")[2].partition("</slhmc>")[0]
    return {k: html.unescape(v) for k, v in re.findall(r"<([a-z_]{1,40})>([^<]*)</", entries)}


def read(data: memoryview, reading: Reading) -> Slab:
    records: dict[str, memoryview] = {}
    for kind, content in _records(data):
        if kind not in ("ildg-binary-data", "scidac-binary-data"):
            records.setdefault(kind, content)
        elif records.setdefault("binary", content) is not content:
            _refuse_other_contents(records)
            raise InputError("it holds several binary records; only one gauge field a file is read")
    if "binary" not in records:
        raise InputError("it is truncated, or no gauge file: there is no binary data record")
    _refuse_other_contents(records)
    stated, payload = _stated_shape(records), records["binary"]
    encoding = reading.encoding(payload, stated)
    reading.origin = _stated_origin(records.get("scidac-record-xml"))
    if checksum := records.get("scidac-checksum"):
        sums = [
            _numbers(_element(checksum, name) or "", name, base=16) for name in ("suma", "sumb")
        ]
        own = reading.own_part(payload, encoding)
        verify_checksum(_site_checksums(own, encoding.site_bytes, reading.ranks), tuple(sums))
    return reading.links_in_file_order(payload, encoding, stated.size)


def _elements(elements: Mapping[str, Any]) -> str:
    def content(value: Any) -> str:
        return _elements(value) if isinstance(value, dict) else html.escape(printable(str(value)))

    return "".join(f"<{name}>{content(value)}</{name}>" for name, value in elements.items())


def _xml(root: str, attributes: str = "", **elements: Any) -> bytes:
    body = _elements(elements)
    return f'<?xml version="1.0" encoding="UTF-8"?><{root}{attributes}>{body}</{root}>'.encode()


def _logical_name(origin: Origin, checksum: str) -> bytes:
    """ILDG's name of a field. The checksum keeps it apart from those of namesake runs."""
    parts = [origin[key] for key in ("run", "algorithm", "stream", "trajectory") if key in origin]
    return "/".join(
        ["lfn://slhmc", *(quote(printable(p), safe="") for p in parts), checksum]
    ).encode()


def write(out: SharedFile, slab: Slab, origin: Origin) -> None:
    """With the SciDAC records too, which QIO needs before it reads an ILDG file."""
    size, colors, site_bytes = slab.size, slab.colors, 64 * slab.colors**2
    payload = slab.in_file_order().reshape(-1).view(np.uint8).data
    suma, sumb = _site_checksums(payload, site_bytes, slab.ranks)
    dims = " ".join(map(str, size))
    private_file = _xml("scidacFile", version="1.1", spacetime=4, dims=dims, volfmt=0)
    private_record = _xml(
        "scidacRecord",
        version="1.1",
        date="unrecorded",
        recordtype=0,
        datatype=f"QDP_D{colors}_ColorMatrix",
        precision="D",
        colors=colors,
        spins=1,
        typesize=16 * colors**2,
        datacount=4,
    )
    extents = {f"l{axis}": extent for axis, extent in zip("xyzt", size, strict=True)}
    namespace = ' xmlns="http://www.lqcd.org/ildg"'
    ildg = _xml(
        "ildgFormat", namespace, version="1.0", field=f"su{colors}gauge", precision=64, **extents
    )
    checksum = _xml("scidacChecksum", version="1.0", suma=f"{suma:x}", sumb=f"{sumb:x}")
    records: list[tuple[str, int, Any]] = [
        ("scidac-private-file-xml", _MESSAGE_BEGIN, private_file),
        ("scidac-file-xml", _MESSAGE_END, _xml("info", creator="slhmc")),
        ("scidac-private-record-xml", _MESSAGE_BEGIN, private_record),
        ("scidac-record-xml", 0, _xml("info", content="gauge field", slhmc=origin)),
        ("ildg-format", 0, ildg),
        ("ildg-data-lfn", 0, _logical_name(origin, f"{suma:08x}{sumb:08x}")),
        ("ildg-binary-data", 0, payload),
        ("scidac-checksum", _MESSAGE_END, checksum),
    ]
    for kind, flags, content in records:
        length = slab.volume * site_bytes if content is payload else len(content)
        out.append_once(_HEADER.pack(_MAGIC, 1, flags, length, kind.encode()))
        if content is payload:
            out.append(payload)
        else:
            out.append_once(content + bytes(-length % 8))
