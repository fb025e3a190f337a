"""The KKT conditions of the QP: which of its rows a sweep's solution violates, or holds with the wrong multiplier."""

import casadi as ca
import numpy as np

from mhe.algebra.box import Box
from mhe.arrays import Expression
from mhe.runtime.layout import Layout
from mhe.solvers.linearization import StagewiseQP

# An active row is a reading with this standard deviation. It gives way by the square of that, times its multiplier.
_ACTIVE_STD = 1e-6
# What a row or a multiplier must be wrong by to count, in standard deviations of the states.
_TOLERANCE = 1e-9
#: The fields of a stage that ``check`` needs. They are the last of its table.
FIELDS = ("value", "lower", "upper", "Jx", "Jv", "Jw", "nu", "dnu")


class KKT:
    """An active set, and what the sweep with it has found. Each table has a row per stage."""

    def __init__(self, linear: StagewiseQP) -> None:
        #: -1 or 1 for a row that is held at its lower or upper limit, and else 0. A smaller size makes it a penalty.
        self.active = np.zeros((linear.stages, linear.rows))
        #: Zero where the conditions hold. Elsewhere its sign is that of the change which ``active`` needs.
        self.violation = np.zeros_like(self.active)
        #: Those of the active rows. They should be positive.
        self.multipliers = np.zeros_like(self.active)
        #: The step's squared norm, the cost, the number of violations, and the squared slack of the active rows.
        self.summary = np.zeros(4)
        #: All multipliers, if the table asks for them.
        self.duals = [np.zeros((linear.stages, linear.duals.size))] if linear.duals else []


def unit(size: Expression, scale: Expression) -> Expression:
    """What a state's step is measured in. Rounding error in one of this size is no step, however small its scale."""
    return scale + 1e-6 * size


def active_std(linear: StagewiseQP) -> list[float]:
    """For each row, its standard deviation when it is active."""
    return [1 if row < linear.soft else _ACTIVE_STD for row in range(linear.rows)]


def unknowns(linear: StagewiseQP, rows: int) -> Layout:
    """A stage's solution, with ``x`` for the change of its state."""
    system = linear.problem.system
    return Layout(nu=linear.layout.patterns["Sv"].size2(), eta=rows, omega=system.nw, x=system.n)


def check(
    linear: StagewiseQP,
    stage: dict[str, Expression],
    found: dict[str, Expression],
    iterate: Expression,
    active: Expression,
    scale: Expression,
    box: Box,
) -> list[Expression]:
    """A stage's ``step``, ``target``, ``violation`` and ``multipliers``; and its ``summary`` but for the cost."""
    nu, eta, omega, change = found.values()
    x = iterate[: change.numel()]
    noises = ca.vertcat(stage["nu"] + stage["dnu"] @ nu, omega)
    step = ca.vertcat(change, noises - iterate[change.numel() :])
    target = ca.vertcat(box.clip(x + change), noises)

    value = stage["value"] + stage["Jx"] @ change + stage["Jv"] @ nu + stage["Jw"] @ omega
    violation = value - ca.fmin(ca.fmax(value, stage["lower"]), stage["upper"])
    multipliers = type(x)(linear.rows, 1)
    slack = 0
    if eta.numel():
        multipliers = -active * eta / ca.DM(active_std(linear))
        violation = ca.if_else(active, active * ca.fmin(multipliers, 0), violation)
        slack = ca.sumsqr(_ACTIVE_STD * eta[linear.soft :, 0])
    violation = violation * (ca.fabs(violation) > _TOLERANCE)
    square = ca.sumsqr(change / unit(ca.fabs(x), scale))
    summary = ca.vertcat(square, 0, ca.sum1(violation != 0), slack)
    return [ca.densify(each) for each in (step, target, violation, multipliers, summary)]
