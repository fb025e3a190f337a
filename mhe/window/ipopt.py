"""The window problem as a sparse nonlinear program, solved by IPOPT."""

import math
import threading
from typing import Any

import casadi as ca

from mhe.arrays import Array
from mhe.runtime.kernel import Buffered
from mhe.window.problem import Settings, Solution
from mhe.window.program import Program
from mhe.window.window import Window

_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "error_on_fail": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.option_file_name": "",  # Otherwise a file ipopt.opt in the working directory changes the results.
    "ipopt.tol": 1e-9,
    "ipopt.compl_inf_tol": 1e-11,
    "ipopt.bound_relax_factor": 1e-10,
    # When a state is 1e9 times its uncertainty, rounding error keeps the residuals above tol for good.
    "ipopt.acceptable_tol": 1e-4,
    "ipopt.acceptable_iter": 5,
    "ipopt.acceptable_compl_inf_tol": 1e-9,
}
_WARM = {
    "ipopt.warm_start_init_point": "yes",
    "ipopt.mu_init": 1e-12,
    "ipopt.warm_start_bound_push": 1e-9,
    "ipopt.warm_start_bound_frac": 1e-9,
    "ipopt.warm_start_slack_bound_push": 1e-9,
    "ipopt.warm_start_slack_bound_frac": 1e-9,
    "ipopt.warm_start_mult_bound_push": 1e-12,
    "ipopt.nlp_scaling_method": "none",
    "ipopt.fast_step_computation": "yes",
    "ipopt.mumps_permuting_scaling": 0,
    "ipopt.mumps_scaling": 0,
    "ipopt.max_iter": 40,
}
_COLD = {"ipopt.max_iter": 500}
_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")
# IPOPT's linear solver crashes the process if two threads are in it at once, even for different problems.
_ONE_AT_A_TIME = threading.RLock()


class Ipopt:
    """Solves from the shifted solution and multipliers with a tiny barrier, or cold with IPOPT's defaults."""

    def __init__(self, program: Program, settings: Settings) -> None:
        self._program = program
        most = settings.max_iterations and min(settings.max_iterations, 2**31 - 1)  # IPOPT counts in 32 bits.
        limits = {"ipopt.max_iter": most, "ipopt.max_wall_time": settings.deadline}
        self._limits = {name: limit for name, limit in limits.items() if limit is not None}
        self._stops = {
            "Maximum_Iterations_Exceeded": settings.reached(math.inf, 0),
            "Maximum_WallTime_Exceeded": settings.reached(0, math.inf),
        }
        self.width = program.multipliers
        self._pose = Buffered(program.pose())
        self._read = program.read()
        self._warm, self._cold = self._build(_WARM), self._build(_COLD)

    def _build(self, options: dict[str, Any]) -> tuple[Buffered, Buffered]:
        """A solver that takes its arguments straight from ``_pose``, and the function that reads its results."""
        nlp, derivatives = self._program.nlp
        options = _OPTIONS | options | self._limits | derivatives
        solver = Buffered(ca.nlpsol("window", "ipopt", nlp, options), self._pose.outputs)
        unknowns, _, _, on_bounds, on_rows, _ = solver.outputs
        return solver, Buffered(self._read, [solver.inputs[1], unknowns, on_bounds, on_rows])

    def solve(self, window: Window, newest: Array, cold: bool = False) -> Solution:
        solver, read = self._cold if cold else self._warm
        given = window.arrival, *self._program.scale(window.arrival, newest), window.data, window.iterate, window.memory
        self._pose.load(*given)
        self._pose.evaluate()
        with _ONE_AT_A_TIME:
            solver.evaluate()
        stats = solver.buffer.stats()
        status = stats["return_status"]
        if status == "NonIpopt_Exception_Thrown":
            raise KeyboardInterrupt  # CasADi's check for Ctrl-C throws inside IPOPT, which swallows it.
        read.evaluate()
        iterate, memory = (table.reshape(len(window.data), -1).copy() for table in read.outputs)
        if status in _SOLVED:
            return Solution(iterate, memory, "ipopt")
        if limit := self._stops.get(status):
            return Solution(iterate if stats["iter_count"] else window.iterate, memory, "ipopt", limit=limit)
        reason, culprit = status.replace("_", " ").lower(), self._program.culprit(solver.outputs[2])
        return Solution(iterate, memory, "ipopt", failure=f"IPOPT ended with '{reason}'{culprit}")
