"""Finding where a model's slopes may jump."""

import casadi as ca

# A call may be to a table, or to a solver of equations that have kinks of their own.
_KINKS = {ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS, ca.OP_SIGN, ca.OP_COPYSIGN, ca.OP_LT, ca.OP_LE, ca.OP_CALL}

#: Each kink is known by the number of its function, and its place in that.
Kinks = frozenset[tuple[int, int]]


def kinks(*functions: ca.Function) -> list[list[Kinks]]:
    """For each entry of each function of ``(x, u, ...)``, the kinks that it depends on.

    A kink is an operation such as ``fmin`` on more than the input ``u``.
    """
    return [_kinks(function, number) for number, function in enumerate(functions)]


def _kinks(given: ca.Function, number: int) -> list[Kinks]:
    function = ca.Function("kinks", symbols := given.sx_in(), [ca.densify(given(*symbols))], {"cse": True})
    entries = [Kinks()] * function.numel_out(0)
    work: dict[int, Kinks | None] = {}  # None stands for a value that neither the state nor a noise moves.
    for k in range(function.n_instructions()):
        operation, arguments = function.instruction_id(k), function.instruction_input(k)
        if operation == ca.OP_INPUT:
            behind = None if arguments[0] == 1 else Kinks()
        else:
            moving = [it for i in arguments if (it := work[i]) is not None]
            behind = Kinks([(number, k)] * (operation in _KINKS)).union(*moving) if moving else None
        if operation == ca.OP_OUTPUT:
            entries[function.instruction_output(k)[1]] = behind or Kinks()
        else:
            work |= dict.fromkeys(function.instruction_output(k), behind)
    return entries
