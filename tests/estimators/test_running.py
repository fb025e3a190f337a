"""What a running estimator can be told: a new prior, a jump, another model; and from several threads."""

import copy
import pickle
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import every_estimator, every_mhe, every_solver, walk
from textbook import Kalman

import mhe
from mhe.plugins import Belief, Linearized


def decay():
    return walk(inputs=["feed"], ode=lambda x, u, p: [u.feed - 0.5 * x.x], x0=4, Q=0)


def tank(k=0.4, **changes):
    """Its square root is guarded at the bound, by a distance that depends on the noise."""
    settings = {"Q": 1e-3, "R": 1e-2, "bounds": {"x": (0, 5)}, "x0": 1} | changes
    return walk(
        ode=lambda x, u, p: [0.3 - p.k * ca.sqrt(x.x) + p.leak * x.x], parameters={"k": k, "leak": 0}, **settings
    )


@every_estimator
def test_reset_to_a_new_prior(make):
    estimator = make(walk())
    estimator.run([1, 2])
    estimator.reset(10, 4)
    estimate = estimator.update(15)
    assert (estimate.x[0], estimate.P[0, 0], estimate.t) == pytest.approx((14, 0.8, 0))
    estimator.reset(P0=4)
    assert estimator.run([15]).x[0, 0] == pytest.approx(12)
    assert estimator.run([15]).x[0, 0] == pytest.approx(7.5)


@pytest.mark.parametrize(("name", "method"), [("x", "reset"), ("P", "jump"), ("R", "switch"), ("model", "switch")])
def test_an_assignment_raises_and_names_the_method(name, method):
    for estimator in mhe.EKF(walk()), mhe.UKF(walk()), mhe.MHE(walk(), 1):
        with pytest.raises(AttributeError, match=method):
            setattr(estimator, name, 10)
        estimator.label = "north tank"
        assert copy.deepcopy(estimator).label == "north tank"


@every_estimator
def test_a_dose_by_a_jump_or_by_a_pulse_of_any_length(make):
    estimator = make(decay())
    estimator.update(4, 0)
    estimator.predict()
    assert estimator.jump({"x": 10}).x[0] == pytest.approx(4 * np.exp(-0.5) + 10)
    estimate = estimator.update(8, t=2)
    assert (estimate.x[0], estimate.P[0, 0]) == pytest.approx((7.566180, 0.063379), abs=1e-6)
    for length in 1e-7, 2.0**-40:
        pulse = estimator.run([4, np.nan, np.nan, 8], [0, 10 / length, 0, 0], [0, 1, 1 + length, 2])
        assert (pulse.x[-1, 0], pulse.P[-1, 0, 0]) == pytest.approx((7.566180, 0.063379), abs=1e-6)


def test_a_late_reading_at_the_start_of_a_short_pulse_comes_before_it():
    y, u, t = np.array([4, 3, np.nan]), [0, 1e8, 0], [0, 1, 1 + 1e-7]
    estimator = mhe.EKF(decay())
    estimator.run([4, np.nan, np.nan], u, t)
    assert_allclose(estimator.update(3, t=1).x, mhe.EKF(decay()).run(y, u, t).x[-1])


def test_a_clock_that_predict_has_moved_may_differ_by_its_rounding():
    estimator = mhe.MHE(decay().replace(dt=1 / 3), 3)
    for k in range(6):
        estimate = estimator.update(1, 0, round(k / 3, 7))
        estimator.predict()
    assert estimate.window[:, 0] == pytest.approx(estimate.x[0] * np.exp(np.arange(3, -1, -1) / 6))


@every_solver
def test_the_window_keeps_its_past_across_a_jump(solver):
    """The last reading pulls the state before the dose onto its bound, which a filter's prior could not know."""
    estimator = mhe.MHE(walk(Q=0, x0=1, bounds={"x": (0, None)}), 5, solver=solver)
    estimator.update(1)
    estimator.predict()
    estimator.jump(10)
    estimate = estimator.update(2)
    assert_allclose(estimate.window[:, 0], [0, 10], atol=1e-7)


@every_estimator
def test_a_jump_before_any_data_moves_the_prior_and_leaves_the_clock(make):
    estimator = make(walk())
    estimator.jump(10, P=3)
    estimate = estimator.update(15, t=100)
    assert (estimate.x[0], estimate.P[0, 0], estimate.t) == pytest.approx((14, 0.8, 100))


def test_the_forms_of_a_jump():
    model = mhe.Model.linear(np.eye(2), x0=0, P0=1, Q=1, R=1)
    assert_allclose(mhe.EKF(model).jump({"x2": 3}, P=2).P, np.diag([1, 3]))
    assert_allclose(mhe.EKF(model).jump([0, 3], P=2).P, np.diag([3, 3]))
    assert_allclose(mhe.EKF(model).jump([0, 3], P={"x1": 2}).P, np.diag([3, 1]))
    for change, P, message in [(3, None, "each of: x1, x2"), ({"x3": 1}, None, "x3"), ([np.nan, 0], None, "nan")]:
        with pytest.raises(mhe.DataError, match=message):
            mhe.EKF(model).jump(change, P)
    with pytest.raises(mhe.DataError, match="variance -1"):
        mhe.EKF(model).jump([0, 0], -1)


class Plain(mhe.ArrivalCost):
    """A third party's, which takes ``u`` for the inputs alone and reads the noise off the model."""

    def advance(self, system, prior, leaving):
        posterior, _ = Linearized().correct(system, prior, leaving.reading)
        moves = leaving.interval.dt > 0
        root = ca.sqrt(posterior.root**2 + moves * system.model.Q)
        return Belief(posterior.mean + moves * leaving.interval.u, root)


def test_a_plug_in_needs_to_know_nothing_of_jumps_or_switches():
    model = walk(inputs=["u"], step=lambda x, u, p: [x.x + u.u])
    estimator, kf, one = mhe.MHE(model, 1, Plain()), Kalman([0], [[1]]), np.eye(1)
    for k in range(8):
        kf.update(np.array([k]), one, one)
        assert_allclose(estimator.update(k).x, kf.x, atol=1e-8)
        if k == 1:
            estimator.jump(5, 2)
            kf.predict(one, 2, 5)
        if k == 4:
            estimator.switch(model.replace(Q=3))
        estimator.predict(0.5)
        kf.predict(one, 3 if k >= 4 else 1, 0.5)


@pytest.mark.parametrize(
    "make",
    [
        mhe.EKF,
        lambda model: mhe.UKF(model, constrain=True, clip=True),
        lambda model: mhe.MHE(model, 2, "ukf"),
        lambda model: mhe.MHE(model, 2, "smoothed", "riccati"),
    ],
)
def test_other_numbers_build_nothing_and_equal_an_estimator_built_for_them(make, monkeypatch):
    other, y = tank(0.6, Q=4e-3, R=0.02, bounds={"x": (0, 0.9)}).replace(parameters={"leak": 0.1}), [1.2, 1, 0.9, 1.1]
    estimator = make(tank())
    before = estimator.run([1, 0.8, 0.7])
    fresh = make(other.replace(x0=before.x[-1], P0=before.P[-1])).run([np.nan, *y])
    with monkeypatch.context() as patch:
        patch.setattr("mhe.runtime.compiler.Compiler.__call__", lambda *_: pytest.fail("It built a kernel."))
        estimator.switch(other)
        estimates = [estimator.update(each, t=3 + k) for k, each in enumerate(y)]
    assert estimates[0].model is estimator.model is other
    assert_allclose([it.x for it in estimates], fresh.x[1:], atol=1e-6)
    assert_allclose([it.P for it in estimates], fresh.P[1:], atol=1e-8)


@every_mhe
def test_a_switch_to_other_equations_or_to_a_new_bound(make):
    estimator = make(walk())
    estimator.update(2)
    estimator.switch(walk(step=lambda x, u, p: [2 * x.x], Q=2, bounds={"x": (None, 3)}))
    estimator.predict()
    assert pickle.loads(pickle.dumps(estimator)).update(1).x[0] == pytest.approx(1.2)
    assert estimator.update(100).x[0] == pytest.approx(3)


def test_a_switch_before_any_data_takes_the_new_prior_unless_one_was_given():
    estimator = mhe.EKF(walk())
    estimator.switch(walk(x0=4))
    assert estimator.update(2).x[0] == pytest.approx(3)
    estimator.reset(10, 4)
    estimator.switch(walk(R=4))
    assert estimator.run([14]).x[0, 0] == pytest.approx(12)


def test_a_switch_follows_a_dae_s_new_guess():
    model = walk(algebraic_states={"z": 1}, algebraic=lambda x, u, p: [x.z**2 - x.x], x0=4)
    estimator = mhe.EKF(model)
    assert estimator.update(4)["z"] == pytest.approx(2)
    estimator.switch(model.replace(algebraic_states={"z": -1}))
    assert estimator.update(4)["z"] == pytest.approx(-2)


def test_bounds_on_noises_do_not_pass_to_other_noises():
    model = walk(noises=["a", "b"], step=lambda x, u, p, w: [x.x + w.a + 2 * w.b])
    with pytest.raises(mhe.ModelError, match="w_bounds are of the noises a, b"):
        mhe.MHE(model, 1, w_bounds={"a": (-1, 1)}).switch(model.replace(noises=["b", "a"]))


def test_a_late_reading_at_the_time_of_a_jump_comes_before_it():
    estimator = mhe.EKF(walk())
    estimator.predict()
    estimator.jump(10)
    estimator.predict()
    assert estimator.update(3, t=1).x[0] == pytest.approx(12)


def test_a_switch_to_other_names_is_refused_and_changes_nothing():
    estimator = mhe.EKF(walk())
    with pytest.raises(mhe.ModelError, match="outputs are z"):
        estimator.switch(walk(outputs=["z"]))
    assert estimator.update(2).x[0] == pytest.approx(1)


@every_solver
def test_a_parameter_that_switches_a_term_off_or_is_a_whole_exponent_stays_exact(solver):
    """With symbols in their places, the root and the power's curvature would be NaN here."""
    model = walk(
        step=lambda x, u, p: [x.x**p.order + (1 - p.share) * ca.sqrt(x.x) + 1e-30 * x.x**2],
        parameters={"order": 1, "share": 1},
    )
    result = mhe.MHE(model, 2, solver=solver).run([0, 0, -3])
    assert (set(result.status), result.x[-1, 0]) == ({"ok"}, pytest.approx(-3 * 1.6 / 2.6))


THREADS = """
import sys, threading
import mhe

sys.setswitchinterval(1e-5)
model = mhe.Model.linear(A=1, x0=0, P0=1, Q=0, R=1, bounds={"x1": (-9, 9)})
shared = [mhe.EKF(model), mhe.MHE(model, 3), mhe.MHE(model, 3, solver="riccati")]

def feed(value):
    for estimator in [*shared, mhe.MHE(model, 2)]:
        for _ in range(100):
            estimator.update(value)
            estimator.forecast(1)

threads = [threading.Thread(target=feed, args=(value,)) for value in (1.0, 3.0)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
for estimator in shared:
    estimate = estimator.predict()
    print(estimate.x[0], estimate.P[0, 0])
"""


def test_two_threads_give_one_estimator_a_hundred_readings_each():
    done = subprocess.run([sys.executable, "-c", THREADS], capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
    assert_allclose(np.array(done.stdout.split(), float), [400 / 201, 1 / 201] * 3)


def test_one_name_for_a_process_noise_and_a_sensor_noise_gives_a_warning():
    functions = {"step": lambda x, u, p, w: [x.x + w.n], "output": lambda x, u, p, v: [x.x + v.n]}
    with pytest.warns(UserWarning, match="both name n, but the two are independent. To correlate them"):
        model = walk(noises=["n"], output_noises=["n"], **functions)
    model.replace(R=2)


def test_a_switch_warns_at_the_caller_s_line():
    estimator = mhe.EKF(decay())
    estimator.predict(1)
    with pytest.warns(UserWarning, match="delays reach back") as caught:
        estimator.switch(decay().replace(delays={"feed": 3}))
    assert [it.filename for it in caught] == [__file__]


@pytest.mark.parametrize("R", [None, 2.0])
def test_run_calls_a_subclass_s_update_for_each_row(R):
    class Zeroed(mhe.EKF):
        def update(self, y, *others):
            return super().update(y - 10, *others)

    # The Kalman gain on the first reading is P0 / (P0 + R).
    assert_allclose(Zeroed(walk()).run([16], R=R).x, [[6 / (1 + (R or 1))]])


def test_an_interrupted_run_takes_back_a_subclass_s_switch_too():
    class Scheduled(mhe.EKF):
        def update(self, y, u=None, t=None):
            if t == 1:
                self.switch(walk(R=100))
            if t == 2:
                raise KeyboardInterrupt
            return super().update(y, u, t)

    estimator = Scheduled(model := walk())
    with pytest.raises(KeyboardInterrupt):
        estimator.run([1, 2, 3])
    assert estimator.model is model
    assert estimator.update(1)["x"] == pytest.approx(0.5)
