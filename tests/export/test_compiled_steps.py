"""Under jit=True the exported code takes the steps. All that an estimator offers must stay as it is without."""

import logging
import pickle
import shutil
import sys
from dataclasses import fields

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plants import bent, walk

import mhe

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
MODEL = bent(inputs=["fault"], bounds={"b": (0, 0.35)}, constraints=lambda x, u, p: [x.b - 2 + 5 * u.fault])


@pytest.fixture
def pair(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("MHE_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "compiled steps"))
    return [mhe.MHE(MODEL, 3, solver="riccati", jit=jit, gate=4, history=20) for jit in (True, False)]


def log_of(samples):
    rng = np.random.default_rng(0)
    y, t = mhe.simulate(MODEL, samples, u=0, seed=0).y, rng.choice([0, 1, 2], samples, p=[0.1, 0.8, 0.1]).cumsum()
    y[rng.random(samples) < 0.1], y[25] = np.nan, 9
    return {"y": y, "u": np.zeros(samples), "t": t}


def assert_same(ours, theirs):
    for name in (field.name for field in fields(ours) if field.name not in ("model", "log")):
        a, b = getattr(ours, name), getattr(theirs, name)
        if name in ("status", "message", "solver", "rejected"):
            assert_array_equal(a, b)
        else:
            assert_allclose(*(np.vstack(it) if name == "window" else it for it in (a, b)), atol=1e-9, err_msg=name)


def test_an_application_frozen_without_the_c_files_still_runs_and_says_why_it_cannot_export(tmp_path, monkeypatch):
    monkeypatch.setenv("MHE_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr("importlib.resources.files", lambda package: tmp_path)
    estimator = mhe.MHE(mhe.Model.linear(1, x0=0, P0=1, Q=1, R=1), 1, solver="riccati", jit=True)
    assert_allclose(estimator.update(3).x, [1.5])
    with pytest.raises(mhe.ModelError, match="data files"):
        estimator.export(tmp_path / "exported")


def test_a_run_with_an_impossible_sample_and_then_every_other_call(pair, tmp_path, caplog):
    log = log_of(60) | {"R": np.where(np.arange(60) % 3, np.nan, 0.2)}
    log["u"][10] = 1
    caplog.set_level(logging.INFO, "mhe")
    ours, theirs = (estimator.run(**log) for estimator in pair)
    assert_same(ours, theirs)
    assert ("fallback" in ours.status, ours.rejected[25, 0]) == (True, True)
    assert caplog.messages[: len(caplog.messages) // 2] * 2 == caplog.messages

    def restored(estimator):
        if estimator is pair[0]:
            estimator.save(tmp_path / "saved")
        estimator.restore(tmp_path / "saved")
        return estimator.update(0.3, t=log["t"][-4])

    for call in (
        lambda it: it.update(0.1, t=log["t"][-15]),
        restored,
        lambda it: it.predict(Q=0.3),
        lambda it: it.jump({"a": 0.5}, 0.1),
        *[lambda it: it.update(0.6), lambda it: it.predict(dt=2)] * 2,
        lambda it: it.forecast(3),
        lambda it: it.switch(MODEL.replace(R=0.5, bounds={"b": (0, 0.1)})) or it.update(2),
        lambda it: pickle.loads(pickle.dumps(it)).predict(),
    ):
        assert_same(*map(call, pair))


def test_a_run_takes_no_python_for_each_sample(pair):
    def calls(samples):
        log, events = {"y": np.full(samples, 0.2), "u": np.zeros(samples)}, []
        sys.setprofile(lambda *event: events.append(None))
        try:
            pair[0].run(**log)
        finally:
            sys.setprofile(None)
        return len(events)

    assert calls(5000) - calls(1000) < 4000


def test_editing_a_result_changes_nothing_and_an_error_leaves_the_state(pair):
    for estimator in pair:
        estimate = estimator.update(0.5, [0])
        estimate.x[:] = estimate.P[:] = estimate.window[:] = 7
        with pytest.raises(mhe.DataError, match="whole number of steps"):
            estimator.run([1, 2, 3], 0, [0, 1, 2.5])
    assert_same(*(estimator.predict() for estimator in pair))


def test_c_takes_every_step_of_a_model_that_is_undefined_at_an_input_of_zero(tmp_path, monkeypatch):
    """It is defined only near the real input."""
    monkeypatch.setenv("MHE_CACHE_DIR", str(tmp_path))
    model = walk(inputs=["v"], step=lambda x, u, p: [x.x * (1 - (u.v - 20) ** 2) ** 0.5 / 2])
    estimator, exact = mhe.MHE(model, 3, solver="riccati", jit=True), mhe.EKF(model)
    monkeypatch.setattr("mhe.solvers.solver.WindowSolver.solve", None)
    estimator.update(1, 20.1), exact.update(1, 20.1)
    for k in range(5):
        ours, theirs = ((it.predict(20.1), it.update(k))[1] for it in (estimator, exact))
        assert (ours.status, ours.x) == ("ok", pytest.approx(theirs.x))
