"""Text as editors save it, and as it may safely be shown."""

import codecs

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def encoding_of(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte of mostly ASCII text.
    even, odd = start[0:64:2].count(0), start[1:64:2].count(0)
    if min(even, odd) == 0 and max(even, odd) > len(start[:64]) // 4:
        return "utf-16-be" if even else "utf-16-le"
    return "utf-8-sig"


def decode(data: bytes) -> str:
    """Bytes of a legacy code page become U+FFFD: harmless in a comment, an error in a value."""
    text = data.decode(encoding_of(data), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def printable(text: str) -> str:
    """A name must not steer a terminal, or start a line of its own in a log or a header."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
