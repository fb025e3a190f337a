"""The solution of implicit equations, as an expression that differentiates and compiles like any other."""

import math

import casadi as ca

from mhe.arrays import Expression


def implicit(
    residual: Expression, unknown: Expression, guess: Expression, typical: Expression, small_residual: float = 1e-15
) -> Expression:
    """The ``unknown`` that makes ``residual`` zero, by Newton's method; NaN where that does not converge.

    Convergence is judged relative to ``typical``, the size of what each unknown is added to or stands for.
    """
    own = {entry.element_hash() for entry in ca.vertsplit(unknown)}
    others = ca.vertcat(ca.SX(0, 1), *(s for s in ca.symvar(residual) if s.element_hash() not in own))
    solver = ca.rootfinder(
        "newton",
        "fast_newton",
        ca.Function("residual", [unknown, others], [residual]),
        {"error_on_fail": False, "max_iter": 40, "abstol": small_residual, "abstolStep": 1e-13},
    )
    solution = solver(guess, others)
    # The solver returns its last iterate whatever happened, so measure the step that it would take next.
    step = ca.substitute(ca.solve(ca.jacobian(residual, unknown), residual), unknown, solution)
    size = ca.fabs(solution) + ca.fabs(typical)
    converged = ca.logic_all(ca.densify(ca.fabs(step) <= 1e-7 * size + 1e-12))
    return solution + ca.if_else(converged, 0, math.nan)
