"""acados as a contender. It crashes beside CasADi 3.8, so it runs in a process and an environment of its own."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

import mhe
from studies.speed.contenders import Contender, Lap, Step, peer
from studies.speed.problems import Problem

_FOLDERS = "import acados, json; print(json.dumps([acados.DIR, acados.TERA_PATH, acados.TEMPLATE_DIR, acados.LIB_DIR]))"
_VARIABLES = ("ACADOS_SOURCE_DIR", "TERA_PATH", "ACADOS_PYTHON_INTERFACE_PATH", "LD_LIBRARY_PATH")


def acados(problem: Problem, arrival: np.ndarray, method: str, python: Path, cleanup: ExitStack) -> Contender:
    """Start the other process, and wait until it has built its solver. It times itself."""
    python = python.absolute()
    folders = json.loads(subprocess.check_output([python, "-c", _FOLDERS]))
    variables = os.environ | dict(zip(_VARIABLES, folders, strict=True))
    variables["PYTHONPATH"] = str(Path(__file__).parents[2])
    child = subprocess.Popen(
        [python, "-m", __name__, problem.plant, str(problem.horizon), json.dumps(arrival.tolist()), method],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=variables,
        cwd=cleanup.enter_context(TemporaryDirectory()),
    )
    cleanup.enter_context(child)

    def lap(log: mhe.Log) -> Lap:
        assert child.stdout is not None
        print(json.dumps([np.asarray(log.u).tolist(), log.y.tolist()]), file=child.stdin, flush=True)
        seconds, x = json.loads(child.stdout.readline())
        return Lap(np.array(seconds), np.array(x))

    if child.stdout is None or child.stdout.readline() != "ready\n":
        raise RuntimeError("acados could not build its solver.")
    return lap


def _solver(problem: Problem, arrival: np.ndarray, method: str) -> Any:
    """The process noise is the control."""
    from acados.acados_template import AcadosOcp, AcadosOcpSolver

    model, (step, output) = problem.model, problem.functions()
    assert model.Q is not None
    n, m = len(model.states), len(model.outputs)
    x, w, u = ca.SX.sym("x", n), ca.SX.sym("w", n), ca.SX.sym("u", len(model.inputs))
    weight = np.linalg.inv(model.R)

    ocp = AcadosOcp()
    ocp.model.name, ocp.model.x, ocp.model.u, ocp.model.p = "window", x, w, u
    ocp.model.disc_dyn_expr = step(x, u) + ca.DM(np.sqrt(model.Q.diagonal())) * w
    ocp.parameter_values, ocp.dims.N = np.ones(len(model.inputs)), problem.horizon
    for suffix, residual, weights in (
        ("_0", [output(x), w, x], [weight, np.eye(n), np.linalg.inv(arrival)]),
        ("", [output(x), w], [weight, np.eye(n)]),
        ("_e", [output(x)], [weight]),
    ):
        setattr(ocp.cost, f"cost_type{suffix}", "NONLINEAR_LS")
        setattr(ocp.model, f"cost_y_expr{suffix}", ca.vertcat(*residual))
        setattr(ocp.cost, f"W{suffix}", block_diag(*weights))
        setattr(ocp.cost, f"yref{suffix}", np.zeros(m + n * (len(residual) - 1)))
        bounded = np.flatnonzero(np.isfinite(model.lower))
        setattr(ocp.constraints, f"idxbx{suffix}", bounded)
        setattr(ocp.constraints, f"lbx{suffix}", model.lower[bounded])
        setattr(ocp.constraints, f"ubx{suffix}", np.minimum(model.upper[bounded], 1e3))
    options = ocp.solver_options
    options.tf = float(problem.horizon)  # Stage costs are multiplied by their interval, so make that 1.
    options.integrator_type, options.hessian_approx = "DISCRETE", "GAUSS_NEWTON"
    options.qp_solver, options.nlp_solver_type = "PARTIAL_CONDENSING_HPIPM", method
    options.hpipm_mode, options.qp_solver_warm_start = "SPEED", 1
    return AcadosOcpSolver(ocp, verbose=False)


def _contender(problem: Problem, arrival: np.ndarray, method: str) -> Contender:
    """With ", own timer" after the method, a step's time is what acados reports for its solve."""
    method, _, own_timer = method.partition(", ")
    solver, model, N = _solver(problem, arrival, method), problem.model, problem.horizon
    solves: list[float] = []
    n, m = len(model.states), len(model.outputs)

    def start() -> Step:
        solver.reset()
        for k in range(N + 1):
            solver.set(k, "x", model.x0)
        references, inputs = np.zeros((N + 1, m + n)), np.ones((N + 1, len(model.inputs)))
        centre, fresh = model.x0, True

        def advance(y: np.ndarray, u: np.ndarray) -> np.ndarray:
            nonlocal centre, fresh
            references[:-1], inputs[:-1] = references[1:], inputs[1:]
            references[0 if fresh else N :, :m], inputs[N], fresh = y, u, False
            solver.cost_set(0, "yref", np.concatenate((references[0], centre)))
            for k in range(1, N):
                solver.cost_set(k, "yref", references[k])
            solver.cost_set(N, "yref", y)
            for k in range(N if len(u) else 0):
                solver.set(k, "p", inputs[k])
            solver.solve()
            if own_timer:
                solves.append(np.asarray(solver.get_stats("time_tot")).item())
            centre = solver.get(1, "x")
            return solver.get(N, "x")

        return advance

    def lap(log: mhe.Log) -> Lap:
        solves.clear()
        whole = peer(start)(log)
        return whole._replace(seconds=np.array(solves)) if own_timer else whole

    return lap


def _serve(plant: str, horizon: str, arrival: str, method: str) -> None:
    # acados prints from C, so the answers get a descriptor of their own.
    with os.fdopen(os.dup(1), "w", buffering=1) as answers, open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
        contender = _contender(Problem(plant, int(horizon)), np.array(json.loads(arrival)), method)
        answers.write("ready\n")
        for line in sys.stdin:
            u, y = map(np.array, json.loads(line))
            lap = contender(mhe.Log(None, u, y))
            answers.write(json.dumps([lap.seconds.tolist(), lap.x.tolist()]) + "\n")


if __name__ == "__main__":
    _serve(*sys.argv[1:])
