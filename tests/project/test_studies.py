"""The benchmark plants against their published values, and reduced runs of the studies."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mhe
from models import batch_reactor, cstr, floor
from studies import accuracy, horizon, intervals, nonnegativity, reading, restarts, robot, soak, tanks, tclab
from studies.particles import ParticleFilter
from studies.speed import benchmark, contenders, large
from studies.speed.large_plants import Plant
from studies.speed.problems import Problem


def test_the_plants():
    assert_allclose(batch_reactor.logs(1)[0].x[-1], [0.01241103, 0.18586586, 0.66345053], atol=1e-7)
    assert_allclose(mhe.simulate(cstr.model.replace(Q=0), 300, x0=cstr.model.x0).x[-1], cstr.STEADY_STATE, rtol=1e-5)


def test_bounds_rescue_the_batch_reactor():
    model = batch_reactor.model
    estimators = {cost: mhe.MHE(model, 3, cost) for cost in nonnegativity.COSTS} | {"EKF": mhe.EKF(model)}
    table = mhe.compare(estimators, batch_reactor.logs(5), skip=20, tolerance=0.02).table
    good = table.loc[["ekf", "ukf-matched", "smoothed"]]
    assert (good["converged"] == 5).all()
    assert (good["mse"] < 5e-5).all()
    assert not table["violations"].drop("EKF").any()
    assert table["converged"]["EKF"] <= 2


@pytest.mark.slow
def test_horizon(tmp_path, monkeypatch):
    monkeypatch.setattr(horizon, "PAPER", {0.25: horizon.PAPER[0.25]})
    report = horizon.study(runs=2, samples=40, jobs=1)
    assert_allclose(report.data[0.25]["mse"], report.data[0.25]["mse"]["EKF"], rtol=0.01)
    assert report.data[0.25]["mse"]["EKF"] == pytest.approx(0.474, rel=0.5)
    assert "(2.69)" in report.write("horizon", tmp_path)


@pytest.mark.slow
def test_nonnegativity():
    table = nonnegativity.study(runs=1, longest=1, jobs=1).data
    assert table["mse"]["full information"] < 1e-4 < table["mse"]["fixed 1"]


@pytest.mark.slow
def test_accuracy(tmp_path):
    report = accuracy.study(runs=2, longest=3, only="one-sided", jobs=1)
    error = report.data["error"]["one-sided"]
    assert error["smoothed", 3] < error["ekf", 3] < error["EKF", 0] == pytest.approx(18.3, rel=0.2)
    assert "particle filter" in report.write("accuracy", tmp_path)


def test_the_particle_filter_is_the_kalman_filter_on_a_linear_plant():
    model = floor.model.replace(bounds=None)
    log = mhe.simulate(model, 15, seed=0)
    particles, kalman = ParticleFilter(model, floor.step, (0, 1)).run(log, 0), mhe.EKF(model).run(log)
    assert_allclose([particles.x, particles.lower, particles.upper], [kalman.x, *kalman.interval()], atol=0.04)


def test_restarts_reports_a_ratio_for_each_solver(monkeypatch):
    monkeypatch.setattr(restarts, "SOLVERS", ("riccati",))
    assert (restarts.study(only="chain of 3,").data > 0).to_numpy().tolist() == [[True, True]]


@pytest.mark.slow
def test_soak():
    results = soak.study(steps=600, jobs=1).data
    for result in results.values():
        assert [result[count] for count in ("not finite", "violations", "flagged")] == [0, 0, 1]
    assert results["Huber, outliers"]["rmse"] < 1.5 * results["Huber, no outliers"]["rmse"] < 0.2


@pytest.mark.slow
def test_robot(real_data):
    table, _ = robot.study(real_data / "robot/log.csv.gz", rows=700, horizon=3, jobs=1, fits=False).data
    for _, _, position, _, worst_heading, failed in table[:3]:
        assert (position < 4, worst_heading < 0.15, failed) == (True, True, 0)


@pytest.mark.slow
def test_the_robot_s_truth_makes_its_covariance_honest(real_data):
    model, log = robot.load(real_data / "robot/log.csv.gz", 4000)
    fit = mhe.fit_noise(model, log[:2000], Q="scale", R="scale", against="truth")
    before, after = (mhe.EKF(it).run(log).score(skip=2000)["nees"].sum() for it in (model, fit.model))
    assert 1.5 < after < 6 < before


@pytest.mark.slow
def test_the_tanks_run_free_within_the_published_range(real_data):
    path = real_data / "tanks/dataBenchmark.csv"
    logs = [mhe.read_log(path, tanks.tanks.model, {"pump": f"u{it}", "level": f"y{it}"}) for it in tanks.HALVES]
    fit = tanks.fitted(tanks.GUESSES["with leak and offset"], logs[0])
    assert np.sqrt(np.mean((tanks.free_runs(fit.model, logs)[1] - logs[1].y[:, 0]) ** 2)) < 0.35


def test_a_fit_s_errors_are_the_size_of_its_standard_errors():
    assert 0.2 < np.abs(intervals.study(sets=1, jobs=1).data).max() < 3


@pytest.mark.parametrize(("file", "reference"), [("steps_1s", [1.05, 2.79, 4.25]), ("random_3s", [0.84, 2.14, 3.25])])
@pytest.mark.slow
def test_tclab_forecasts_match_an_independent_filter(real_data, file, reference):
    rmse = tclab.study(real_data / f"tclab/{file}.txt", stride=5).data
    assert_allclose(
        [rmse[name] for name in ("MHE", "MHE, guessed parameters", "last value held")], reference, rtol=0.06
    )


def test_reading_benchmark_reads_what_it_wrote():
    assert len(reading.study(rows=500, rounds=1).data) == len(reading.FORMS)


def test_speed_reports_what_it_ran(monkeypatch):
    monkeypatch.setattr(benchmark, "RACES", {benchmark.SATURATED: (["ipopt", "riccati"], 1)})
    report = benchmark.study(only="reactor")
    fast, reference = (report.data.loc["saturated reactor, N = 10", name] for name in ("riccati", "ipopt"))
    assert fast["rmse"] == pytest.approx(reference["rmse"], rel=1e-5)
    assert fast["on a bound"] > 0.5
    assert "on 0 of 121 steps" in report.tables["every step time"]


@pytest.mark.slow
def test_speed_on_a_large_plant(monkeypatch):
    pytest.importorskip("do_mpc")
    plant = Plant("quadrotor", "quadrotor", contenders=("EKF", "do-mpc"), samples=14, rounds=2)
    monkeypatch.setattr(benchmark, "PLANTS", [plant])
    report = benchmark.study(only="large")
    results = report.data.loc["quadrotor"]
    assert results["rmse"]["do-mpc"] == pytest.approx(results["rmse"]["EKF"], rel=0.5)
    assert (results[["third estimate", "median", "megabytes"]] > 0).all(axis=None)
    assert list(report.tables) == ["speed", "speed of large plants"]
    assert "not `ok` on 0 of 28 steps" in report.tables["speed of large plants"]


def test_speed_reports_a_contender_that_does_not_answer(monkeypatch):
    plant = Plant("quadrotor", "quadrotor", contenders=("EKF",), samples=14, rounds=2)
    monkeypatch.setattr(benchmark, "PLANTS", [plant])
    monkeypatch.setattr(large, "race", partial(large.race, limit=0.001))
    tables = benchmark.study(only="quadrotor").tables
    assert "no answer in 0.001 s" in tables["speed of large plants"]
    assert "Quadrotor" not in tables["speed"]


def test_the_short_speed_table_has_the_median_ratio_within_a_round():
    rounds = {"do-mpc": np.array([10, 40, 900]), "riccati": np.array([1, 2, 3])}
    results = pd.DataFrame({"rounds": {(str(benchmark.BASE), name): times for name, times in rounds.items()}})
    assert benchmark._summary(results).endswith("| Batch reactor, 3 states, N = 10 |  | 20 |  |  |")


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:::do_mpc")
def test_the_benchmark_gives_do_mpc_its_inputs_on_time():
    """Its window has one reading less, which shows in the fourth decimal. Inputs a sample late show in the second."""
    pytest.importorskip("do_mpc")
    problem = Problem("chain of 3", 20)
    log, P = problem.log(0), problem.arrival_covariance()
    theirs = contenders.do_mpc(problem, P)(log)
    assert_allclose(theirs.x[60:], problem.under_constant(P).run(log).x[60:], atol=1e-3)
