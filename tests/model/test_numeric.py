"""Model functions that work on numbers only, against closed forms and the same models written with symbols."""

import copy
import gc
import math
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import mhe

ESTIMATORS = {
    "EKF": mhe.EKF,
    "UKF": mhe.UKF,
    "ipopt": lambda model: mhe.MHE(model, 1),
    "riccati": lambda model: mhe.MHE(model, 1, solver="riccati"),
}
MORE = {
    **{cost: lambda model, cost=cost: mhe.MHE(model, 1, cost) for cost in ("ukf", "ukf-matched", "smoothed")},
    "fixed": lambda model: mhe.MHE(model, 2, "fixed"),
    "jit": lambda model: mhe.EKF(model, jit=True),
}
each_estimator = pytest.mark.parametrize("build", ESTIMATORS.values(), ids=ESTIMATORS)


def scalar(**changes):
    settings = {"states": ["x"], "outputs": ["y"], "x0": 0, "P0": 1, "Q": 1, "R": 1, "output": lambda x, u, p: [x.x]}
    return mhe.Model(**settings | ({} if "ode" in changes else {"step": lambda x, u, p: [x.x / 2]}) | changes)


@mhe.numeric
def halve(x, u, p):
    return solve_ivp(lambda t, y: -math.log(2) * y, (0, 1), x.vector).y[:, -1]


def pendulum(marked):
    """The same plant, on floats or on symbols."""
    mark, sin = (mhe.numeric, math.sin) if marked else (lambda function: function, ca.sin)
    return mhe.Model(
        states=["a", "b"],
        inputs=["push"],
        outputs=["y"],
        parameters={"g": 2.0, "drag": 0.3},
        step=mark(lambda x, u, p: {"a": x.a + 0.2 * x.b, "b": x.b + 0.2 * (u.push - p.g * sin(x.a) - p.drag * x.b)}),
        output=mark(lambda x, u, p: sin(x.a)),
        **{"x0": [0.5, 0], "P0": 0.1, "Q": 1e-3, "R": 1e-3},
    )


LOG = mhe.simulate(pendulum(False), 8, u=np.sin(np.arange(8)), seed=0)


@pytest.mark.parametrize("build", (ESTIMATORS | MORE).values(), ids=ESTIMATORS | MORE)
def test_a_step_by_solve_ivp_gives_the_kalman_filter(build):
    result = build(scalar(step=halve)).run([1, 2, 3])
    assert_allclose(result.x[:, 0], [0.5, 1.176471, 1.868966], atol=5e-5)
    assert set(result.status) == {"ok"}


CHANGES = {
    "unknowns": lambda model: model.with_unknowns(g=mhe.Unknown(0.5, bounds=(0, None))),
    "disturbances": lambda model: model.with_disturbances(
        inputs={"push": mhe.Unknown(0.1)}, outputs={"y": mhe.Unknown(0.01)}
    ).replace(bounds={"a": (-0.2, None)}),
    "parameter noise": lambda model: model.with_parameter_noise({"g": 0.1, "drag": 0.1}).replace(P0=0.2),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_changed_and_pickled_model_gives_the_symbolic_estimates(change):
    model = pickle.loads(pickle.dumps(change(pendulum(True))))
    gc.collect()
    assert_allclose(*(mhe.MHE(it, 2).run(LOG).x for it in (model, change(pendulum(False)))), atol=1e-6)


def test_the_tools_give_the_symbolic_results():
    def results(model):
        yield mhe.simulate(model, 5, u=1, seed=1).y
        yield mhe.smooth(model, LOG).x
        yield list(mhe.fit_parameters(model, LOG, names=["g"]).values.values())
        yield mhe.fit_noise(model, LOG, Q="fixed").log_likelihood

    for ours, theirs in zip(results(pendulum(True)), results(pendulum(False)), strict=True):
        assert_allclose(ours, theirs, atol=1e-5)
    ours, theirs = (mhe.diagnose(mhe.EKF(pendulum(marked)).run(LOG)) for marked in (True, False))
    assert str(ours) == str(theirs)


def test_copies_checkpoints_threads_and_workers_change_nothing(tmp_path):
    model = pendulum(True)
    expected, first, second = mhe.MHE(model, 2).run(LOG).x, mhe.MHE(model, 2), mhe.MHE(pendulum(True), 2)
    first.run(LOG.y[:-1], LOG.u[:-1])
    first.save(tmp_path / "saved.npz")
    second.restore(tmp_path / "saved.npz")
    for estimator in (second, copy.deepcopy(first)):
        assert_array_equal(estimator.update(LOG.y[-1], LOG.u[-1], LOG.t[-1]).x, expected[-1])
    model = pendulum(True)
    filters = [mhe.EKF(model) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        for x in pool.map(lambda estimator: estimator.run(LOG).x, filters):
            assert_array_equal(x, mhe.EKF(pendulum(True)).run(LOG).x)
    assert_array_equal(*(mhe.compare({"a": filters[0]}, [LOG] * 2, jobs).runs["mse"] for jobs in (1, 2)))


def test_noises_limits_and_a_varying_Q_may_be_numeric():
    def model(mark):
        functions = {
            "step": lambda x, u, p, w: [x.x / 2 * (1 + w.w)],
            "output": lambda x, u, p, v: [x.x + (1 + 0.1 * x.x) * v.v],
            "constraints": lambda x, u, p: [x.x**2 - 1.5],
            "soft_constraints": lambda x, u, p: [x.x - 1, -x.x],
            "Q": lambda x, u, p: 1 + x.x**2,
        }
        return scalar(noises=["w"], output_noises=["v"], x0=1, **{what: mark(it) for what, it in functions.items()})

    for build in (*ESTIMATORS.values(), lambda model: mhe.EKF(model, constrain=True)):
        assert_allclose(*(build(model(mark)).run([1, 4, 3]).x for mark in (mhe.numeric, lambda it: it)), atol=1e-5)


@pytest.mark.parametrize("integrator", [None, mhe.NIRK(), mhe.CVODES()])
def test_an_ode_with_white_noise_gives_the_closed_form(integrator):
    model = scalar(ode=mhe.numeric(lambda x, u, p: -x.vector), Q=None, Qc=4, x0=1)
    estimate = mhe.EKF(model, integrator=integrator).predict()
    assert (estimate.x.item(), estimate.P.item()) == pytest.approx((math.exp(-1), 2 - math.exp(-2)), rel=1e-3)


def test_a_large_model_gives_the_linear_one():
    A = 0.5 * np.eye(20) + 0.2 * np.eye(20, k=1)
    linear, y = mhe.Model.linear(A, C=np.eye(20)[::5], x0=0, P0=1, Q=1, R=1), np.cos(np.arange(12)).reshape(3, 4)
    model = linear.replace(step=mhe.numeric(lambda x, u, p: A @ x.vector))
    assert_allclose(mhe.MHE(model, 1).run(y).x, mhe.EKF(linear).run(y).x, atol=1e-7)


@pytest.mark.parametrize(
    ("function", "x0", "P0", "slope"),
    [
        (lambda x: math.sin(1e9 * x), 0, 1e-18, 1e9),
        (lambda x: math.sin(x - 6e6), 6e6, 1, 1),
        (math.log, 1e-4, 1e6, 1e4),
        (lambda x: x + 1e9, 0, 1e16, 1),
        (lambda x: x + (x > 0), 0, 1, 1),
        (lambda x: x + math.sqrt(x) ** 4, 0, 1, 1),
    ],
    ids=["tiny", "far from zero", "vague prior", "huge", "at a jump", "at the domain's edge"],
)
def test_slopes_are_right_at_any_scale(function, x0, P0, slope):
    model = scalar(step=mhe.numeric(lambda x, u, p: function(x.x)), x0=x0, P0=P0, Q=0)
    assert mhe.EKF(model).predict().std.item() == pytest.approx(slope * P0**0.5, rel=1e-4)


def test_differences_keep_within_the_bounds_that_a_copy_was_given():
    seen = []
    model = scalar(step=mhe.numeric(lambda x, u, p: seen.append(x.x) or 3 * x.x + x.x**2), Q=0)
    model = model.with_disturbances(outputs={"y": mhe.Unknown(1)})
    seen.clear()
    assert mhe.EKF(model.replace(bounds={"x": (0, 1)})).predict().std[0] == pytest.approx(3)
    assert min(seen) == 0


@each_estimator
def test_a_function_that_raises_beyond_a_bound_is_served(build):
    def level(x, u, p):
        assert x.x >= 0
        return x.x**1.5

    model = scalar(output=mhe.numeric(level), bounds={"x": (0, None)}, x0=0.1)
    assert set(build(model).run([0.5, -3, -3, 1]).status) == {"ok"}


def test_a_tank_runs_dry_as_torricelli_says():
    model = scalar(ode=mhe.numeric(lambda x, u, p: -math.sqrt(x.x)), bounds={"x": (0, None)}, x0=1, Q=1e-4)
    assert_allclose(mhe.EKF(model).forecast(3).x[:, 0], [0.25, 0, 0], atol=1e-3)


@pytest.mark.parametrize("solver", ["ipopt", "riccati"])
def test_a_simulator_in_single_precision_leaves_the_status_ok(solver):
    exact = pendulum(False)
    step = mhe.numeric(tolerance=1e-7)(lambda x, u, p: exact.dynamics(x.vector, u.push).full().astype("float32"))
    result = mhe.MHE(exact.replace(step=step), 2, solver=solver).run(LOG)
    assert set(result.status) == {"ok"}
    assert_allclose(result.x, mhe.MHE(exact, 2).run(LOG).x, atol=1e-3)


def test_only_the_derivatives_that_are_needed_are_taken():
    seen = []

    def output(x, u, p):
        seen.append((x.x, u.u, p.a, p.b))
        return x.x * u.u * p.a + p.b

    model = scalar(inputs=["u"], parameters={"a": 2, "b": 3}, x0=1, output=mhe.numeric(output))
    for it, moved in ((model, [3, 1, 1, 1]), (model.with_unknowns(b=mhe.Unknown(1)), [3, 1, 1, 3])):
        estimator = mhe.EKF(it)
        seen.clear()
        estimator.update(1, 5)
        assert [len(set(column)) for column in zip(*seen, strict=True)] == moved
        assert len(seen) == sum(moved) - 3


def test_an_input_is_not_needed_before_it_is_used():
    model = scalar(inputs=["u"], step=mhe.numeric(lambda x, u, p: x.x + math.log(u.u)), output=halve)
    estimator = mhe.EKF(model)
    assert estimator.update(0)["x"] == 0
    assert estimator.predict(math.e)["x"] == pytest.approx(1)


@each_estimator
@pytest.mark.parametrize("kind", [OSError, ZeroDivisionError])
def test_an_exception_reaches_the_user_and_changes_nothing(build, kind, capfd):
    def step(x, u, p):
        if u.u:
            raise kind("no licence")
        return x.x / 2

    estimator = build(model := scalar(inputs=["u"], step=mhe.numeric(step)))
    estimator.update(1)
    for call in (lambda: estimator.predict(1), lambda: mhe.simulate(model, 3, u=1, seed=0)):
        with pytest.raises(mhe.SolverError, match=rf"step raised {kind.__name__}: no licence \(at x: x = .*u = 1") as e:
            call()
        assert isinstance(e.value.__cause__, kind)
    assert np.isnan(float(model.dynamics(0, 1)))
    estimator.predict(0)
    assert estimator.update(2)["x"] == pytest.approx(1.176471)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"step": lambda x, u, p: [1, 2]}, "step must return one value for each of: x; got 2"),
        ({"step": lambda x, u, p: None}, "step must return a list or an array of numbers; got None"),
        ({"step": lambda x, u, p: [math.nan]}, "step gives nan for x"),
        ({"step": lambda x, u, p: [1 / x.x]}, "step raised ZeroDivisionError"),
        ({"step": lambda x, u, p: [x.z], "inputs": ["u"]}, "x was asked for 'z'"),
        ({"step": lambda x: [x.x]}, "step must take 3 arguments"),
        ({"constraints": lambda x, u, p: [x.x <= 1]}, "constraints must return .* got \\[True"),
        ({"algebraic": lambda x, u, p: [x.z], "algebraic_states": {"z": 0}}, "algebraic cannot be marked"),
    ],
)
def test_a_slip_is_named_when_the_model_is_built(changes, message):
    with pytest.raises(mhe.ModelError, match=message):
        scalar(**{what: mhe.numeric(it) if callable(it) else it for what, it in changes.items()})


def test_a_slip_is_named_when_it_shows():
    estimator = mhe.EKF(scalar(inputs=["u"], step=mhe.numeric(lambda x, u, p: [np.sqrt(u.u)] * (1 + (u.u > 5)))))
    with pytest.raises(mhe.ModelError, match="one value for each of: x; got 2"):
        estimator.predict(6)
    with pytest.raises(mhe.SolverError, match="step gives nan for x"):
        estimator.predict(-1)
    with pytest.raises(mhe.SolverError, match="output raised ValueError: "):
        scalar(output=mhe.numeric(lambda x, u, p: math.sqrt(x.x))).measure(-1)
    with pytest.raises(mhe.ModelError, match="Mark the outermost function"):
        scalar(step=lambda x, u, p: halve(x, u, p) + 1)
    with pytest.raises(mhe.ModelError, match=r"order=2 .* mhe\.numeric"):
        mhe.EKF(scalar(step=halve), order=2)


@pytest.mark.parametrize("step", [halve.function, lambda x, u, p: max(x.x, 0), lambda x, u, p: math.sin(x.x)])
def test_a_function_that_fails_on_symbols_is_pointed_here(step):
    with pytest.raises(mhe.ModelError, match=r"mark it with mhe\.numeric"):
        scalar(step=step)


def test_a_function_lives_as_long_as_its_users_and_no_longer():
    class Simulator:
        @mhe.numeric
        def step(self, x, u, p):
            return x.x / 2

    simulator = Simulator()
    alive, estimator = weakref.ref(simulator), mhe.EKF(scalar(step=simulator.step).replace(P0=4).replace(x0=2))
    dynamics = scalar(step=Simulator().step).dynamics
    del simulator
    gc.collect()
    assert estimator.predict()["x"] == float(dynamics(2, [])) == 1
    del estimator
    gc.collect()
    assert alive() is None
