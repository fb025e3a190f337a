"""Compiling CasADi functions to machine code, once, into a private cache keyed by content."""

import ctypes
import enum
import hashlib
import math
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import casadi as ca

from mhe.runtime.nodes import calls_out
from mhe.runtime.portable import is_portable

# Without fused multiply-adds the results are those of the interpreter. Hidden helpers can be inlined.
_FLAGS = ("-ffp-contract=off", "-fno-math-errno", "-fvisibility=hidden", "-DGCC_HASCLASSVISIBILITY", "-fPIC", "-shared")
# Full optimisation pays in loops. On more instructions than this in a straight line, it only takes far longer.
_SHORT = 1000
# The same holds of a whole estimator with more characters than this.
_LONG_FILE = 1_500_000
# Beyond this many instructions, writing a window out takes long and gains little.
_WRITTEN_OUT = 40_000


class Jit(enum.Enum):
    """As ``jit``, this compiles each kernel, and leaves the steps to Python."""

    KERNELS = enum.auto()


class Compiler:
    """Gives functions back compiled if ``enabled``. If it cannot, it warns once, and gives them back as they are."""

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled

    def __call__(self, function: ca.Function) -> ca.Function:
        # Where LAPACK is called, it has most of the work.
        compiled = self._tried(_compiled, function) if self._enabled and not calls_out(function) else None
        return function if compiled is None else compiled

    def library(self, source: str) -> ctypes.CDLL | None:
        """A whole file of C, compiled and loaded."""
        optimisation = "-O2" if len(source) <= _LONG_FILE else "-O1"
        return self._tried(lambda it: ctypes.CDLL(str(_built(it, optimisation))), source) if self._enabled else None

    def _tried(self, make: Callable[[Any], Any], what: Any) -> Any:
        try:
            return make(what)
        except (OSError, RuntimeError) as error:
            self._enabled = False
            reason = str(error).strip().splitlines()[-1]
            warnings.warn(f"jit=True has no effect: {reason}. The answers are the same, but slower.", stacklevel=2)
            return None

    def staged(self, function: ca.Function, instructions: float) -> ca.Function:
        """Compiled; or else, if that is short, with all stages written out, which saves the calls between them."""
        compiled = self(function)
        short = instructions <= _WRITTEN_OUT and not is_portable()
        return function.expand() if compiled is function and short else compiled


def written_out(stage: ca.Function, stages: int) -> float:
    """The instructions of so many stages. A stage of whole matrices is never written out."""
    return stages * stage.n_instructions() if stage.is_a("SXFunction") else math.inf


def _compiled(function: ca.Function) -> ca.Function:
    straight = sum(part.n_instructions() for part in (function, *function.find_functions()) if part.is_a("SXFunction"))
    generator = ca.CodeGenerator("kernel")
    generator.add(function)
    return ca.external(function.name(), str(_built(generator.dump(), "-O3" if straight <= _SHORT else "-O1")))


def _built(source: str, optimisation: str) -> Path:
    command = [*_find_compiler(), optimisation, *_FLAGS]
    key = hashlib.sha256("\n".join([*command, sys.platform, platform.machine(), source]).encode()).hexdigest()
    library = _cache() / f"{key[:32]}{'.dll' if os.name == 'nt' else '.so'}"
    if not _is_whole(library):
        # Workers may race to build the same key. Each builds in a folder of its own, and a rename is atomic.
        with tempfile.TemporaryDirectory(dir=library.parent) as folder:
            Path(folder, "kernel.c").write_text(source, encoding="utf-8")
            # gcc can spend minutes on threading the jumps of a long function. Other compilers may lack the option.
            for extra in (["-fno-thread-jumps"], []):
                done = subprocess.run(
                    [*command, *extra, "kernel.c", "-o", "built", "-lm"], cwd=folder, capture_output=True
                )
                if not done.returncode:
                    break
            built = next(Path(folder).glob("built*"), None)
            if done.returncode or built is None:
                raise OSError(f"{command[0]} failed with {done.stderr.decode(errors='replace')[-200:]!r}")
            content = built.read_bytes()
            built.write_bytes(content + hashlib.sha256(content).digest())
            if not _is_whole(library):
                built.replace(library)
    return library


def _is_whole(library: Path) -> bool:
    """Loading a truncated library would crash the process, so each ends in its own checksum."""
    content = library.read_bytes() if library.exists() else b""
    return hashlib.sha256(content[:-32]).digest() == content[-32:]


def _find_compiler() -> list[str]:
    named = os.environ.get("CC", "").strip()
    for name, *options in [shlex.split(named, posix=os.name != "nt")] if named else [["cc"], ["gcc"], ["clang"]]:
        if found := shutil.which(name):
            return [os.path.abspath(found), *options]
    raise OSError("no C compiler was found; install gcc or clang, or set CC")


def _cache() -> Path:
    import platformdirs

    folder = Path(os.environ.get("MHE_CACHE_DIR") or platformdirs.user_cache_dir("mhe", appauthor=False)).absolute()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    # Whoever can write here can run code in this process.
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise OSError(f"others can write to the cache {folder}; make it private, or set MHE_CACHE_DIR")
    return folder
