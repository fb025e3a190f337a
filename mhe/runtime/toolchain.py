"""Calling the C compiler, and the private cache of the libraries that it has built."""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

# They follow the options in CC, and so overrule those. In C89 a call of fmin would return an int. Without fused
# multiply-adds the results are those of the interpreter. Hidden helpers can be inlined.
_FLAGS = (
    "-x c -std=gnu99 -Werror=implicit-function-declaration -fno-fast-math -ffp-contract=off -fno-math-errno "
    "-fvisibility=hidden -DGCC_HASCLASSVISIBILITY -shared"
)
# No later flag undoes these. They change the arithmetic, even that of the whole process, or end it on loading.
_HARMFUL = ("-Ofast", "-ffast-math", "-funsafe-math", "-fsingle-precision", "-ffp-model=fast", "-fsanitize")


def built(source: str, optimisation: str) -> Path:
    """The shared library of this source. Its name is a key of all that went into it, and then its own checksum."""
    compiler, windows = _compiler(), sys.platform == "win32"
    command = [*compiler, optimisation, *_FLAGS.split()]
    key = _digest("\n".join([*command, *_target(compiler), source]).encode(errors="replace"))
    cache, suffix = _cache(), ".dll" if windows else ".so"
    if whole := next(filter(_is_whole, cache.glob(f"{key}-*{suffix}")), None):
        return whole
    # Workers may race to build the same key. Each builds in a folder of its own, and a rename is atomic.
    with tempfile.TemporaryDirectory(dir=cache) as folder:
        Path(folder, "kernel.c").write_text(source, encoding="utf-8")
        # On Windows, clang refuses -fPIC and has no libm.
        command += ["kernel.c", "-o", key + suffix, *([] if windows else ["-fPIC", "-lm"])]
        try:
            # gcc can spend minutes on threading the jumps of a long function. Other compilers may lack the option.
            _run([*command, "-fno-thread-jumps"], folder)
        except OSError:
            _run(command, folder)
        if not (draft := Path(folder, key + suffix)).exists():
            raise OSError(f"{command[0]} failed to write a library")
        library = cache / f"{key}-{_digest(draft.read_bytes())}{suffix}"
        if not _is_whole(library):
            draft.replace(library)
    return library


def _is_whole(library: Path) -> bool:
    """Loading a truncated library would crash the process. A checksum inside it would break its signature on macOS."""
    return library.exists() and library.stem.endswith(_digest(library.read_bytes()))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _run(command: list[str], folder: str | None = None) -> str:
    done = subprocess.run(command, cwd=folder, input=b"", capture_output=True)
    if done.returncode:
        raise OSError(f"{command[0]} failed with {done.stderr.decode(errors='replace')[-200:]!r}")
    return done.stdout.decode(errors="replace")


def _target(compiler: list[str]) -> list[str]:
    """What a machine that shares the cache must have in common with this one."""
    target = [sys.platform, platform.machine(), *platform.libc_ver()]
    if any(option.endswith("=native") for option in compiler):
        # The compiler's macros name the instructions that it has found the processor to have.
        target += sorted(_run([*compiler, "-dM", "-E", "-x", "c", "-"]).splitlines())
    return target


def _compiler() -> list[str]:
    named = os.environ.get("CC", "").strip()
    for name, *options in [_words(named)] if named else [["cc"], ["gcc"], ["clang"]]:
        if harmful := [option for option in options if option.startswith(_HARMFUL)]:
            raise OSError(f"CC holds {harmful[0]}, which is not safe in a library that Python loads; leave it out")
        if found := shutil.which(name):
            return [os.path.abspath(found), *options]
    remedy = f"CC names {name!r}" if named else "install gcc or clang, or set CC"
    raise OSError(f"no C compiler was found; {remedy}")


def _words(command: str) -> list[str]:
    if shutil.which(command):
        return [command]  # A path may hold spaces.
    try:
        return shlex.split(command.replace("\\", "\\\\") if sys.platform == "win32" else command)
    except ValueError as error:
        raise OSError(f"CC cannot be read as a command ({str(error).lower()})") from None


def _cache() -> Path:
    import platformdirs

    folder = Path(os.environ.get("MHE_CACHE_DIR") or platformdirs.user_cache_dir("mhe", appauthor=False)).absolute()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    # Whoever can write here can run code in this process.
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise OSError(f"others can write to the cache {folder}; make it private, or set MHE_CACHE_DIR")
    return folder
