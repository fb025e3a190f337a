"""Calls of CasADi functions that hold an integrator. No option stops CasADi listing such a call when it fails."""

import io
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr

from mhe.errors import NotFiniteError, SolverError

# Standard error is the whole process's. Two threads that swapped it at once could leave it swapped.
_SWAPPING = threading.RLock()


@contextmanager
def quietly() -> Iterator[None]:
    """Discard what CasADi prints. A failure ends in ``NotFiniteError``, unless Ctrl-C caused it."""
    with _SWAPPING, redirect_stderr(io.StringIO()) as printed:
        try:
            yield
        except SolverError:
            raise  # A numeric function's own exception.
        except (NotFiniteError, RuntimeError) as error:
            # CVODES takes Ctrl-C for a failure of the model, and only the printed text tells them apart.
            interrupted = "KeyboardInterrupt" in f"{error}{printed.getvalue()}"
            raise (KeyboardInterrupt if interrupted else NotFiniteError) from None
