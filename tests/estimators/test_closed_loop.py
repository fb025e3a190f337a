import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import walk

import mhe
from studies import closed_loop

WANDERING = mhe.Unknown(variance=2, drift=0.1)


def test_disturbances_give_the_textbook_augmented_model():
    plant = mhe.Model.linear([[0.5, 1], [0, 0.8]], [0, 2], [1, 0], 3, x0=0, P0=1, Q=1, R=1)
    model = plant.with_disturbances(inputs={"u1": WANDERING}, states={"x1": WANDERING}, outputs={"y1": WANDERING})
    assert model.states == ("x1", "x2", "d_u1", "d_x1", "bias_y1")
    A = np.block([[np.array([[0.5, 1, 0, 1, 0], [0, 0.8, 2, 0, 0]])], [np.eye(5)[2:]]])
    by_hand = mhe.Model.linear(
        A, [0, 2, 0, 0, 0], [1, 0, 3, 0, 1], 3, x0=0, P0=[1, 1, 2, 2, 2], Q=[1, 1, *[0.1] * 3], R=1
    )
    ours, theirs = (mhe.EKF(it).run([1, 4, 2], [1, 0, -1]) for it in (model, by_hand))
    assert_allclose(ours.x, theirs.x)
    assert_allclose(ours.P, theirs.P)
    assert_allclose(model.dynamics(np.ones(5), 1).full().ravel(), A.sum(axis=1) + np.array([0, 2, 0, 0, 0]))


def test_disturbances_join_earlier_unknowns():
    model = walk(parameters={"a": 0.5}, step=lambda x, u, p: [p.a * x.x]).with_unknowns(a=mhe.Unknown(1))
    model = model.with_disturbances(outputs={"y": WANDERING})
    assert (model.states, model.x0.tolist(), model.P0.diagonal().tolist()) == (
        ("x", "a", "bias_y"),
        [0, 0.5, 0],
        [1, 1, 2],
    )
    for wrong, message in (
        ({"outputs": {"y": WANDERING}}, "already"),
        ({"states": {"z": WANDERING}}, "'z'"),
        ({"states": ["x"]}, "Unknown"),
    ):
        with pytest.raises(mhe.ModelError, match=message):
            model.with_disturbances(**wrong)


def test_the_loop_has_no_offset():
    nominal, disturbed = closed_loop.study(steps=160).data.values()
    assert abs(nominal[0]) > 1
    assert abs(disturbed[0]) < 0.01
    assert abs(disturbed[1]) < 0.2
