"""Building an estimator for C, where no Python can be called.

Such a build is never run. It is made only for the functions and numbers that its parts ``offer`` on the way.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import casadi as ca

#: The name of a ``twin`` starts with this.
TWIN = "mhe_twin_"
_OFFERED: ContextVar[dict[str, Any] | None] = ContextVar("offered", default=None)


@contextmanager
def portably() -> Iterator[dict[str, Any]]:
    """What is built in this block is portable. It gives all that is offered there, by name."""
    offered: dict[str, Any] = {}
    token = _OFFERED.set(offered)
    try:
        yield offered
    finally:
        _OFFERED.reset(token)


def is_portable() -> bool:
    return _OFFERED.get() is not None


def offer(prefix: str = "", /, **things: Any) -> None:
    """Make these known to the C code: functions under names in lower case, and numbers under names in capitals."""
    if (offered := _OFFERED.get()) is not None:
        offered |= {prefix + name: thing for name, thing in things.items()}


def twin(name: str, inputs: Sequence[tuple[int, int]], result: tuple[int, int]) -> ca.Function:
    """A function of dense matrices, whose body in C is a call of the hand-written function of this name.

    Its own body only makes CasADi pass it all arguments, and set aside work space for two copies of them.
    """
    symbols = [ca.MX.sym("argument", *shape) for shape in inputs]
    value = ca.repmat(ca.sumsqr(ca.sin(ca.veccat(*symbols, *symbols))), *result)
    return ca.Function(TWIN + name, symbols, [value], {"never_inline": True})
