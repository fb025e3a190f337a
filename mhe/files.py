"""Writing files so that a reader finds the old one or the new one, never a part."""

import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, TypeAlias

PathName: TypeAlias = str | os.PathLike[str]


@contextmanager
def replacing(path: PathName, mode: str = "b") -> Iterator[IO[Any]]:
    """Open a file beside ``path``, which takes its place if the block ends well. ``mode`` is ``"b"`` or ``"t"``."""
    options: dict[str, Any] = {"encoding": "utf-8", "newline": ""} if mode == "t" else {}
    if Path(path).exists() and not Path(path).is_file():
        # A pipe or a device is written to, not replaced.
        with open(path, "w" + mode, **options) as file:
            yield file
        return
    target = Path(path).resolve()
    draft = target.with_name(f"{_stem(target)}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "x" + mode, **options) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        if error.filename == str(draft):
            raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        draft.unlink(missing_ok=True)


def discard_drafts(path: PathName) -> None:
    """Delete what processes have left that were killed while they replaced this file."""
    target = Path(path).resolve()
    for draft in target.parent.glob(f"{glob.escape(_stem(target))}.{'[0-9a-f]' * 8}.tmp"):
        draft.unlink(missing_ok=True)


def _stem(target: Path) -> str:
    return f".{target.name[:100]}"
