"""Unpacking a gzipped file, but never to more than it can rightly hold."""

import gzip
import shutil
import zlib
from collections.abc import Callable
from typing import BinaryIO

from ...errors import InputError

MAGIC = b"\x1f\x8b"
_CHUNK = 1 << 20


def unzip(file: BinaryIO, longest: Callable[[bytes], tuple[int, str]], out: BinaryIO) -> None:
    """`longest` gives, from the start of the content, its limit in bytes and the reason for that.

    The content is first only counted, so nothing is written of one that is too long.
    """
    try:
        with gzip.open(file) as stream:
            start = stream.read(_CHUNK)
            (limit, reason), length = longest(start), len(start)
            while length <= limit and (chunk := stream.read(_CHUNK)):
                length += len(chunk)
            if length > limit:
                raise InputError(f"it unpacks to over {limit / 2**20:,.0f} MiB, more than {reason}")
            stream.seek(0)
            shutil.copyfileobj(stream, out, _CHUNK)
    except EOFError:
        raise InputError("it is truncated: its gzip stream ends early") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"its gzip stream is damaged: {error}") from None
