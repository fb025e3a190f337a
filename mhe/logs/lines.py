"""From a stream of bytes to its lines, each as soon as it has ended."""

import codecs
import re
from collections.abc import Callable, Iterator

from mhe.errors import DataError
from mhe.logs.decoding import PADDING, binary_format, marked
from mhe.logs.options import MOST_LINE

NAME = "Standard input"
_END = re.compile(r"\r\n?|\n")
_PADDING = re.compile(f"[{PADDING}]")


def lines(read: Callable[[], bytes], encoding: str | None) -> Iterator[str | None]:
    """``read`` gives the bytes that have come, and none at the end. None stands for a line that is too long to keep."""
    begun: str | None = ""
    returned = False
    for text in _decoded(read, encoding):
        # A return ends its line at once, since a line feed may never follow.
        parts = _END.split(text.removeprefix("\n") if returned else text)
        returned = text.endswith("\r")
        for k, part in enumerate(parts, 1):
            if begun is not None and len(begun := begun + _PADDING.sub("", part)) > MOST_LINE:
                yield (begun := None)
            if k < len(parts):
                if begun is not None:
                    yield begun
                begun = ""
    if begun:
        yield begun


def _decoded(read: Callable[[], bytes], encoding: str | None) -> Iterator[str]:
    """With no encoding known, bytes that are not UTF-8 are kept as escapes, so that a code page can be tried later."""
    data = read()
    while 0 < len(data) < 4 and not data.endswith((b"\r", b"\n")) and (more := read()):
        data += more
    if data.startswith(b"\x1f\x8b") or binary_format(data):
        raise DataError(f"{NAME} must be plain text. Unpack it first, or name the file in place of -.")
    encoding = encoding or marked(data)
    decoder = codecs.getincrementaldecoder(encoding or "utf-8")("replace" if encoding else "surrogateescape")
    try:
        while data:
            if text := decoder.decode(data):
                yield text
            data = read()
        yield decoder.decode(b"", final=True)
    except UnicodeError as error:
        raise DataError(f"{NAME} is not {encoding} ({error}). Name another --encoding.") from None
