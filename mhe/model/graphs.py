"""What a function's operations tell: which arguments it uses, whether it is linear, and where its slopes may jump."""

from collections.abc import Callable, Container
from typing import TypeVar

import casadi as ca

from mhe.runtime.nodes import is_node, parts
from mhe.runtime.opaque import opaque_in

_KINKS = {ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS, ca.OP_SIGN, ca.OP_COPYSIGN, ca.OP_LT, ca.OP_LE}
_JUMPS = {ca.OP_SIGN, ca.OP_COPYSIGN, ca.OP_LT, ca.OP_LE, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD}
_SUMS = {ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, getattr(ca, "OP_TWICE", None)}
KEPT_WHOLE = "kept_whole"

#: Each kink is known by the number of its function, and its place in that.
Kinks = frozenset[tuple[int, int]]
Mark = TypeVar("Mark")


def uses(function: ca.Function, argument: int) -> bool:
    """Whether the result depends on an argument, be it only through a comparison."""
    read = (
        function.instruction_input(k) for k, operation in enumerate(operations(function)) if operation == ca.OP_INPUT
    )
    return any(which == argument for which, _ in read)


def linear(function: ca.Function, arguments: Container[int]) -> bool:
    """Whether it is linear in these arguments, but for a constant. Slopes cannot tell: ``floor`` has none either."""
    return max(degrees(function, arguments), default=0) < 2


def degrees(function: ca.Function, arguments: Container[int]) -> list[int]:
    """For each entry: 0 if it is constant in these arguments, 1 if it is linear, and else 2."""

    def degree(k: int, operation: int, degrees: list[int]) -> int:
        if operation in _SUMS:
            return max(degrees)
        if operation == ca.OP_MUL or (operation == ca.OP_DIV and not degrees[1]):
            return min(sum(degrees), 2)
        return 2 * any(degrees)

    return _marks(function, lambda which: int(which in arguments), degree)


def holds_matrices(function: ca.Function) -> bool:
    """Whether it calls a user's function that was kept whole."""
    return any(part.name() == KEPT_WHOLE for part in parts(function))


def may_jump(function: ca.Function) -> bool:
    """Whether it, or a function that it calls, holds an operation that is not continuous. A numeric one may."""
    graphs = (it for it in (function, *parts(function)) if it.class_name() in ("SXFunction", "MXFunction"))
    return bool(opaque_in(function)) or any(not _JUMPS.isdisjoint(operations(graph)) for graph in graphs)


def kinks(function: ca.Function, number: int) -> list[Kinks]:
    """For each entry of a function of ``(x, u, ...)``, the kinks that it depends on.

    A kink is an operation such as ``fmin`` on more than the input ``u``.
    """
    called = parts(function)
    sharp = _KINKS if all(map(_plain, called)) or not all(map(_has_curvature, called)) else _KINKS | {ca.OP_CALL}
    if sharp.isdisjoint(operations(function)):
        return [Kinks()] * function.numel_out(0)

    # None stands for a value that neither the state nor a noise moves.
    def behind(k: int, operation: int, marks: list[Kinks | None]) -> Kinks | None:
        moving = [mark for mark in marks if mark is not None]
        return Kinks([(number, k)] * (operation in sharp)).union(*moving) if moving else None

    merged = ca.Function("kinks", symbols := function.sx_in(), [ca.densify(function(*symbols))], {"cse": True})
    return [mark or Kinks() for mark in _marks(merged, lambda which: None if which == 1 else Kinks(), behind)]


def _plain(function: ca.Function) -> bool:
    """Whether a function that is called has no kink. A table or a solver may have any."""
    return function.class_name() in ("SXFunction", "MXFunction") and _KINKS.isdisjoint(operations(function))


def _has_curvature(function: ca.Function) -> bool:
    """The solver for kinks needs second derivatives, which a user's library or callback may lack."""
    try:
        if function.class_name() in ("External", "CallbackInternal") and not is_node(function):
            function.forward(1).forward(1)
    except RuntimeError:
        return False
    return True


def operations(function: ca.Function) -> list[int]:
    return list(map(function.instruction_id, range(function.n_instructions())))


def _marks(
    function: ca.Function, of_input: Callable[[int], Mark], of_operation: Callable[[int, int, list[Mark]], Mark]
) -> list[Mark]:
    """Carry a mark from each argument through each operation, to each stored entry of the result."""
    work: dict[int, Mark] = {}
    entries: dict[int, Mark] = {}
    for k, operation in enumerate(operations(function)):
        arguments, results = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            entries[results[1]] = work[arguments[0]]
        elif operation == ca.OP_INPUT:
            work[results[0]] = of_input(arguments[0])
        else:
            work |= dict.fromkeys(results, of_operation(k, operation, [work[i] for i in arguments]))
    return [entries[i] for i in sorted(entries)]
