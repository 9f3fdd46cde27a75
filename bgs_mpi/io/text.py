"""The one place where the bytes of a text file become lines."""

import codecs
import contextlib
import gzip
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from bgs_mpi.errors import InputError
from bgs_mpi.io.source import Source

GZIP_MAGIC = b"\x1f\x8b"
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d)")
# Fortran drops the letter to make room for a third digit.
BARE_EXPONENT = re.compile(r"(\.\d{3,})([-+][123]\d\d)(?![\w.])")
BEST_GZIP_RATIO = 1032
TYPICAL_LINE = 20
# Of the strings that a long line is cut into.
BYTES_PER_CHARACTER = 100
# A typographic minus, then stray byte-order marks, zero-width spaces and the DOS end-of-file mark.
PLAIN_CHARACTERS = str.maketrans({"\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None})
FULL_WIDTH_OFFSET = 0xFEE0
PLAIN_CHARACTERS.update({ord(character) + FULL_WIDTH_OFFSET: character for character in "0123456789+-.,;eE"})


def is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == GZIP_MAGIC


def _encoding(head: bytes) -> str:
    for marks, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(marks):
            return encoding
    if head[257:262] == b"ustar":
        raise InputError("it is a tar archive. Unpack it, and name the matrix file inside")
    if b"\0" not in head:
        return "utf-8-sig"
    # Text that is mostly ASCII has a zero in every other byte of its UTF-16.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.02 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    raise InputError("it holds binary data where text was expected")


@contextlib.contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Open text in any Unicode encoding and line ending, gzipped or not.

    Bytes of a legacy code page become U+FFFD: harmless in a title or comment, and an error in a number.
    """
    opener: Any = gzip.open if is_gzip(path) else open
    with opener(path, "rb") as file:
        encoding = _encoding(file.read(512))
        file.seek(0)
        yield io.TextIOWrapper(file, encoding, errors="replace")


def batches(source: Source, file: TextIO, lines: int, first: int = 1) -> Iterator[tuple[int, str]]:
    """The rest of a file as plain text, in runs of about so many lines, each with the number of its first line.

    A last line that has no line end comes on its own.
    """
    size, held = source.path.stat().st_size, 0
    unfinished: list[str] = []
    while piece := file.read(lines * TYPICAL_LINE):
        end = piece.rfind("\n") + 1
        if end:
            text = "".join([*unfinished, piece[:end]])
            yield first, plain(text)
            # Several times as fast as str.count.
            first += int(np.count_nonzero(np.frombuffer(text.encode(), np.uint8) == ord("\n")))
            unfinished, held = [], 0
            source.progress(os.lseek(file.fileno(), 0, os.SEEK_CUR) / size)
        unfinished.append(piece[end:])
        held += len(piece) - end
        source.allowance.require(BYTES_PER_CHARACTER * held, f"line {first}")
    if last := plain("".join(unfinished)):
        yield first, last


def require_room(source: Source, characters: int, promise: str) -> None:
    """Refuse a header that promises more than its file can hold, before anything is allocated for it."""
    size = source.path.stat().st_size
    if characters > size * (BEST_GZIP_RATIO if is_gzip(source.path) else 1):
        raise InputError(f"it is cut off: the header promises {promise}, and the file has {size} bytes")


def plain(text: str) -> str:
    """Without the invisible and typographic characters that editors put into numbers."""
    return text if text.isascii() and "\x1a" not in text else text.translate(PLAIN_CHARACTERS)


def with_e_exponents(text: str) -> str:
    """Fortran's 1.5D+02 as 1.5e+02, and its 0.150-100 as 0.150e-100."""
    text = BARE_EXPONENT.sub(r"\1e\2", text)
    return FORTRAN_EXPONENT.sub("e", text) if "D" in text or "d" in text else text


def quoted(text: str) -> str:
    """A piece of the file, short enough for a message."""
    text = text.strip()
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
