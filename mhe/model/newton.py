"""The solution of implicit equations, as an expression that differentiates and compiles like any other."""

import math

import casadi as ca

from mhe.arrays import Expression

# Newton's method stops at a step this short, in the unknowns' own units. The residuals' units are not known.
_OPTIONS = {"error_on_fail": False, "max_iter": 40, "abstol": 0, "abstolStep": 1e-13}
# Rounding a number to so fine a grid leaves it as it is, but with a slope of zero.
_SHIFT = 2.0**400


def newton(residual: ca.Function, slopes: ca.Function) -> tuple[ca.Function, ca.Function]:
    """``(guess, given)`` to the last iterate; and ``(iterate, given)`` to the step that would come next.

    ``residual`` takes ``(unknowns, given)``, and ``slopes`` gives its Jacobian and its value. The solver returns
    whatever happened, so only that step tells whether it converged.
    """
    solver = ca.rootfinder("newton", "fast_newton", residual, _OPTIONS | {"jacobian_function": slopes})
    symbols = slopes.mx_in()
    return solver, constant("next_step", symbols, ca.solve(*slopes(*symbols), "qr", {"eps": 0}))


def constant(name: str, symbols: list[Expression], value: Expression) -> ca.Function:
    """A function that is not differentiated. Its slope may be NaN, so only steps such as ``floor`` may use it."""
    options = {"never_inline": True, "is_diff_in": [False] * len(symbols), "is_diff_out": [False]}
    return ca.Function(name, symbols, [value], options)


def if_converged(value: Expression, step: Expression, size: Expression) -> Expression:
    """The value; or NaN, if the next step is not small beside ``size``."""
    return value + ca.if_else(ca.sum1(ca.fabs(step) <= 1e-7 * size) == step.numel(), 0, math.nan)


def implicit(residual: Expression, z: Expression, first: Expression, near: Expression) -> Expression:
    """The ``z`` that makes ``residual`` zero, or NaN. The guess is ``near``, or failing that ``first``."""
    own = {entry.element_hash() for entry in ca.vertsplit(z)}
    others = ca.vertcat(ca.SX(0, 1), *(s for s in ca.symvar(residual) if s.element_hash() not in own))
    ratio, unit = ca.SX.sym("ratio", z.numel()), ca.SX.sym("unit", z.numel())
    scaled, symbols = ca.substitute(residual, z, unit * ratio), [ratio, ca.vertcat(others, unit)]
    solver, next_step = newton(
        ca.Function("residual", symbols, [scaled]), ca.Function("slopes", symbols, [ca.jacobian(scaled, ratio), scaled])
    )
    typical = ca.if_else(first == 0, 1, ca.fabs(first))

    def solved(guess: Expression, others: Expression) -> Expression:
        unit = ca.if_else(guess == 0, typical, ca.fabs(guess))
        ratio = solver(guess / unit, given := ca.vertcat(others, unit))
        return if_converged(unit * ratio, unit * next_step(ratio, given), unit * ca.fabs(ratio) + 1e-5 * typical)

    if not near.numel():
        return solved(first, others)
    # The search for a start takes no part in derivatives, where the NaN of its failure would spread.
    symbols = [ca.SX.sym("near", z.numel()), ca.SX.sym("others", others.numel())]
    found = solved(*symbols)
    start = constant("start", symbols, ca.if_else(ca.fabs(found) < math.inf, found, first))(near, others)
    return solved(ca.floor(start * _SHIFT) / _SHIFT, others)
