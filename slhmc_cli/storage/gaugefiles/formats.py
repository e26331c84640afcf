"""A gauge file is recognised by its content when read, and by its suffix when written."""

import mmap
import stat
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO

from ...errors import InputError
from ..atomic import replacing
from . import bridge, lime, milc, nersc, openqcd
from .field import Links
from .payload import Shape

_WRITERS = {".ildg": lime.write, ".lime": lime.write, ".nersc": nersc.write, ".txt": bridge.write}


def _reader(data: memoryview) -> Callable[[memoryview, Shape], Links]:
    start = bytes(data[:256])
    if start.startswith(lime.MAGIC):
        return lime.read
    if start.lstrip().startswith(nersc.MAGIC):
        return nersc.read
    if start[:4] in milc.BYTE_ORDERS:
        return milc.read
    if openqcd.byte_order(data):
        return openqcd.read
    if bridge.looks_like_text(data):
        return bridge.read
    raise InputError("it is not an ILDG, SciDAC, NERSC, MILC, openQCD or Bridge++ text gauge file")


def read_gauge(
    path: Path | str, size: Sequence[int] | None = None, colors: int | None = None
) -> Links:
    """The links as stored, as [x, y, z, t, direction, row, column]."""
    try:
        status = Path(path).stat()
        if not stat.S_ISREG(status.st_mode) or status.st_size == 0:
            raise InputError("it is empty" if stat.S_ISREG(status.st_mode) else "it is not a file")
        with Path(path).open("rb") as file:
            data = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        return _reader(data)(data, Shape(tuple(size) if size else None, colors))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise type(error)(f"cannot read {path}: {error}") from None


def writer_for(path: Path) -> Callable[[BinaryIO, Links], None]:
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"{path} must end in .ildg, .nersc or .txt, which chooses its format")
    return _WRITERS[path.suffix.lower()]


def write_gauge(path: Path | str, links: Links, locked: bool = False) -> None:
    write = writer_for(Path(path))
    if links.ndim != 7 or links.shape[4:] != (4, links.shape[-1], links.shape[-1]):
        raise InputError(f"links have the shape [x, y, z, t, 4, N, N], not {links.shape}")
    with replacing(Path(path), locked=locked) as file:
        write(file, links)
