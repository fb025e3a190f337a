"""The window problem as a sparse nonlinear program, solved by IPOPT."""

import threading
from typing import Any

import casadi as ca
import numpy as np

from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Buffered
from mhe.solvers.covariance import Covariance
from mhe.solvers.linearization import Linearization
from mhe.solvers.local import Limits
from mhe.solvers.program import Program
from mhe.solvers.solution import Solution
from mhe.solvers.sqp import is_logged, log_heading, log_iteration
from mhe.solvers.termination import Budget, Status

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
_FUNCTIONS = ("algebraic", "constraints", "soft_constraints", "equalities", "output", "dynamics")
# IPOPT's linear solver crashes the process if two threads are in it at once, even for different problems.
_ONE_AT_A_TIME = threading.RLock()


class Ipopt:
    """A local solver. It starts from the shifted multipliers with a tiny barrier, or ``cold`` with IPOPT's defaults.

    Unless it is made the primary solver, it is built at its first call, and keeps no multipliers. ``failure`` says why
    the last solve failed, if it did.
    """

    def __init__(self, linear: Linearization, covariance: Covariance, limits: Limits, budget: Budget) -> None:
        self._linear = linear
        self._work = linear.work
        self._covariance = covariance
        self._limits = limits
        self._budget = budget
        self._primary = False
        self._solvers: dict[bool, tuple[Buffered, Buffered]] = {}
        self.failure = ""

    def make_primary(self, compiler: Compiler) -> None:
        self._build(compiler)
        self._primary = True
        self._work.memory = np.zeros((self._work.stages, self._program.multipliers))

    def solve(self, cold: bool) -> Solution:
        work = self._work
        if not self._solvers:
            self._build(Compiler(False))  # A rare hand-over is not worth the wait for a compiler.
        solver, read = self._solvers[cold]
        multipliers = work.memory if self._primary and not cold else 0
        self._pose.load(
            work.arrival, *self._program.scale(work.arrival, work.newest), work.data, work.point, multipliers
        )
        self._pose.evaluate()
        with _ONE_AT_A_TIME:
            solver.evaluate()
        stats = solver.buffer.stats()
        status = self._status(stats["return_status"])
        work.iterations[0] += stats["iter_count"]
        if is_logged():
            _log(stats, status)
        if status != Status.CONVERGED and status != Status.IPOPT_FAILED and not stats["iter_count"]:
            return Solution(Status.NO_STEP, cause=status)
        read.evaluate()
        if status == Status.IPOPT_FAILED:
            reason = stats["return_status"].replace("_", " ").lower()
            return self._failed(f"IPOPT ended with '{reason}'{self._program.culprit(solver.outputs[2])}")
        if not self._covariance.write_belief(is_current=False):
            return self._failed("The covariance is not finite")
        cost = self._linear.merit.item(0)
        solution = self._limits.checked(Solution(status, cost, self._linear.readings.item(0), by_ipopt=True))
        if self._primary and solution.usable:
            work.memory[...] = read.outputs[1]
        return solution

    def _status(self, own: str) -> Status:
        if own == "NonIpopt_Exception_Thrown":
            raise KeyboardInterrupt  # CasADi's check for Ctrl-C throws inside IPOPT, which swallows it.
        if own == "Maximum_Iterations_Exceeded" and self._budget.max_iterations is not None:
            return Status.MAX_ITERATIONS
        if own == "Maximum_WallTime_Exceeded":
            return Status.DEADLINE
        return Status.CONVERGED if own in _SOLVED else Status.IPOPT_FAILED

    def _failed(self, reason: str) -> Solution:
        """The reason gains the name of a function that is undefined at the newest states, if one is."""
        problem = self._linear.problem
        system = problem.system
        inputs = self._work.data[:-20:-1, problem.data["reading"]][:, system.reading["u"]]
        points = zip(self._work.point[::-1, : system.n], inputs, strict=False)
        fault = next(filter(None, (system.fault(x, u, *_FUNCTIONS) for x, u in points)), None)
        self.failure = f"{reason}: {fault}" if fault else reason
        return Solution(Status.IPOPT_FAILED)

    def _build(self, compiler: Compiler) -> None:
        """For each start: a solver that takes its arguments straight from ``_pose``, and what reads its results."""
        work = self._work
        self._program = Program(self._linear.problem, work.stages, work.arrival_layout, work.belief_layout, compiler)
        self._pose = Buffered(self._program.pose())
        nlp, derivatives = self._program.nlp
        read = self._program.read()
        most = self._budget.max_iterations and min(self._budget.max_iterations, 2**31 - 1)  # IPOPT counts in 32 bits.
        limits = {"ipopt.max_iter": most, "ipopt.max_wall_time": self._budget.deadline}
        limits = {name: limit for name, limit in limits.items() if limit is not None}
        solvers = {}
        for cold, options in ((False, _WARM), (True, _COLD)):
            function = ca.nlpsol("window", "ipopt", nlp, _OPTIONS | options | limits | derivatives)
            solver = Buffered(function, self._pose.outputs)
            unknowns, _, _, on_bounds, on_rows, _ = solver.outputs
            solvers[cold] = solver, Buffered(read, [solver.inputs[1], unknowns, on_bounds, on_rows], [work.point])
        self._solvers = solvers


def _log(stats: dict[str, Any], status: Status) -> None:
    """IPOPT's rows start at zero, and each has the largest entry of the step that led to it."""
    log_heading("IPOPT")
    columns = [stats.get("iterations", {}).get(name, []) for name in ("obj", "inf_pr", "d_norm", "alpha_pr")]
    for number, (cost, infeasibility, norm, alpha) in enumerate(zip(*columns, strict=True)):
        last = number == len(columns[0]) - 1
        log_iteration(number, cost, infeasibility, norm, alpha, status if last else Status.RUNNING)
