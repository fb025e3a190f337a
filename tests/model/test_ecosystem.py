"""The library beside other packages: python-control, do-mpc, Dask, and a third party's arrival cost."""

import os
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
