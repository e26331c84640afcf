"""A checkpoint is a zip archive of `meta.json` and NumPy arrays, each with its CRC-32.

Fields are in point order, and each rank writes, verifies and reads its share of them. So the file
is the same for any split. Format 1 differs in a training's samples; see `workflow.migration`.
"""

import io
import json
import math
import os
import struct
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..errors import InputError
from ..ranks import ALONE, Ranks, Shard
from .arrays import array_header, read_array_header
from .parallel import SharedFile, joint_crc32, mapped, open_afresh

FORMAT = 2
_CHUNK = 1 << 20
# A zip member's own header, of which only the lengths of its name and its extra field matter here.
_LOCAL_HEADER = struct.Struct("<26xHH")


class DamagedCheckpoint(Exception):
    pass


@dataclass
class Progress:
    """How far a chain has got, and which part of its CSV file belongs to that."""

    done: int = 0
    accepted: int = 0
    seconds: float = 0.0
    rows_bytes: int = 0
    rows_checksum: int = 0
    generators: list[dict[str, Any]] = field(default_factory=list)
    # `seconds` is the time of the updates; this is that of measuring and fitting. It is stored
    # beside the rest, and version 0.1.0 lacks it.
    other_seconds: float = 0.0
    # The part of that which a predictor took. It is stored in the same way.
    predicting_seconds: float = 0.0


_BESIDE = "other_seconds", "predicting_seconds"


class _Ending(io.BytesIO):
    """The end of a file, from `start` on."""

    def __init__(self, start: int) -> None:
        super().__init__()
        self._start = start

    def tell(self) -> int:
        return self._start + super().tell()

    def seek(self, position: int, whence: int = os.SEEK_SET) -> int:
        return self._start + super().seek(position - self._start)


def _append_member(out: SharedFile, name: str, start: bytes, rows: Any = b"") -> zipfile.ZipInfo:
    """`start` is the root's, and the `rows` of all ranks follow it."""
    info, ranks = zipfile.ZipInfo(name), out.ranks
    info.header_offset, info.CRC = out.length, joint_crc32(ranks, [start * ranks.is_root, rows])
    info.file_size = info.compress_size = len(start) + sum(ranks.gather(memoryview(rows).nbytes))
    out.append_once(info.FileHeader(zip64=True) + start)
    out.append(rows)
    return info


def write_checkpoint(out: SharedFile, progress: Progress, arrays: Mapping[str, Any]) -> None:
    """What is not a `Shard` is taken from the root."""
    counts = asdict(progress)
    meta = {"format": FORMAT, "arrays": list(arrays), "progress": counts}
    meta |= {key: counts.pop(key) for key in _BESIDE}
    members = [_append_member(out, "meta.json", json.dumps(meta).encode())]
    for name, array in arrays.items():
        if isinstance(array, Shard):
            with array.own_rows() as rows:
                parts = array_header(array.shape, float), np.ascontiguousarray(rows)
                members.append(_append_member(out, f"{name}.npy", *parts))
        else:
            np.lib.format.write_array(whole := io.BytesIO(), np.asarray(array), allow_pickle=False)
            members.append(_append_member(out, f"{name}.npy", whole.getvalue()))
    with zipfile.ZipFile(directory := _Ending(out.length), "w") as archive:
        archive.filelist += members
    out.append_once(directory.getvalue())


def _check_sizes(archive: zipfile.ZipFile, length: int) -> None:
    """Nothing that is read from a checkpoint can then be larger than its file."""
    members = archive.infolist()
    if any(member.compress_type != zipfile.ZIP_STORED for member in members):
        raise zipfile.BadZipFile("it is compressed, which slhmc's checkpoints never are")
    if sum(max(member.file_size, member.compress_size) for member in members) > length:
        raise zipfile.BadZipFile("it claims to hold more than its own size")


@dataclass(frozen=True)
class _Array:
    """Where a member's bytes are in the file, and the array among them."""

    name: str
    extent: range
    checksum: int
    offset: int
    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype[Any]

    def own_chunks(self, file: BinaryIO, ranks: Ranks) -> Iterator[bytes]:
        share = ranks.share(len(self.extent))
        file.seek(self.extent.start + share.start)
        for start in share[::_CHUNK]:
            yield file.read(min(_CHUNK, share.stop - start))

    def within(self, content: memoryview) -> Any:
        array = np.frombuffer(content, self.dtype, math.prod(self.shape), self.offset)
        array = array.reshape(self.shape, order="F" if self.is_fortran else "C")
        return array.copy() if array.nbytes < _CHUNK else array


def _find_array(file: BinaryIO, archive: zipfile.ZipFile, name: str) -> _Array:
    info = archive.getinfo(f"{name}.npy")
    with archive.open(info) as data:
        layout, skipped = read_array_header(data, info.file_size), data.tell()
    file.seek(info.header_offset)
    start = sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))) + file.tell()
    return _Array(name, range(start, start + info.file_size), info.CRC, start + skipped, *layout)


def _contents(path: Path, file: BinaryIO, with_arrays: bool) -> tuple[Progress, list[_Array]]:
    archive = zipfile.ZipFile(file)
    _check_sizes(archive, os.fstat(file.fileno()).st_size)
    meta = json.loads(archive.read("meta.json"))
    if meta["format"] > FORMAT:
        raise InputError(f"{path} was written by a newer slhmc; please upgrade")
    names = dict.fromkeys(meta["arrays"] if with_arrays else ())
    progress = Progress(**meta["progress"], **{key: meta.get(key, 0.0) for key in _BESIDE})
    return progress, [_find_array(file, archive, name) for name in names]


def read_checkpoint(
    path: Path, with_arrays: bool = True, ranks: Ranks = ALONE
) -> tuple[Progress, dict[str, Any]]:
    """Large arrays are mapped from the file, so they take memory only where they are used."""
    files: list[BinaryIO] = []
    ranks.each(lambda: files.append(open_afresh(path)))
    with files[0] as file:
        try:
            progress, arrays = ranks.from_root(lambda: _contents(path, file, with_arrays))
            for array in arrays:
                if joint_crc32(ranks, array.own_chunks(file, ranks)) != array.checksum:
                    raise zipfile.BadZipFile(f"the checksum of {array.name}.npy is wrong")
            content = mapped(file)
            return progress, {array.name: array.within(content) for array in arrays}
        except (InputError, MemoryError):
            raise
        except Exception as error:  # zipfile has no one error for a damaged archive
            raise DamagedCheckpoint(str(error)) from None
