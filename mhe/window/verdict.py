"""What a sweep's solution for one stage means: the step to it, and the rows that are held or free in error."""

import casadi as ca

from mhe.algebra.box import Box
from mhe.arrays import Expression
from mhe.runtime.layout import Layout
from mhe.window.linearization import Stages

# The standard deviation of a held row. It yields by the square of this, times its multiplier.
_GIVE = 1e-6
# What a row or a multiplier must be wrong by to count, in units of the state's uncertainty.
_SLACK = 1e-9
#: The fields of a stage that a verdict needs. They are the last of its table.
FIELDS = ("value", "lower", "upper", "Jx", "Jv", "Jw", "nu", "dnu")


def give(linear: Stages) -> list[float]:
    """For each row, its standard deviation when it is held."""
    return [1 if row < linear.soft else _GIVE for row in range(linear.rows)]


def unknowns(linear: Stages, held: int) -> Layout:
    """A stage's solution, with ``x`` for the change of its state."""
    system = linear.problem.system
    return Layout(nu=linear.layout.patterns["Sv"].size2(), eta=held, omega=system.nw, x=system.n)


def verdict(
    linear: Stages,
    stage: dict[str, Expression],
    found: dict[str, Expression],
    iterate: Expression,
    sides: Expression,
    scale: Expression,
    box: Box,
) -> list[Expression]:
    """``step``, ``target``, ``wrong`` and ``forces``, and this stage's part of the ``summary`` but for the cost."""
    nu, eta, omega, change = found.values()
    x, noises = iterate[: change.numel()], ca.vertcat(stage["nu"] + stage["dnu"] @ nu, omega)
    step = ca.vertcat(change, noises - iterate[change.numel() :])
    target = ca.vertcat(box.clip(x + change), noises)

    value = stage["value"] + stage["Jx"] @ change + stage["Jv"] @ nu + stage["Jw"] @ omega
    wrong, yielded = value - ca.fmin(ca.fmax(value, stage["lower"]), stage["upper"]), 0
    forces = type(x)(linear.rows, 1)
    if eta.numel():
        forces = -sides * eta / ca.DM(give(linear))
        wrong = ca.if_else(sides, sides * ca.fmin(forces, 0), wrong)
        yielded = ca.sumsqr(_GIVE * eta[linear.soft :, 0])
    wrong = wrong * (ca.fabs(wrong) > _SLACK)
    # Rounding error in a large state is no step, however small that state's uncertainty.
    length = ca.sumsqr(change / (scale + 1e-6 * ca.fabs(x)))
    summary = ca.vertcat(length, 0, ca.sum1(wrong != 0), yielded)
    return [ca.densify(each) for each in (step, target, wrong, forces, summary)]
