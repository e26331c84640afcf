"""Bridge++ text files: one number a line, and no header."""

import re
from typing import BinaryIO

import numpy as np

from ...decoding import decode, encoding_of
from ...errors import InputError
from ...execution.limits import require_memory
from .field import Links
from .payload import Shape, arrange, checked_matrices, file_order, find_encoding

_SPELLINGS = str.maketrans({"D": "e", "d": "e", "−": "-"})


def looks_like_text(data: memoryview) -> bool:
    start = bytes(data[:1024])
    lines = start.decode(encoding_of(start), "replace").splitlines()
    is_binary = any(ord(character) < 9 for line in lines for character in line)
    return not is_binary and any(re.match(r"\s*[-+−]?\.?\d", line) for line in lines)


def _numbers(text: str) -> list[float]:
    numbers: list[float] = []
    for index, line in enumerate(text.split("\n"), 1):
        try:
            numbers += map(float, line.partition("#")[0].translate(_SPELLINGS).split())
        except ValueError:
            raise InputError(f"line {index:,} is not a number: {line.strip()[:40]!r}") from None
    return numbers


def read(data: memoryview, hint: Shape) -> Links:
    require_memory(10 * len(data), "reading it")
    payload = np.array(_numbers(decode(bytes(data))), "<f8").view(np.uint8).data
    encoding = find_encoding(payload, Shape(precision=64, byte_order="<").merged_with(hint))
    return arrange(checked_matrices(payload, encoding), hint.size, is_stated=False)


def write(file: BinaryIO, links: Links) -> None:
    for site in file_order(links):
        file.write("".join(f"{number!r}\n" for number in site.tolist()).encode())
