"""A truth of some states in some rows is judged, and raises no false alarm."""

import dataclasses

import numpy as np
import pytest
from scipy.signal import lfilter

import mhe

TRACK = mhe.Model.linear([[1, 1], [0, 0.9]], C=[1, 0], states=["s", "v"], outputs=["gps"], x0=0, P0=1, Q=0.01, R=1)


@pytest.fixture(scope="module")
def result():
    return mhe.EKF(TRACK).run(mhe.simulate(TRACK, 300, seed=0))


def with_truth(result, x):
    return dataclasses.replace(result, log=dataclasses.replace(result.log, x=x))


def topics(result):
    return {it.topic: it for it in mhe.diagnose(result).findings}


@pytest.mark.parametrize("rows", [[200], [3, 5], [100, 150, 299]])
@pytest.mark.parametrize("other_known", [False, True])
def test_a_few_true_values_show_a_gross_error(result, rows, other_known):
    x = np.full((300, 2), np.nan)
    x[:, 0] = result.log.x[:, 0] if other_known else np.nan
    x[rows, 1] = result.x[rows, 1] + 6 * result.std[rows, 1]
    finding = topics(with_truth(result, x))["NEES"]
    assert (finding.level, finding.names) == ("problem", ("v",))
    assert "NEES is 36 " in finding.text


@pytest.mark.parametrize("count", [3, 9, 12, 40])
def test_neighbouring_errors_raise_no_false_alarm(result, count):
    from mhe.diagnosis.truth import errors

    rng, alarms = np.random.default_rng(count), 0
    for _ in range(200):
        z = lfilter([np.sqrt(1 - 0.98**2)], [1, -0.98], rng.standard_normal(count), zi=[0.98 * rng.standard_normal()])[
            0
        ]
        x, rows = np.full((300, 2), np.nan), slice(100, 100 + count)
        x[rows, 0] = result.x[rows, 0] + z * result.std[rows, 0]
        alarms += next(errors(with_truth(result, x))).level == "problem"
    assert alarms <= 1


def test_the_states_that_nothing_vouches_for_are_named(result):
    note = topics(with_truth(result, None))["truth"]
    assert (note.level, note.names, "v_true" in note.remedy) == ("note", ("v",), True)
    x = np.full((300, 2), np.nan)
    x[50, 1] = result.log.x[50, 1]
    assert "truth" not in topics(with_truth(result, x))
    mixed = mhe.Model.linear(np.diag([1, 0.5]), C=[1, 1], x0=0, P0=1, Q=1, R=1)
    assert topics(mhe.EKF(mixed).run(np.zeros(20)))["truth"].names == ("x1", "x2")
