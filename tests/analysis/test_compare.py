import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from plants import bent, walk

import mhe


def test_the_table_against_sums_done_by_hand():
    # Walk with y = 1, 2 gives 0.5 and 1.4; a deaf filter stays at 0. Run two is run one doubled.
    model = walk(bounds={"x": (None, 2)})
    logs = [mhe.Log(None, None, np.array([[1.0], [2]]) * k, np.array([[1.0], [1]]) * k) for k in (1, 2)]
    table = mhe.compare({"EKF": mhe.EKF(model), "deaf": mhe.EKF(walk(P0=0, Q=0))}, logs, tolerance=0.5).table
    mse = (0.5**2 + 0.4**2) / 2
    assert_allclose(table.loc["EKF", ["mse", "mse_se", "difference"]], [2.5 * mse, 1.5 * mse, 0])
    assert_allclose(table.loc["deaf", ["difference", "difference_se"]], [2.5 * (1 - mse), 1.5 * (1 - mse)])
    assert table[["converged", "violations", "failed_steps"]].to_numpy().tolist() == [[1, 1, 0], [0, 0, 0]]


def test_the_result_does_not_depend_on_the_workers_and_the_estimators_are_left_alone():
    model = bent(bounds={"b": (0, None)})
    logs = [mhe.simulate(model, 8, seed=seed) for seed in range(3)]
    estimators = {"UKF": mhe.UKF(model), "MHE": mhe.MHE(model, 2, "ukf")}
    serial, parallel = (mhe.compare(estimators, logs, jobs).runs.drop(columns="step_ms") for jobs in (1, 2))
    pd.testing.assert_frame_equal(serial, parallel, check_exact=True)
    assert estimators["MHE"].update(logs[0].y[0]).t == 0


@pytest.mark.parametrize("writeable", [True, False])
def test_a_function_may_edit_its_log(writeable):
    def debiased(log):
        log.y[:] -= 2
        return mhe.EKF(walk()).run(log)

    log = mhe.Log(None, None, np.array([[6.0]]), np.zeros((1, 1)))
    log.y.flags.writeable = writeable
    assert_allclose(mhe.compare({"debiased": debiased, "EKF": mhe.EKF(walk())}, log).table["mse"], [2**2, 3**2])
    assert log.y.item() == 6


def test_a_failed_run_is_reported_and_loses_no_other():
    logs = [mhe.Log(None, None, np.array([[y]]), np.zeros((1, 1))) for y in (2, np.inf, 4)]
    with pytest.warns(UserWarning, match="1 of 3 runs failed; the first was run 1 of EKF: DataError: y is inf"):
        comparison = mhe.compare({"EKF": mhe.EKF(walk())}, logs)
    assert_allclose(comparison.table.loc["EKF", ["mse", "failed_runs"]], [2.5, 1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"estimators": [mhe.EKF]}, "must be a dict"),
        ({"estimators": {"a": mhe.EKF}}, "'a' must be an estimator"),
        ({"logs": []}, "logs is empty"),
        ({"logs": [mhe.Log(None, None, np.ones((3, 1)))]}, "true states"),
        ({"skip": 3}, "leaves none"),
        ({"jobs": 0}, "jobs must be"),
        ({"baseline": "EFK"}, "Did you mean 'EKF'"),
    ],
)
def test_wrong_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        mhe.compare(**{"estimators": {"EKF": mhe.EKF(walk())}, "logs": mhe.simulate(walk(), 3, seed=0)} | change)


def lines(axes):
    return {line.get_label(): line.get_ydata() for line in axes.lines}


def test_a_trajectory_is_drawn_with_its_band_truth_readings_and_bounds():
    log = mhe.Log(None, None, np.array([[1.0], [2]]), np.array([[0.7], [1.1]]))
    (axes,) = mhe.EKF(walk(bounds={"x": (0, None)})).run(log).plot().axes
    for label, expected in {"estimate": [0.5, 1.4], "truth": [0.7, 1.1], "measured": [1, 2], "bound": 0}.items():
        assert_allclose(lines(axes)[label], expected)
    assert axes.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(1.4 + 1.959964 * 0.6**0.5)


def test_the_error_is_drawn_against_horizon_and_time():
    model = bent()
    estimators = {"EKF": mhe.EKF(model), "long": mhe.MHE(model, 3, "fixed"), "short": mhe.MHE(model, 1, "fixed")}
    comparison = mhe.compare(estimators, [mhe.simulate(model, 6, seed=seed) for seed in (0, 1)])
    (curve,) = comparison.plot_horizons().axes[0].containers
    assert_allclose(curve[0].get_xydata(), np.column_stack([[1, 3], comparison.table["mse"][["short", "long"]]]))
    assert np.mean(lines(comparison.plot().axes[0])["EKF"] ** 2) == pytest.approx(comparison.table["mse"]["EKF"])


def test_any_name_is_shown_in_the_legends():
    """To matplotlib, two dollar signs enclose a formula, and a first underscore hides a label."""
    model = walk()
    comparison = mhe.compare(
        {"$_$": mhe.EKF(model), "_old": mhe.UKF(model), "MHE": mhe.MHE(model, 1)}, mhe.simulate(model, 5, seed=0)
    )
    for figure in comparison.plot(), comparison.plot_horizons():
        with plt.rc_context({"svg.fonttype": "none"}):
            figure.savefig(drawn := io.StringIO(), format="svg")
        assert "$_$</text>" in drawn.getvalue()
        assert "_old</text>" in drawn.getvalue()


def test_an_output_that_reads_a_state_can_be_drawn_by_its_own_name():
    model = mhe.Model.linear(1, states=["h"], outputs=["level"], x0=0, P0=1, Q=1, R=1)
    (axes,) = mhe.EKF(model).run([1, 2]).plot(["level"]).axes
    assert axes.get_ylabel() == "level"
    assert_allclose([line.get_ydata() for line in axes.lines], [[1, 2], [0.5, 1.4]])
