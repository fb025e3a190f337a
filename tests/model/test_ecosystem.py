"""The library beside other packages: python-control, do-mpc, Dask, and a third party's arrival cost."""

import copy
import math
import os
import pickle
import runpy
import subprocess
import sys
import warnings
import zipfile

import casadi as ca
import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from plants import walk

import mhe

PRIOR = {"x0": 0, "P0": 1, "Q": 0.1, "R": 0.5}


def imported(name):
    with warnings.catch_warnings(action="ignore"):
        return pytest.importorskip(name)


@pytest.mark.parametrize("sampled", [False, True])
def test_a_python_control_system_reaches_its_steady_kalman_filter(sampled):
    control = imported("control")
    plant = control.ss([[0, 1], [-2, -0.3]], [[0], [1]], [[1, 0]], [[0.5]], states=["s", "v"], inputs="force")
    discrete, u = plant.sample(0.2), np.sin(np.arange(200))
    model = mhe.Model.from_control(discrete, **PRIOR) if sampled else mhe.Model.from_control(plant, dt=0.2, **PRIOR)
    assert (model.states, model.inputs, model.dt) == (("s", "v"), ("force",), 0.2)
    log = mhe.simulate(model.replace(Q=0, R=1e-30), 200, [1, 0], u)
    assert_allclose(log.y[:, 0], control.forced_response(discrete, log.t, u, [1, 0]).outputs, atol=1e-7)
    estimator = mhe.EKF(model)
    estimator.run(log)
    assert_allclose(estimator.predict().P, control.dlqe(discrete.A, np.eye(2), discrete.C, 0.1 * np.eye(2), 0.5)[1])


def test_what_python_control_cannot_give_is_refused():
    control = imported("control")
    with pytest.raises(mhe.ModelError, match=r"control\.ss"):
        mhe.Model.from_control(control.tf(1, [1, 1]), **PRIOR)
    with pytest.raises(mhe.ModelError, match=r"sampled every 0\.5"):
        mhe.Model.from_control(control.ss(1, 1, 1, 0, 0.5), dt=1, **PRIOR)


def test_the_advice_for_a_transfer_function_works():
    control = imported("control")
    lag = control.tf(1, [1, 1])
    model = mhe.Model.from_control(control.ss(lag), **PRIOR)
    assert model.measure(mhe.EKF(model).predict(1).x) == pytest.approx(1 - np.exp(-1))
    with pytest.raises(mhe.ModelError, match="no states, so"):
        mhe.Model.from_control(control.ss(control.tf(2, 1)), **PRIOR)
    with pytest.raises(mhe.ModelError, match=r"NonlinearIOSystem; got FrequencyResponseData\.$"):
        mhe.Model.from_control(control.frd(lag, [1, 2]), **PRIOR)


def swing(t, x, u, params):
    return [x[1], u[0] - params["g"] * math.sin(x[0]) - params["drag"][1] * x[1] * len(range(params["links"]))]


def control_system(kind):
    control, params = imported("control"), {"g": 2.0, "drag": np.array([0, 0.3]), "links": 1}
    names = {"states": ["angle", "rate"], "inputs": "torque", "params": params, "name": "arm"}
    if kind == "discrete":
        return control.nlsys(lambda t, x, u, p: x + 0.1 * np.array(swing(t, x, u, p)), None, dt=0.1, **names)
    arm = control.nlsys(swing, lambda t, x, u, p: [math.sin(x[0])], outputs="height", **names)
    if kind == "continuous":
        return arm
    motor = control.ss(-2, 2, 1, 0, inputs="volts", outputs="torque", name="motor")
    return control.interconnect([motor, arm], inputs="volts", outputs="height")


@pytest.mark.parametrize("kind", ["continuous", "discrete", "interconnected"])
def test_a_nonlinear_python_control_system_gives_its_own_response_and_linearisation(kind):
    control, system = imported("control"), control_system(kind)
    model, start = mhe.Model.from_control(system, dt=0.1, **PRIOR), [0.5] * system.nstates
    assert (model.states, model.parameters) == (tuple(system.state_labels), {"g": 2, "links": 1})
    log = mhe.simulate(pickle.loads(pickle.dumps(model)).replace(Q=0, R=1e-30, parameters={"g": 3}), 8, start, 0.4)
    exact = {} if kind == "discrete" else {"solve_ivp_kwargs": {"rtol": 1e-10, "atol": 1e-12}}
    response = control.input_output_response(system, log.t, 0.4, start, params={"g": 3}, squeeze=False, **exact)
    assert_allclose(log.y, response.outputs.T, atol=1e-7)

    # No output here depends on the input, so the first reading needs none.
    C = system.linearize(np.zeros(system.nstates), 0).C
    expected = C.T @ np.linalg.solve(C @ C.T + 0.5 * np.eye(len(C)), log.y[0])
    assert_allclose(mhe.EKF(model).update(log.y[0]).x, expected, atol=1e-5)


def test_a_parameter_of_a_python_control_system_is_estimated():
    control = imported("control")
    system = control.nlsys(lambda t, x, u, p: p.get("gain", 1) * u, None, states=1, inputs=1, dt=True)
    model = mhe.Model.from_control(system, parameters={"gain": 0}, x0=0, P0=0, Q=0, R=1)
    estimator = mhe.MHE(model.with_unknowns(gain=mhe.Unknown(1)), 2)
    estimator.predict(1)
    assert estimator.update(3)["gain"] == pytest.approx(1.5)


@pytest.mark.parametrize("use", [np.sin, math.sin, lambda t: 2 * t, lambda t: t > 5, lambda t: np.ones(1) * t])
def test_a_python_control_system_that_uses_its_time_is_refused_with_advice_that_works(use):
    control = imported("control")
    with pytest.raises(mhe.ModelError, match="clock as a state"):
        mhe.Model.from_control(control.nlsys(lambda t, x, u, p: use(t) - x, None, states=1), **PRIOR)
    clocked = control.nlsys(lambda t, x, u, p: [2 * x[1], 1], None, states=["s", "clock"])
    assert mhe.EKF(mhe.Model.from_control(clocked, x0=0, P0=[1, 0], Q=0, R=1)).predict(dt=3)["s"] == pytest.approx(9)


def pendulum(kind, symbols="SX"):
    model = imported("do_mpc").model.Model(kind, symbols)
    q, force = model.set_variable("_x", "q", (2, 1)), model.set_variable("_u", "force")
    damping = model.set_variable("_p", "damping")
    rate = ca.vertcat(q[1], force - ca.sin(q[0]) - damping * q[1])
    model.set_rhs("q", rate if kind == "continuous" else q + 0.1 * rate, process_noise=True)
    model.set_meas("angle", q[0])
    model.set_meas("force_read", force, meas_noise=False)
    model.setup()
    return model


@pytest.mark.filterwarnings(r"ignore:\s*casadi. a numpy function")
@pytest.mark.parametrize(("kind", "symbols"), [("discrete", "SX"), ("discrete", "MX"), ("continuous", "SX")])
def test_the_documented_mapping_gives_do_mpcs_own_estimate(kind, symbols):
    theirs = pendulum(kind, symbols)
    P_x, P_v, P_w, x0 = np.diag([2.0, 3.0]), np.array([[40.0]]), np.diag([50.0, 7.0]), np.array([0.5, 0.0])
    y, u = [0.62, 0.55, 0.7, 0.66], [1.0, -0.5, 0.3, 2.0]

    peer = imported("do_mpc").estimator.MHE(theirs, [])
    peer.set_param(n_horizon=4, t_step=0.1, meas_from_data=False, collocation_deg=4)
    peer.settings.supress_ipopt_output()
    peer.set_default_objective(P_x, P_v, P_w=P_w)
    readings, constants = peer.get_y_template(), peer.get_p_template()
    constants["damping"] = 0.2
    for k in range(4):
        readings["y_meas", k] = np.array([y[k], u[k]])
    peer.set_y_fun(lambda t: readings)
    peer.set_p_fun(lambda t: constants)
    peer.setup()
    peer.x0 = x0
    peer.set_initial_guess()
    expected = peer.make_step(np.array([[y[-1]], [u[-1]]]))

    noises = {name: np.linalg.inv(weight) for name, weight in {"P0": P_x, "Q": P_w, "R": P_v}.items()}
    model = mhe.Model.from_do_mpc(theirs, parameters={"damping": 0.2}, dt=0.1, x0=x0, **noises)
    assert (model.states, model.inputs, model.outputs) == (("q_0", "q_1"), ("force",), ("angle",))
    estimator = mhe.MHE(model, horizon=4)
    for k in range(4):
        estimator.predict(u[k])
        estimate = estimator.update(y[k])
    assert_allclose(estimate.x, expected.ravel(), atol=1e-6)


def test_a_do_mpc_dae_with_a_time_varying_parameter():
    theirs = imported("do_mpc").model.Model("continuous")
    c, z, feed = (theirs.set_variable(*pair) for pair in (("_x", "c"), ("_z", "z"), ("_tvp", "feed")))
    theirs.set_rhs("c", feed - z)
    theirs.set_alg("z", z - 2 * c)
    with pytest.raises(mhe.ModelError, match="setup"):
        mhe.Model.from_do_mpc(theirs, **PRIOR)
    theirs.setup()
    with pytest.raises(mhe.ModelError, match="algebraic_states has no entry for z"):
        mhe.Model.from_do_mpc(theirs, **PRIOR)
    estimate = mhe.EKF(mhe.Model.from_do_mpc(theirs, algebraic_states={"z": 0}, **PRIOR)).predict({"feed": 2})
    assert (estimate["c"], estimate["z"]) == pytest.approx((1 - np.exp(-2), 2 - 2 * np.exp(-2)))


@pytest.mark.parametrize("symbols", ["SX", "MX"])
def test_an_equality_may_use_do_mpcs_symbols_and_what_only_it_needs(symbols):
    theirs, settings = masses(symbols), PRIOR | {"parameters": {"A": np.eye(2)}}
    for equality in ([theirs.x["q", 1] - theirs.tvp["ceiling"]], lambda x, u, p: [x.q_1 - u.ceiling]):
        model = mhe.Model.from_do_mpc(theirs, equalities=equality, **settings)
        assert model.inputs == ("force", "wind", "ceiling")
        assert_allclose(mhe.EKF(model).update([3, 9], [0, 0, 1.5]).x, [3 / (1 + 0.5), 1.5], atol=1e-6)


def masses(symbols):
    """As do-mpc's examples have it: vectors and a matrix, and a set-point and a weight for the controller alone."""
    model = imported("do_mpc").model.Model("discrete", symbols)
    q, force = model.set_variable("_x", "q", (2, 1)), model.set_variable("_u", "force")
    target, wind, _ = (model.set_variable("_tvp", name) for name in ("target", "wind", "ceiling"))
    A, weight = model.set_variable("_p", "A", (2, 2)), model.set_variable("_p", "weight")
    model.set_expression("cost", weight * (q[0] - target) ** 2)
    model.set_rhs("q", A @ q + ca.vertcat(force, wind), process_noise=True)
    model.set_meas("read", q)
    model.setup()
    return model


@pytest.mark.parametrize("symbols", ["SX", "MX"])
def test_do_mpcs_vectors_go_by_their_own_names_and_what_is_unused_is_not_asked_for(symbols):
    theirs, A, P0 = masses(symbols), np.array([[1, 2], [3, 4]]), [[2, 1], [1, 3]]
    settings = {"parameters": {"A": A}, "x0": {"q": [1, 2]}, "P0": {"q": P0}, "Q": {"q": 0.1}, "R": {"read": [1, 2]}}
    model = mhe.Model.from_do_mpc(theirs, bounds={"q": (-4, [20, None])}, **settings)
    assert (model.inputs, len(model.parameters)) == (("force", "wind"), 4)
    assert (model.lower.tolist(), model.upper.tolist()) == ([-4, -4], [20, np.inf])
    assert_allclose(model.R, np.diag([1, 2]))
    estimate = mhe.EKF(model).predict([1, -1])
    assert_allclose(estimate.x, [6, 10])
    assert_allclose(estimate.P, A @ P0 @ A.T + 0.1 * np.eye(2))
    for every_tvp in ([1, 7, -1, 7], {"force": 1, "target": 7, "wind": -1, "ceiling": 7}):
        assert_allclose(copy.deepcopy(mhe.EKF(model.replace(R=2))).predict(every_tvp).x, [6, 10])
    copied = pickle.loads(pickle.dumps(model))
    assert_allclose(mhe.EKF(copied).run(np.full((2, 2), np.nan), [[1, 7, -1, 7]] * 2).x[1], [6, 10])
    with pytest.raises(mhe.DataError, match=r"needs 2 values \(force, wind\)"):
        mhe.EKF(model).predict([1, 2, 3])

    for limit in ([theirs.x["q", 1] - theirs.tvp["ceiling"]], lambda x, u, p: [x.q_1 - u.ceiling]):
        limited = mhe.Model.from_do_mpc(theirs, constraints=limit, **settings | {"x0": theirs.x(1)})
        assert limited.inputs == ("force", "wind", "ceiling")
        assert mhe.EKF(limited, constrain=True).update([0, 9], [0, 0, 1.5])["q_1"] == pytest.approx(1.5)
    every = ("force", "target", "wind", "ceiling")
    whole = mhe.Model.from_do_mpc(theirs, inputs=every, **settings | {"parameters": [1, 3, 2, 4, 0]})
    assert_allclose(mhe.EKF(whole).predict([1, 7, -1, 7]).x, [6, 10])
    with pytest.raises(mhe.ModelError, match="bounds of 'q' needs one number, or 2; got 3"):
        mhe.Model.from_do_mpc(theirs, bounds={"q": ([0, 0, 0], None)}, **settings)


MODEL_FILE = """
import casadi as ca
import mhe

def drain(level):
    return 0.3 * ca.sqrt(level)

model = mhe.Model(states=["h"], outputs=["h"], ode=lambda x, u, p: [0.5 - drain(x.h)], output=lambda x, u, p: [x.h],
                  x0=2, P0=0.1, Q=0.01, R=0.1, bounds={"h": (0, None)})
estimators = {"EKF": mhe.EKF(model), "MHE": mhe.MHE(model, 3, "ukf", loss=lambda r: ca.log(1 + r**2))}
"""


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.slow
def test_a_dask_cluster_gives_the_serial_result(tmp_path):
    distributed = imported("distributed")
    (tmp_path / "plant.py").write_text(MODEL_FILE)
    from_file, notebook = runpy.run_path(str(tmp_path / "plant.py")), {"__name__": "__main__"}
    exec(MODEL_FILE, notebook)
    estimators = from_file["estimators"] | {"notebook": notebook["estimators"]["MHE"]}
    logs = [mhe.simulate(notebook["model"], 20, seed=seed) for seed in range(8)]
    logs[2].y[5] = np.inf

    def runs(**options):
        with pytest.warns(UserWarning, match="3 of 24 runs failed"):
            return mhe.compare(estimators, logs, **options).runs.drop(columns="step_ms")

    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=2, **local) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        remote = runs(progress=True)
    assert_frame_equal(remote, runs(), check_exact=True)
    assert remote["mse"].count() == 21


def test_a_run_that_kills_its_worker_loses_no_other():
    model = walk()
    logs = [mhe.simulate(model, 3 + (seed == 1), seed=seed) for seed in range(4)]
    with pytest.warns(UserWarning, match="1 of 4 runs failed; the first was run 1"):
        runs = mhe.compare({"a": lambda log: os._exit(1) if len(log) == 4 else mhe.EKF(model).run(log)}, logs, 2).runs
    assert_allclose(runs["mse"].dropna(), mhe.compare({"a": mhe.EKF(model)}, logs).runs["mse"].iloc[[0, 2, 3]])


PLUG_IN = """
from mhe.plugins import ArrivalCost, Belief

class Forgetful(ArrivalCost):
    def advance(self, system, prior, leaving):
        return Belief(0 * prior.mean + 7, 0 * prior.root)
"""


def test_an_installed_arrival_cost_is_found_by_name(tmp_path):
    files = {
        "forgetful.py": PLUG_IN,
        "forgetful-1.dist-info/METADATA": "Metadata-Version: 2.1\nName: forgetful\nVersion: 1\n",
        "forgetful-1.dist-info/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        "forgetful-1.dist-info/entry_points.txt": "[mhe.arrival_cost]\nforgetful = forgetful:Forgetful\n",
        "forgetful-1.dist-info/RECORD": "",
    }
    with zipfile.ZipFile(wheel := tmp_path / "forgetful-1-py3-none-any.whl", "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    install = [
        "-m",
        "pip",
        "install",
        "--no-index",
        "--disable-pip-version-check",
        "--target",
        tmp_path / "site",
        wheel,
    ]
    subprocess.run([sys.executable, *install], check=True, capture_output=True)
    program = (
        "import mhe; model = mhe.Model.linear(1, x0=0, P0=1, Q=1, R=1);"
        "print(mhe.MHE(model, 0, 'forgetful').run([1, 2]).x[1, 0])"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    result = subprocess.run([sys.executable, "-c", program], env=environment, check=True, capture_output=True)
    assert float(result.stdout) == pytest.approx(7)
