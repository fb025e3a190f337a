"""Data as it comes. The answers are the Kalman filter's, worked by hand on a random walk."""

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal
from plants import EXACT_COSTS, bent, every_estimator, every_solver, walk

import mhe


def close(actual, expected):
    assert_allclose(np.ravel(actual), np.ravel(expected), rtol=0, atol=1e-6)


def two_sensors(**changes):
    return walk(outputs=["a", "b"], output=lambda x, u, p: [x.x, x.x], **changes)


@every_solver
@pytest.mark.parametrize("horizon", [0, 1, 2, 10])
@pytest.mark.parametrize("cost", EXACT_COSTS)
def test_the_arrival_cost_counts_each_reading_once(cost, horizon, solver):
    result = mhe.MHE(walk(), horizon, cost, solver).run(np.arange(1, 16))
    close(result.x[:5], [0.5, 1.4, 2.384615, 3.382353, 4.382022])
    close(result.P[[1, -1]], [0.6, 0.618034])


@every_estimator
def test_innovations_and_likelihood(make):
    result = make(walk()).run([1, 2, 3])
    close([result.x[1, 0], result.P[1, 0, 0]], [1.4, 0.6])
    close(result.innovation, [1, 1.5, 1.6])
    close(result.nis, [0.5, 0.9, 0.984615])
    close(result.log_likelihood, -5.231598)


def test_smoothing():
    result = mhe.smooth(walk(), [1, 2, 3])
    close(result.x, np.array([12, 23, 31]) / 13)
    close(result.P, np.array([5, 6, 8]) / 13)


@every_estimator
@pytest.mark.parametrize("a", [0.5, 0])
def test_update_is_filtered_and_predict_is_predicted(make, a):
    estimator = make(walk(step=lambda x, u, p: [a * x.x]))
    close([estimator.update(1).x, estimator.predict().x], [0.5, a / 2])


@every_estimator
def test_an_input_acts_after_its_sample(make):
    estimator = make(walk(inputs=["f"], step=lambda x, u, p: [x.x + u.f]))
    estimator.update(1)
    with pytest.raises(mhe.DataError, match=r"step uses the inputs \(f\)"):
        estimator.predict()
    estimator.predict(10)
    close(estimator.update(12).x, 11.4)
    close(estimator.predict().x, 21.4)


@every_estimator
def test_a_missing_reading_and_its_late_arrival(make):
    estimator = make(walk())
    result = estimator.run([1, nan, 3])
    close([result["x"], result.P[:, 0, 0]], [[0.5, 0.5, 2.285714], [0.5, 1.5, 0.714286]])
    late = estimator.update(2, t=1)
    close([late.t, late["x"], late.innovation[0]], [2, 2.384615, 1.5])
    close(estimator.update(4, t=3).x, 3.382353)


@every_estimator
def test_a_second_sensor_at_another_rate(make):
    result = make(two_sensors()).run([[1, nan], [2, nan], [3, 4]])
    close([result.x[-1, 0], result.P[-1, 0, 0]], [3, 0.380952])


@every_estimator
def test_irregular_times_and_a_late_reading_between_samples(make):
    estimator = make(walk(ode=lambda x, u, p: [0], Qc=1))
    result = estimator.run([1, 2, 3], t=[0, 0.5, 2.5])
    close([result["x"], result.P[:, 0, 0]], [[0.5, 1.25, 2.5], [0.5, 0.5, 0.714286]])
    estimator.run([1, 3], t=[0, 2.5])
    close(estimator.update(2, t=0.5).x, 2.5)


@every_estimator
def test_a_silence_longer_than_the_window(make):
    close(make(walk()).run([1, 10], t=[0, 30]).x[-1], 0.5 + 9.5 * 30.5 / 31.5)


@every_estimator
def test_noise_given_per_call_holds_for_that_call_alone(make):
    estimator = make(walk())
    close(estimator.update(4, R=3).x, 1)
    close(estimator.predict(Q=0.25).P, 1)
    close(estimator.update(3).x, 2)
    close(estimator.predict().P, 1.5)


@every_estimator
def test_a_late_reading_sees_the_input_of_its_own_time(make):
    estimator = make(walk(inputs=["f"], output=lambda x, u, p: [x.x + u.f]))
    estimator.run([11, nan, 33], u=[10, 20, 30])
    close(estimator.update(22, t=1).x, 2.384615)
    close(estimator.update(34, t=3).x, 3.382353)


@every_estimator
def test_late_channels_on_a_nonlinear_bounded_plant_are_as_if_on_time(make):
    model = bent(bounds={"b": (0.1, None)}).replace(
        outputs=["p", "q"], output=lambda x, u, p: [x.a**2, x.a * x.b], R=[[0.05, 0.02], [0.02, 0.05]]
    )
    y = mhe.simulate(model, 24, seed=1).y
    punctual, delayed = make(model), make(model)
    punctual.run(y)
    for k, (p, _) in enumerate(y):
        delayed.update({"p": p}, t=k)
        if k % 12 == 11:
            delayed.predict()
            for j in range(k, k - 12, -1):
                delayed.update({"q": y[j, 1]}, t=j)
    assert_array_equal(delayed.update([0.1, 0.1]).x, punctual.update([0.1, 0.1], t=24).x)


@pytest.mark.parametrize("history", [0, 5, 40])
@pytest.mark.parametrize("samples", [45, 64, 201])
def test_the_history_has_its_stated_length(history, samples):
    y, k = np.sin(np.arange(samples)), samples - 1 - history
    estimator = mhe.EKF(walk(Q=1e-4), history=history)
    estimator.run(np.where(np.arange(samples) == k, nan, y))
    with pytest.raises(mhe.DataError, match=f"history = {history} samples"):
        estimator.update(0, t=k - 1)
    assert_allclose(estimator.update(y[k], t=k).x, mhe.EKF(walk(Q=1e-4)).run(y).x[-1], rtol=1e-12)


def test_times_that_cannot_be():
    estimator = mhe.EKF(walk())
    estimator.run([1, 2], t=[5, 6])
    for t, message in [(4, "before the first sample"), (5.5, "whole number of steps"), (7.5, "whole number of steps")]:
        with pytest.raises(mhe.DataError, match=message):
            estimator.update(0, t=t)
    close(estimator.update(3, t=7.01).x, 2.384615)


@every_estimator
def test_shapes(make):
    estimator = make(two_sensors())
    for y in ([1.0, 2.0], np.array([1.0, 2]), np.array([[1.0], [2]]), np.array([1, 2]), {"b": 2, "a": 1}):
        estimator.reset()
        assert estimator.update(y).x.tolist() == pytest.approx([1])
    close(estimator.run([[1, 2], [nan, nan]]).x, [1, 1])
    for y in (1.0, [1, 2, 3]):
        with pytest.raises(mhe.DataError, match=r"y needs 2 values \(a, b\)"):
            estimator.update(y)


@every_estimator
def test_a_bad_call_leaves_no_trace(make):
    estimator = make(walk(inputs=["f"], step=lambda x, u, p: [x.x + u.f]))
    estimator.update(1, u=10)
    for call in (
        lambda: estimator.predict(nan),
        lambda: estimator.predict(3, dt=-1),
        lambda: estimator.predict(3, Q=-1),
        lambda: estimator.update(np.inf, u=3, t=4),
        lambda: estimator.update(1, u=3, t=nan),
        lambda: estimator.update("one"),
        lambda: estimator.update(1, t=3, R=0),
        lambda: estimator.run([1, 2], u=0, t=[0, 0.5]),
    ):
        with pytest.raises(mhe.DataError):
            call()
    close(estimator.update(12, t=1).x, 11.4)


@every_estimator
def test_results_and_arguments_alias_nothing(make):
    estimator, y = make(walk()), np.array([1.0])
    first = estimator.update(y)
    y[:] = first.P[:] = first.innovation[:] = 99
    estimator.update(3, t=2).x[:] = 99
    close([first.x, estimator.update(2, t=1).x], [0.5, 2.384615])


@pytest.mark.parametrize("call", [lambda model, y, t: mhe.EKF(model).run(y, t=t), mhe.smooth], ids=["run", "smooth"])
def test_a_wrong_dt_is_blamed_on_the_caller_s_line(call):
    """Python shows a warning once for each line, so one that named a line of the library would show only once."""
    with pytest.warns(UserWarning, match="samples lie 1.1 apart") as caught:
        call(mhe.Model.linear(1, x0=0, P0=1, Q=1, R=1), np.zeros(12), t=1.1 * np.arange(12))
    assert [it.filename for it in caught] == [__file__]
