"""Writing files so that a reader finds the old one or the new one, never a part."""

import errno
import glob
import os
import re
import secrets
import shutil
import stat
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeAlias

PathName: TypeAlias = str | os.PathLike[str]

# A name may have 255 bytes, and a character 4.
_LONGEST = 50


@contextmanager
def replacing(path: PathName, mode: str = "b") -> Iterator[IO[Any]]:
    """Open a draft, which takes the place of ``path`` if the block ends well. ``mode`` is ``"b"`` or ``"t"``.

    A stream is written to as it is. A file keeps its owner, its permissions and its links: where a rename would lose
    one of them, the finished draft is copied into the file instead.
    """
    if is_stream(path):
        with open_in_place(path, "w" + mode) as file:
            yield file
        return
    old, target = writable(path), Path(os.path.realpath(path))
    draft = target.with_name(f"{_stem(target)}.{secrets.token_hex(4)}.tmp")
    if old and not os.access(target.parent, os.W_OK):
        draft = Path(tempfile.gettempdir(), draft.name)
    try:
        with open_in_place(draft, "x" + mode, opener=partial(os.open, mode=0o600 if old else 0o666)) as file:
            renamed = not old or (old.st_nlink == 1 and draft.parent == target.parent and _adopts(draft, target, old))
            yield file
            _sync(file)
    except BaseException as error:
        with suppress(OSError):
            draft.unlink()
        if isinstance(error, OSError) and error.filename in (draft, str(draft)):
            raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
        raise
    _hand_in(draft, target, renamed)


def open_in_place(path: PathName, mode: str, **options: Any) -> IO[Any]:
    """As ``open``, with text in UTF-8. A descriptor that the process holds goes on from where it is, as ``>>`` asks."""
    if "b" not in mode:
        options |= {"encoding": "utf-8", "newline": ""}
    held = descriptor(path)
    return open(path if held is None else held, mode, closefd=held is None, **options)


def descriptor(path: PathName) -> int | None:
    """The descriptor that a name such as ``/dev/stdout`` stands for."""
    name = os.fspath(path)
    for _ in range(40):
        folder, last = os.path.split(name)
        folder = os.path.realpath(folder)
        if last.isdecimal() and re.fullmatch(rf"/dev/fd|/proc/{os.getpid()}(/task/\d+)?/fd", folder):
            return int(last) if os.path.lexists(name) else None
        if not os.path.islink(name):
            break
        name = os.path.join(folder, os.readlink(name))
    return None


def is_stream(path: PathName) -> bool:
    """Whether it is a pipe, a device or a descriptor, none of which can be replaced."""
    return descriptor(path) is not None or (os.path.exists(path) and not os.path.isfile(path))


def writable(path: PathName) -> os.stat_result | None:
    """The status of the file, if there is one. It raises if that is read-only, or cannot be reached."""
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return None
    # A rename would ask the folder alone.
    if not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), os.fspath(path))
    return status


def drafts(path: PathName) -> list[Path]:
    """What processes have left that were killed while they replaced this file."""
    target = Path(os.path.realpath(path))
    return list(target.parent.glob(f"{glob.escape(_stem(target))}.{'[0-9a-f]' * 8}.tmp"))


def _adopts(draft: Path, target: Path, old: os.stat_result) -> bool:
    """Give the draft the owner, the permissions and the access list of the file, if this user may."""
    try:
        if ((new := draft.stat()).st_uid, new.st_gid) != (old.st_uid, old.st_gid):
            os.chown(draft, old.st_uid, old.st_gid)
        with suppress(AttributeError, OSError):  # The draft may have inherited a list from its folder.
            os.removexattr(draft, "system.posix_acl_access")
        shutil.copystat(target, draft)
        os.utime(draft)
    except OSError:
        draft.chmod(stat.S_IRUSR | stat.S_IWUSR)
        return False
    return True


def _hand_in(draft: Path, target: Path, renamed: bool) -> None:
    if renamed:
        # A file that is mounted by itself, as in a container, refuses a rename. So does one that Windows holds open.
        with suppress(OSError):
            draft.replace(target)
            return
    try:
        with open(draft, "rb") as source, open(target, "wb") as file:
            shutil.copyfileobj(source, file)
            _sync(file)
    except OSError as error:
        raise type(error)(error.errno, f"{error.strerror}; the new content is in {draft}", str(target)) from None
    draft.unlink()


def _sync(file: IO[Any]) -> None:
    file.flush()
    os.fsync(file.fileno())


def _stem(target: Path) -> str:
    name = target.name
    return f".{name}" if len(name) <= _LONGEST else f".{name[:_LONGEST]}{zlib.crc32(os.fsencode(name)):08x}"
