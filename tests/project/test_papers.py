"""Reduced runs of the papers' studies. Each tolerance is that of the full study, widened for the fewer runs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mhe
from models import exothermic, van_der_vusse
from studies import kulikov, romanenko, schneider, solberg


@pytest.fixture(scope="module")
def logs():
    return schneider.noisy_logs(30)


def test_schneider_tables_1_and_2(logs):
    runs = schneider.priors(logs, 1)[1]
    good, bad = runs["EKF, designed P0"], runs["EKF, P0 = 0.25 I"]
    assert good["converged"].all()
    assert good["mse"].mean() == pytest.approx(0.0468, abs=2e-4)
    assert bad["mse"].mean() == pytest.approx(0.335, abs=3 * 0.11 / np.sqrt(len(logs)))
    assert bad["converged"].mean() < 0.4
    assert runs["MHE, P0 = 0.25 I"]["converged"].all()
    assert not runs["MHE, P0 = 0.25 I"]["violations"].any()


@pytest.mark.slow
def test_schneider_table_3(logs):
    mse, converged = schneider.guesses(logs, 1)[1]["EKF"]
    assert converged.all()
    assert mse.mean() == pytest.approx(2.148e-4, rel=0.4)


@pytest.mark.slow
def test_schneider_table_4(logs):
    results = schneider.mismatch(logs, 1)[1]
    assert_allclose(results["Q mean"], [6.41e-6, 1.77e-6, 1.07e-5], rtol=0.01)
    assert_allclose(results["Q max"], [1.09e-5, 2.37e-6, 2.30e-5], rtol=0.03)
    assert results["EKF, Q(t)"]["mse"].mean() == pytest.approx(4.71e-5, rel=0.05)


@pytest.mark.slow
def test_schneider_table_5(logs):
    *plain, clipped, qp, _ = schneider.unscented(logs[:15], 1)[1].values()
    assert_allclose([it["mse"].mean() for it in plain], [0.2924, 0.3044, 0.2091, 0.2188], atol=0.075)
    assert clipped["mse"].mean() == pytest.approx(0.0820, abs=1e-3)
    assert (qp["converged"].all(), qp["violations"].any(), qp["mse"].mean() < 0.065) == (True, False, True)


@pytest.mark.slow
def test_schneider_workflow(logs):
    results = schneider.workflow(logs[:20], 1)[1]
    for fit in results["fits"]:
        for name, value in fit.values.items():
            assert abs(value - schneider.HYBRID.parameters[name]) < 3 * fit.standard_errors[name]
    assert results["nees"]["EKF, Q(t)"] < results["nees"]["EKF, Q = 0"]


def test_the_steady_states_are_the_papers():
    log = mhe.simulate(van_der_vusse.model.replace(Qc=0, dt=1), 5, van_der_vusse.STEADY_STATE, van_der_vusse.FEED)
    assert (np.abs(log.x[-1] - van_der_vusse.STEADY_STATE) < [3e-4, 3e-4, 0.01, 0.01]).all()
    for state in (exothermic.LOW, exothermic.HIGH):
        assert_allclose(mhe.simulate(exothermic.model.replace(Q=0, dt=100), 9, state, 0).x[-1], state, atol=2e-3)


@pytest.mark.slow
def test_kulikov_table_2():
    errors = kulikov.van_der_vusse(kulikov.SCENARIOS["Table 2"], 1, 1)[1]
    assert_allclose(errors["NIRK"][:2, 0], [0.0232, 0.0068], rtol=0.13)
    assert_allclose(errors["NIRK, not told"][:2, 0], [0.191, 0.111], rtol=0.1)
    assert (errors["MHE, feed estimated"][:2, 0] < 0.7 * errors["NIRK, not told"][:2, 0]).all()


def test_kulikov_stiff_example():
    worst = kulikov.stiff_example(3, 1)[1]
    assert np.max(worst["NIRK, 1e-4"]) < 0.1
    assert np.median(worst["NIRK, 1e-4"][0]) < 0.02
    assert np.min(worst["CVODES, 1e-4 relative and absolute"]) > 0.1


@pytest.mark.slow
def test_romanenko(monkeypatch):
    monkeypatch.setattr(romanenko, "TESTS", {"II": 6.5e-7})
    results = romanenko.study(runs=2, jobs=1).data
    assert_allclose(results["II", "UKF"][0], romanenko.PAPER["II"]["UKF"], rtol=0.15)
    for name in ("EKF", "MHE"):
        assert_allclose(results["II", name][0], results["II", "UKF"][0], rtol=0.01)
        assert results["II", name][1] == pytest.approx(4, abs=0.3)


def test_solberg():
    errors = solberg.study(runs=3, jobs=1).data
    assert_allclose(errors["EKF, one at a time"], errors["EKF"], atol=1e-10)
    assert np.abs(errors["EKF"][:, -1, 2:]).max() < 0.15
