"""From a file to its bytes, and from those to UTF-8."""

import codecs
import gzip
import re
import unicodedata
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from mhe.errors import DataError
from mhe.logs.options import HEAD, MOST_BYTES, MOST_LINE, flag, too_large

# Loggers pad with NUL, DOS ends a file with Ctrl-Z, and each of several joined files may have a byte-order mark.
PADDING = "\0\x1a\ufeff"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950, 874, 850)]
_SAMPLE = 1 << 16
_TOP = re.compile(rb"(?:[^\r\n]*(?:\r*\n|\r)?){%d}" % HEAD)
_LONE_RETURN = re.compile(rb"\r(?![\r\n])")


def unpacked(path: Path) -> bytes:
    """The content, out of its gzip wrapping if it has one. Limits are checked as it comes."""
    if path.is_file() and path.stat().st_size > MOST_BYTES:
        raise too_large(str(path), "bytes", MOST_BYTES)
    with open(path, "rb") as file:
        zipped = file.peek(2).startswith(b"\x1f\x8b")
        stream: Any = gzip.GzipFile(fileobj=file) if zipped else file
        blocks, size = [], 0
        try:
            while block := stream.read(MOST_LINE):
                blocks.append(block)
                size += len(block)
                if size > MOST_BYTES:
                    raise too_large(str(path), "bytes when unpacked", MOST_BYTES)
                if not binary_format(blocks[0]) and len(block) == MOST_LINE and not re.search(rb"[\r\n]", block):
                    raise too_large(str(path), "bytes in a line", MOST_LINE)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise DataError(f"{path} is a damaged gzip file ({error}). Copy or export it again.") from None
    return b"".join(blocks)


def binary_format(data: bytes) -> str | None:
    """Which of the formats other than text this is, by its first bytes."""
    if data.startswith(b"PK\x03\x04"):
        return "xlsx"
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or data[4:5] == b"\x15"):
        return "parquet"
    # MATLAB's version 4 has no mark, but begins with a matrix's type, size, complexity and name.
    if re.match(
        rb"(?s)(?:.{124}(?:\0[\1\2]IM|[\1\2]\0MI))|\x89HDF|[\0-\x35]\0{3}.{8}[\0\1]\0{3}[\2-\x40]\0{3}[A-Za-z]",
        data[:128],
    ):
        return "mat"
    return None


def as_utf8(name: str, data: bytes, encoding: str | None, names: Collection[str]) -> tuple[bytes, str | None]:
    """The text with LF line ends, and the code page if one had to be guessed."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{name} is an old or a password-protected Excel file. Save it as plain xlsx or CSV.")
    guessed, encoding = None, encoding or marked(data)
    if encoding is None and not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:
            encoding = guessed = _code_page(data, names)
    if encoding is not None:
        try:
            data = data.decode(encoding, "replace" if guessed else "strict").encode()
        except UnicodeError as error:
            raise DataError(f"{name} is not {encoding} ({error}). Pass {flag('encoding', 'NAME')}.") from None
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:_SAMPLE])) > 2 + len(data[:_SAMPLE]) // 50:
        raise DataError(f"{name} is not text. A log is a CSV, TSV, xlsx, MATLAB or Parquet file, or a gzip of one.")
    for padding in PADDING:
        data = data.replace(padding.encode(), b"")
    return _LONE_RETURN.sub(b"\n", data).replace(b"\r", b""), guessed


def top(data: bytes) -> bytes:
    """The lines from which the layout is judged, however long they are."""
    return next(_TOP.finditer(data))[0]


def marked(data: bytes) -> str | None:
    """The encoding that a byte-order mark states, or that the zeros beside each digit betray."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = (data[first:_SAMPLE:2].count(0) for first in (0, 1))
    if max(even, odd) > max(len(data[:_SAMPLE]) / 4, 10 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(data: bytes, names: Collection[str]) -> str:
    """Digits are the same in every code page, so a guess can go wrong only in the names, and those are known."""
    from charset_normalizer import from_bytes

    head = top(data)
    foreign = b"\n".join(line for line in head.splitlines() if not line.isascii())
    detected = [match.encoding for match in from_bytes(foreign[:_SAMPLE], cp_isolation=_WINDOWS)]
    # A few lone bytes, such as a degree sign, are too little for the detector.
    usual = [] if re.search(rb"[\x80-\xff]{3}", foreign) else ["cp1252"]

    def found(encoding: str) -> int:
        text = unicodedata.normalize("NFKC", head.decode(encoding, "replace")).casefold()
        return sum(unicodedata.normalize("NFKC", name).casefold() in text for name in names)

    return max([*usual, *detected, *_WINDOWS, "utf-8"], key=found)
