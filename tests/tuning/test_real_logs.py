"""What real logs do to a fit: batches, bounds, poor priors, spikes, smoothing, and errors that only the truth shows."""

import dataclasses
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from plants import walk
from scipy.signal import lfilter

import mhe
from models import batch_reactor

BATCHES = [[1.01, 0.60, 0.37, 0.23, 0.13], [0.99, 0.62, 0.36, 0.21, 0.14], [1, 0.61, 0.38, 0.22, 0.14]]
DECAY = """import mhe
model = mhe.Model(states=["c"], outputs=["c"], parameters={"k": 0.1}, ode=lambda x, u, p: [-p.k * x.c],
                  output=lambda x, u, p: [x.c], dt=1, x0=1, P0=0, Q=0, R=1e-4)
"""


def lagging(**changes):
    return mhe.Model.linear(**{"A": 0.9, "x0": 0, "P0": 1, "Q": 0.1, "R": 0.2} | changes)


@pytest.mark.parametrize("form", [list, np.array, lambda y: pd.DataFrame({"c": y})])
def test_each_batch_starts_from_the_prior(form):
    exec(DECAY, names := {})
    fit = mhe.fit_parameters(names["model"], [form(y) for y in BATCHES])
    assert (fit.values["k"], fit.converged, fit.worse) == (pytest.approx(0.498618, abs=1e-6), True, False)
    assert "the last experiment" in str(fit)


def test_the_advice_on_batches_in_files_works(command):
    Path("m.py").write_text(DECAY)
    for i, y in enumerate(BATCHES):
        pd.DataFrame({"t": np.arange(5) + 1e-9 * i, "c": y}).to_csv(f"{i}.csv", index=False)
    files = "m.py", "0.csv", "1.csv", "2.csv"
    assert "--separate" in command("fit", *files)[2]
    assert command("fit", *files, "--separate", "-o", "fitted.py")[::2] == (0, "")
    assert runpy.run_path("fitted.py")["model"].parameters["k"] == pytest.approx(0.498618, abs=1e-6)
    assert "At a bound: k" in command("fit", *files, "--separate", "--bound", "k=:0.4")[1]
    assert "k=0:5" in command("fit", *files, "--bound", "k=0.4")[2]
    assert "--separate has no effect" in command("fit", "m.py", "0.csv", "--separate")[2]


def test_an_error_names_its_experiment():
    with pytest.raises(mhe.DataError, match="In experiment 2 of 2"):
        mhe.fit_noise(walk(), [[1, 2, 3], [1]], t=[[0, 1, 2], [0, 1]])


def test_the_filter_stays_on_its_table():
    ocv = mhe.lookup([0, 0.3, 0.7, 1], [3, 3.6, 3.7, 4.2])
    cell = mhe.Model(
        **{"states": ["s"], "inputs": ["i"], "outputs": ["v"], "parameters": {"r": 0.05}, "bounds": {"s": (0, 1)}},
        **{"dt": 1, "x0": 0.5, "P0": 0.09, "Q": 0, "R": 1e-4},
        ode=lambda x, u, p: [-u.i / 36000],
        output=lambda x, u, p: [ocv(x.s) - p.r * u.i],
    )
    log = mhe.simulate(cell, 400, x0=0.9, u=1 + np.sin(np.arange(400) / 9), seed=0)
    fit = mhe.fit_parameters(cell.replace(parameters={"r": 0.1}), log)
    assert abs(fit.values["r"] - 0.05) < 3 * fit.standard_errors["r"] < 0.003


def test_a_prior_that_leads_the_ekf_astray_does_not_spoil_the_fit():
    log = batch_reactor.logs(1)[0]
    fit = mhe.fit_noise(batch_reactor.model.replace(R=1), log.y, Q="fixed")
    noise = log.y - batch_reactor.model.measure(log.x)
    assert fit.model.R.item() == pytest.approx(np.mean(noise**2), rel=0.1)
    assert mhe.EKF(fit.model).run(log).x.min() < -0.1


@pytest.mark.parametrize("against", ["readings", "truth"])
def test_spikes_are_left_out(against):
    log, rng = mhe.simulate(lagging(), 600, seed=0), np.random.default_rng(1)
    spiked, gapped, rows = log.y.copy(), log.y.copy(), np.arange(7, 600, 31)
    spiked[rows, 0] += rng.choice([-1, 1], len(rows)) * rng.uniform(15, 500, len(rows))
    gapped[rows] = np.nan
    fit, clean = (
        mhe.fit_noise(lagging(Q=1, R=1), dataclasses.replace(log, y=y), against=against) for y in (spiked, gapped)
    )
    assert_allclose(list(fit.values.values()), list(clean.values.values()), rtol=0.03)
    assert f"outliers: {len(rows)} of y1" in str(fit)


def tank(**changes):
    settings = {"inputs": ["u"], "parameters": {"a": 0.1, "b": 0.2}, "x0": 3, "Q": 1e-3, "R": 0.0025} | changes
    return walk(step=lambda x, u, p: [(1 - p.a) * x.x + p.b * u.u], **settings)


FEED = np.repeat(np.random.default_rng(0).uniform(1, 3, 15), 20)


@pytest.mark.parametrize(
    ("Q", "rows", "change"),
    [
        (1e-3, slice(5, None, 19), -999),
        (1e-3, slice(3, None, 10), 0.6),
        (0, [0], -3),
        (0, [0, 1], 30),
        (0, [-2, -1], 99),
    ],
)
def test_spikes_do_not_lead_a_fit_from_a_poor_guess(Q, rows, change):
    spiked, guess = mhe.simulate(tank(Q=Q), 300, u=FEED, seed=1).y.copy(), tank(Q=Q, parameters={"a": 0.3, "b": 0.1})
    gapped = spiked.copy()
    spiked[rows], gapped[rows] = spiked[rows] + change, np.nan
    assert mhe.fit_parameters(guess, spiked, FEED).values == pytest.approx(
        mhe.fit_parameters(guess, gapped, FEED).values, rel=1e-3
    )


def test_a_bad_one_of_few_readings_is_not_swallowed():
    y = [1.01, 5, 0.99, 1.02, 0.98]
    fit = mhe.fit_parameters(walk(output=lambda x, u, p: [x.x + p.c], parameters={"c": 1}, P0=1e-3, Q=0, R=4e-4), y)
    assert fit.values["c"] == pytest.approx(1, abs=1e-4)


def test_a_wrong_minimum_gives_a_warning():
    y = mhe.simulate(tank(), 300, u=FEED, seed=1).y
    with pytest.warns(UserWarning, match="hardly follows y"):
        mhe.fit_parameters(tank(Q=0), y, FEED, bounds={"b": (0, 0.02)})


def test_errors_at_the_steps_of_an_input_are_no_outliers():
    """The sensor answers a sample later than the model says."""
    u, rng = np.repeat(np.random.default_rng(0).normal(size=40), 15), np.random.default_rng(1)
    model = walk(inputs=["u"], output=lambda x, u, p: [u.u], P0=0, Q=0)
    y = np.append(u[0], u[:-1]) + rng.normal(0, 0.01, len(u))
    assert mhe.fit_noise(model, y, u, Q="fixed").values["R[y]"] == pytest.approx(np.mean((y - u) ** 2), rel=1e-3)


def test_a_smoothed_sensor_gets_a_usable_variance():
    y = lfilter(np.ones(8) / 8, 1, mhe.simulate(lagging(), 600, seed=0).y[:, 0])
    fit = mhe.fit_noise(lagging(), y)
    assert 1e-3 < fit.model.R.item() / fit.model.Q.item() < 1
    assert "smoothed" in str(fit)
    assert {*mhe.MHE(fit.model, 5).run(y[:40]).status, *mhe.smooth(fit.model, y[:40]).status} == {"ok"}


def test_a_state_that_only_the_start_depends_on_keeps_its_variance():
    model = mhe.Model.linear(0.9 * np.eye(2), C=np.eye(2), x0=0, P0=1, Q=[0.1, 3e-3], R=0.2)
    y = mhe.simulate(model, 300, seed=0).y.copy()
    y[1:, 1] = np.nan
    with pytest.warns(UserWarning, match=r"nothing about Q\[x2\]"):
        fit = mhe.fit_noise(model.replace(Q=[1e-5, 3e-3]), y, R=["y1"])
    assert fit.model.Q[1, 1] == pytest.approx(3e-3)
    assert fit.model.Q[0, 0] == pytest.approx(0.1, rel=0.4)


def test_the_truth_of_a_right_model_gives_its_own_noises():
    fit = mhe.fit_noise(lagging(Q=5, R=1e-3), mhe.simulate(lagging(), 2000, seed=0), against="truth")
    assert_allclose([fit.model.Q.item(), fit.model.R.item()], [0.1, 0.2], rtol=0.15)


def drifting(seed, rows=3000):
    """Most of the sensor's error is slow, so the innovations take it for the state. Every 20th truth is known."""
    log = mhe.simulate(walk(Q=0.01, R=0.01), rows, seed=seed)
    slow = lfilter([0.1], [1, -0.98], np.random.default_rng(seed).normal(size=(rows, 1)), axis=0)
    return dataclasses.replace(log, y=log.y + slow, x=np.where(np.arange(rows)[:, None] % 20, np.nan, log.x))


def test_lab_values_show_what_innovations_cannot(command):
    Path("m.py").write_text("import mhe\nmodel = mhe.Model.linear(1, x0=0, P0=1, Q=0.01, R=5, outputs=['y'])")
    log = drifting(0)
    pd.DataFrame({"y": log.y[:, 0], "x1_true": log.x[:, 0]}).to_csv("log.csv", index=False)
    code, out, _ = command("tune", "m.py", "log.csv", "-o", "worse.py")
    assert (code, "made things worse" in out, "--against truth" in out) == (3, True, True)
    assert "made things worse" in Path("worse.py").read_text()
    assert command("tune", "m.py", "log.csv", "--against", "truth", "-o", "tuned.py")[0] == 0
    other = drifting(1)
    worse, tuned = (mhe.EKF(runpy.run_path(it)["model"]).run(other).score() for it in ("worse.py", "tuned.py"))
    assert (worse["nees"].item() > 10, tuned["nees"].item()) == (True, pytest.approx(1, abs=0.4))


def test_the_validation_is_of_a_fit_to_the_rest():
    """For white noise, the variance fitted to the first 70% is their mean square."""
    y = np.random.default_rng(0).normal(size=200) * np.repeat([0.1, 1], [140, 60])
    with pytest.warns(UserWarning, match="made things worse: on the last 30% of the log"):
        fit = mhe.fit_noise(walk(P0=0, Q=0), y, Q="fixed")
    late = np.mean(y[140:] ** 2)
    assert_allclose(fit.validation.loc["NIS per reading"], [late, late / np.mean(y[:140] ** 2)], rtol=0.02)
    assert fit.worse


def test_a_mistyped_lab_value_is_left_out_and_experiments_need_not_all_have_any():
    logs = [mhe.simulate(lagging(), 150, seed=seed) for seed in range(3)]
    x = np.where(np.arange(150)[:, None] % 10, np.nan, logs[0].x)
    x[50] += 100
    logs = [dataclasses.replace(log, x=None if i else x) for i, log in enumerate(logs)]
    fit = mhe.fit_noise(lagging(Q=1, R=1), logs, against="truth")
    assert_allclose(list(fit.values.values()), [0.1, 0.2], rtol=0.7)
    assert ("True values left out" in str(fit), "last 30% of each log" in str(fit)) == (True, True)


def test_the_truth_must_be_there():
    with pytest.raises(mhe.DataError, match="whose variance is zero"):
        mhe.fit_noise(walk(P0=0), mhe.Log(None, None, [[1], [2]], [[0], [np.nan]]), against="truth")
    with pytest.raises(mhe.DataError, match="needs true states"):
        mhe.fit_noise(walk(), [1, 2, 3], against="truth")
