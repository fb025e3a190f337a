"""The estimators that are timed, each behind one function: a reading and an input in, ``x(k|k)`` out."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

import mhe
from studies.speed.problems import Problem

Step = Callable[[np.ndarray, np.ndarray], Any]
# What speeds up our own warm start of IPOPT. do-mpc gets it too.
_TUNED = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-12,
    "warm_start_bound_push": 1e-9,
    "warm_start_bound_frac": 1e-9,
    "warm_start_slack_bound_push": 1e-9,
    "warm_start_slack_bound_frac": 1e-9,
    "warm_start_mult_bound_push": 1e-12,
    "nlp_scaling_method": "none",
    "fast_step_computation": "yes",
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
}


class Lap(NamedTuple):
    """One log: each sample's seconds and estimate, and the numbers of samples handed over to IPOPT and not "ok"."""

    seconds: np.ndarray
    x: np.ndarray
    handed_over: int = 0
    not_ok: int = 0


Contender = Callable[[mhe.Log], Lap]


def steps(step: Step, log: mhe.Log) -> Iterator[tuple[float, Any]]:
    """Each sample's seconds and result."""
    assert log.u is not None
    for y, u in zip(log.y, log.u, strict=True):
        started = time.perf_counter()
        result = step(y, u)
        yield time.perf_counter() - started, result


def timed(step: Step, log: mhe.Log) -> tuple[np.ndarray, list[Any]]:
    seconds, results = zip(*steps(step, log), strict=True)
    return np.array(seconds), list(results)


def step_of(estimator: mhe.Estimator) -> Step:
    def step(y: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, str, str]:
        estimate = estimator.update(y)
        estimator.predict(u)
        return estimate.x, estimate.solver, estimate.status

    return step


def ours(estimator: mhe.Estimator, fast: bool) -> Contender:
    def lap(log: mhe.Log) -> Lap:
        estimator.reset()
        seconds, results = timed(step_of(estimator), log)
        x, solvers, statuses = zip(*results, strict=True)
        return Lap(seconds, np.array(x), fast * (len(log) - solvers.count("riccati")), len(log) - statuses.count("ok"))

    return lap


def peer(start: Callable[[], Step]) -> Contender:
    def lap(log: mhe.Log) -> Lap:
        seconds, results = timed(start(), log)
        return Lap(seconds, np.reshape(results, (len(log), -1)))

    return lap


def do_mpc(problem: Problem, arrival: np.ndarray) -> Contender:
    """do-mpc on a discrete model in SX, made of the Runge-Kutta steps that all contenders get."""
    model = problem.model
    assert model.Q is not None
    return do_mpc_on(model, problem.horizon, "discrete", problem.functions()[0], arrival, model.Q)


def do_mpc_on(
    model: mhe.Model,
    horizon: int,
    kind: str,
    dynamics: ca.Function,
    arrival: np.ndarray,
    noise: np.ndarray,
    before: ArrayLike = 1.0,
    tuned: bool = True,
) -> Contender:
    """A warm start with multipliers, and no output or bookkeeping that can be turned off.

    ``kind`` is "discrete" or "continuous", and ``noise`` is the covariance of what is added to ``dynamics(x, u)``.
    ``before`` is the input ahead of the first sample, where do-mpc fills its window with copies of that sample.
    """
    with warnings.catch_warnings(action="ignore"):
        import do_mpc

    plant = do_mpc.model.Model(kind, "SX")
    x = plant.set_variable("_x", "x", (len(model.states), 1))
    u = plant.set_variable("_tvp", "u", (max(len(model.inputs), 1), 1))
    plant.set_rhs("x", dynamics(x, u[: len(model.inputs)]), process_noise=True)
    plant.set_meas("y", model.equations.output(x, 0, 0), meas_noise=True)
    plant.setup()

    estimator = do_mpc.estimator.MHE(plant)
    settings = estimator.settings
    settings.n_horizon, settings.t_step, settings.meas_from_data = horizon, model.dt, True
    settings.store_full_solution = settings.store_lagr_multiplier = False
    settings.store_solver_stats = []
    settings.supress_ipopt_output()
    settings.nlpsol_opts["calc_lam_p"] = False
    if tuned:
        settings.nlpsol_opts |= {f"ipopt.{name}": value for name, value in _TUNED.items()}
    inverse = np.linalg.inv
    estimator.set_default_objective(inverse(arrival), inverse(model.R), P_w=inverse(noise))
    estimator.bounds["lower", "_x", "x"], estimator.bounds["upper", "_x", "x"] = model.lower, model.upper
    inputs = estimator.get_tvp_template()
    estimator.set_tvp_fun(lambda _: inputs)
    estimator.setup()

    def start() -> Step:
        estimator.reset_history()
        estimator.x0, past = model.x0, np.full((horizon, u.numel()), before)
        inputs.master = ca.DM(np.append(past, past[-1]))
        estimator.set_initial_guess()

        def advance(y: np.ndarray, u: np.ndarray) -> Any:
            # do-mpc pairs y(k) with u(k-1), so this sample's input joins the window only afterwards.
            x = estimator.make_step(y[:, None])
            if len(u):
                past[:-1], past[-1] = past[1:], u
                inputs.master = ca.DM(np.append(past, u))  # The template has a stage more, which is never read.
            return x

        return advance

    return peer(start)


def filterpy(problem: Problem) -> Contender:
    """filterpy's UKF on the batch reactor, whose functions are written for it in NumPy."""
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    model = problem.model
    k1, k2, k3, k4, RT = model.parameters.values()

    def rates(x: np.ndarray) -> np.ndarray:
        a, b, c = x.tolist()
        r1, r2 = k1 * a - k2 * b * c, k3 * b * b - k4 * c
        return np.array([-r1, r1 - 2 * r2, r1 + r2])

    def flow(x: np.ndarray, dt: float) -> np.ndarray:
        first = rates(x)
        second = rates(x + dt / 2 * first)
        third = rates(x + dt / 2 * second)
        return x + dt / 6 * (first + 2 * (second + third) + rates(x + dt * third))

    def start() -> Step:
        points = MerweScaledSigmaPoints(3, alpha=1, beta=2, kappa=0)
        ukf = UnscentedKalmanFilter(3, 1, model.dt, lambda x: [RT * x.sum()], flow, points)
        ukf.x, ukf.P, ukf.Q, ukf.R = model.x0.copy(), model.P0.copy(), model.Q, model.R
        ukf.sigmas_f = points.sigma_points(ukf.x, ukf.P)

        def advance(y: np.ndarray, u: np.ndarray) -> np.ndarray:
            ukf.update(y)
            x = ukf.x
            ukf.predict()
            return x

        return advance

    return peer(start)
