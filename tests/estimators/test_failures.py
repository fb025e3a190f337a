"""Solves that fail or are cut short, and the ways in which CasADi and IPOPT could leak out to a user."""

import logging
import signal
import subprocess
import sys
import time

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plants import ESTIMATORS, bent, every_mhe, every_solver, walk

import mhe
from models import batch_reactor


def contradictory():
    """With f = 1 the state must be at least 20, beyond its bound."""
    return walk(inputs=["f"], constraints=lambda x, u, p: [120 * u.f - 100 - x.x], bounds={"x": (None, 10)})


@every_mhe
def test_a_failed_solve_is_flagged_and_poisons_nothing(make, caplog):
    y = np.arange(1.0, 16) / 2
    with caplog.at_level(logging.WARNING, "mhe"):
        result = make(contradictory()).run(y, u=np.eye(15)[2])
    assert result.status.tolist() == ["ok"] * 2 + ["fallback"] + ["ok"] * 12
    assert "constraints[0]" in result.message[2]
    assert result.message[2] in caplog.text
    assert_allclose(result.x[3:], mhe.EKF(walk()).run(y).x[3:], atol=1e-6)
    assert result.x.max() <= 10


@every_solver
def test_the_fallback_is_the_filter_step_within_the_bounds(solver):
    estimator = mhe.MHE(contradictory(), 3, solver=solver)
    assert_allclose(estimator.run([1, 2, 100], u=1)["x"], [0.5, 1.4, 10])


@every_solver
def test_on_failure_raise_changes_nothing(solver):
    estimator = mhe.MHE(contradictory(), 3, solver=solver, on_failure="raise")
    estimator.update(1, u=0)
    with pytest.raises(mhe.SolverError, match=r"constraints\[0\]"):
        estimator.update(2, u=1, t=1)
    assert estimator.update(2, t=1)["x"] == pytest.approx(1.4)


@every_solver
@pytest.mark.parametrize("limit", [{"max_iterations": 1}, {"deadline": 1e-9}], ids=["iterations", "deadline"])
def test_a_limit_gives_a_usable_flagged_estimate(limit, solver):
    (log,) = batch_reactor.logs(1)
    result = mhe.MHE(batch_reactor.model.replace(x0=[1, 0, 0.3]), 5, solver=solver, **limit).run(log)
    assert "unconverged" in set(result.status) <= {"ok", "unconverged"}
    assert next(iter(limit)) in "".join(result.message)
    assert result.x.min() >= 0
    assert_allclose(result.x[-1], log.x[-1], atol=0.03)


def test_an_arrival_cost_that_gives_nan_is_replaced_for_that_step():
    class Broken(mhe.ArrivalCost):
        def advance(self, system, prior, leaving):
            return prior._replace(mean=ca.log(-1 - leaving.x**2))

    result = mhe.MHE(walk(), 1, Broken()).run([1, 2, 3])
    assert (result.status[2], result["x"][2]) == ("fallback", pytest.approx(2.384615))
    assert "Broken arrival cost" in result.message[2]


@pytest.mark.parametrize("make", ESTIMATORS.values(), ids=ESTIMATORS)
def test_a_derivative_that_does_not_exist_is_named(make):
    model = bent(x0=0).replace(output=lambda x, u, p: [ca.norm_2(x.vector)])
    with pytest.raises(mhe.SolverError, match="output has no finite derivative for y at a = 0, b = 0"):
        mhe.EKF(model).update(1)
    assert np.isfinite(make(model).update(np.nan).x).all()


@every_solver
def test_an_options_file_in_the_working_directory_is_ignored(solver, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 0\n")
    estimate = mhe.MHE(walk(), 2, solver=solver).update(1)
    assert (estimate.status, estimate["x"]) == ("ok", pytest.approx(0.5))


@every_mhe
def test_an_estimate_on_a_bound_is_not_beyond_it(make):
    result = make(walk(bounds={"x": (0, None)})).run([-5, -1e3, -1e-3, -7])
    assert 0 <= min(window.min() for window in result.window) <= result.x.max() < 1e-7


def test_estimators_leave_no_file_and_print_nothing(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    model, makers = contradictory(), list(ESTIMATORS.values())
    for i in range(50):
        makers[i % len(makers)](model).update(1, u=i % 7 == 0)
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


@every_solver
@pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C cannot be sent to one process")
def test_ctrl_c_stops_a_run_and_changes_nothing(solver):
    program = f"""
import signal, numpy, mhe
signal.signal(signal.SIGINT, signal.default_int_handler)
model = mhe.Model.linear(1, x0=0, P0=1, Q=1, R=1, bounds={{"x1": (-9, 9)}})
estimator = mhe.MHE(model, 300, solver="{solver}")
estimator.update(1)
y = 20 * numpy.sin(numpy.arange(10**6))
for _ in range(4):
    try:
        print("running", flush=True)
        estimator.run(y)
    except KeyboardInterrupt:
        pass
print(round(estimator.update(2, t=1)["x1"], 6))
"""
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE, text=True) as child:
        try:
            for _ in range(4):
                assert child.stdout.readline() == "running\n"
                time.sleep(0.3)
                child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0] == "1.4\n"
        finally:
            child.kill()


def test_integer_and_strided_arrays_are_read_as_numbers():
    estimator = mhe.EKF(mhe.Model.linear(np.eye(2), x0=0, P0=1, Q=1, R=1))
    y = np.arange(12).reshape(4, 3).T[:, ::2]
    assert_array_equal(estimator.run(y).x, estimator.run(y.tolist()).x)
    assert_allclose(estimator.run(y).x[0], [0, 3])


def test_outputs_that_the_prior_makes_certain_are_named_as_the_cause():
    model = mhe.Model(
        states=["a", "b"],
        outputs=["first", "second"],
        output_noises=["e"],
        step=lambda x, u, p: [x.a, x.b],
        output=lambda x, u, p, v: [x.a + v.e, x.b + v.e],
        **{"x0": 0, "P0": 0, "Q": 1, "R": 1},
    )
    with pytest.raises(mhe.SolverError, match="neither noise nor uncertainty"):
        mhe.EKF(model).update([1, 1.1])


def test_a_second_reading_that_the_first_makes_certain_is_refused():
    rng = np.random.default_rng(0)
    C, D = ca.DM(rng.normal(size=(4, 3))), ca.DM(rng.normal(size=(4, 2)))
    model = mhe.Model(
        states=["a", "b", "c"],
        outputs=["y1", "y2", "y3", "y4"],
        output_noises=["v1", "v2"],
        step=lambda x, u, p: x.vector,
        output=lambda x, u, p, v: C @ x.vector + D @ v.vector,
        **{"x0": 0, "P0": 1, "Q": 1, "R": 1},
    )
    estimator = mhe.EKF(model)
    estimator.update(rng.normal(size=4))
    with pytest.raises(mhe.SolverError, match="neither noise nor uncertainty"):
        estimator.update(rng.normal(size=4))


@every_solver
@pytest.mark.parametrize("changes", [{}, {"delays": {"v": 1.5}}, {"output": lambda x, u, p: [x.x * (u.v - 18) / u.v]}])
@pytest.mark.parametrize("rate", [lambda v: 2 / v, lambda v: ca.log(v - 17) / 9], ids=["quotient", "logarithm"])
def test_a_model_that_is_undefined_at_an_input_of_zero(solver, changes, rate):
    """A window has stages that no input has reached yet. The model is linear in its state, so the EKF is exact."""
    model = walk(inputs=["v"], ode=lambda x, u, p: [-rate(u.v) * x.x], **changes)
    y, u = [1, 0.4, np.nan, 0.3, 0.5, 0.1], [20, 19, 21, 20, 22, 20]
    result = mhe.MHE(model, 3, solver=solver).run(y, u)
    assert set(result.status) == {"ok"}
    assert_allclose(result.x, mhe.EKF(model).run(y, u).x, atol=1e-6)
    if "output" not in changes:
        assert mhe.MHE(model, 3, solver=solver).update(1).status == "ok"


def test_a_simulator_that_refuses_all_but_the_real_inputs():
    def step(x, u, p):
        if not 280 < u.T < 380:
            raise ValueError("out of range")
        return [x.x * u.T / 400]

    model, y = walk(inputs=["T"], step=mhe.numeric(step)), [1, 0.4, 0.3, 0.5, 0.1]
    assert_allclose(mhe.MHE(model, 3).run(y, 300).x, mhe.EKF(model).run(y, 300).x, atol=1e-6)
