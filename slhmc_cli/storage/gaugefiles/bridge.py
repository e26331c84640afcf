"""Bridge++ text files: one number a line, and no header."""

import re
from typing import BinaryIO

import numpy as np

from ...decoding import decode, encoding_of
from ...errors import InputError
from ...execution.limits import require_memory
from .field import Links
from .payload import Shape, file_order
from .reading import Origin, Reading

_SPELLINGS = str.maketrans({"D": "e", "d": "e", "−": "-"})


def recognizes(start: bytes) -> bool:
    start = start[:1024]
    lines = start.decode(encoding_of(start), "replace").splitlines()
    is_binary = any(ord(character) < 9 for line in lines for character in line)
    return not is_binary and any(re.match(r"\s*[-+−]?\.?\d", line) for line in lines)


def stated_size(start: bytes) -> None:
    """There is no header to state it."""


def _numbers(text: str) -> list[float]:
    numbers: list[float] = []
    for index, line in enumerate(text.split("\n"), 1):
        try:
            numbers += map(float, line.partition("#")[0].translate(_SPELLINGS).split())
        except ValueError:
            raise InputError(f"line {index:,} is not a number: {line.strip()[:40]!r}") from None
    return numbers


def read(data: memoryview, reading: Reading) -> Links:
    require_memory(10 * len(data), "reading it")
    payload = np.array(_numbers(decode(bytes(data))), "<f8").view(np.uint8).data
    encoding = reading.encoding(payload, Shape(precision=64, byte_order="<"))
    return reading.links_in_file_order(payload, encoding, None)


def write(file: BinaryIO, links: Links, origin: Origin) -> None:
    """The format has no place for the origin."""
    for site in file_order(links):
        file.write("".join(f"{number!r}\n" for number in site.tolist()).encode())
