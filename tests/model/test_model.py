"""Writing a model: the forms that work, and the refusal of those that do not."""

import math
import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import every_estimator, walk

import mhe

TWO = {
    "states": ["a", "b"],
    "inputs": ["f"],
    "outputs": ["y"],
    "parameters": {"k": 0.5},
    "step": lambda x, u, p: [x.a + p.k * x.b, x.b + u.f],
    "output": lambda x, u, p: [x.a],
    "x0": [1, 2],
    "P0": 1,
    "Q": 1,
    "R": 1,
}


def two(**changes):
    return mhe.Model(**TWO | changes)


def ahead(model):
    return mhe.EKF(model).predict(3).x


def unpacking(x, u, p):
    (a, b), (f,), (k,) = x, u, p
    return a + k * b, b + f


def filling(x, u, p):
    result = np.zeros(2)
    result[0] = x.a
    return result


@pytest.mark.parametrize(
    "step",
    [
        unpacking,
        lambda x, u, p: [x[0] + p[0] * x[-1], x["b"] + u[0]],
        lambda x, u, p: ca.DM([[1, 0.5], [0, 1]]) @ x.vector + ca.vertcat(0, u.vector),
        lambda x, u, p: np.array([x.a + p.k * x.b, x.b + u.f]),
        lambda x, u, p: {"b": x.b + u.f, "a": x.a + p.k * x.b},
        lambda x, u, p: [ca.if_else(x.a > 0, x.a + p.k * x.b, 0), ca.fmax(x.b + u.f, 0)],
    ],
)
def test_ways_to_write_a_function(step):
    assert_allclose(ahead(two(step=step)), [2, 5])


@pytest.mark.parametrize("P0", [[4, 9], np.diag([4, 9]), {"b": 9, "a": 4}, ca.DM([4, 9]), [[4], [9]]])
def test_ways_to_write_a_covariance(P0):
    assert_allclose(two(P0=P0).P0, np.diag([4, 9]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"step": lambda x, u, p: [math.sin(x.a), x.b]}, "ca.sin"),
        ({"step": lambda x, u, p: [max(0, math.sin(x.a)), x.b]}, "ca.sin"),
        ({"output": lambda x, u, p: [math.exp(p.k) * x.a]}, "output turned a symbol"),
        ({"step": filling}, "np.zeros"),
        ({"step": lambda x, u, p: [x.a if x.a > 0 else 0, x.b]}, "ca.if_else"),
        ({"step": lambda x, u, p: [max(x.a, 0), x.b]}, "ca.fmax"),
        ({"step": lambda x, u, p: [*x.vector]}, "a, b = x"),
        ({"step": lambda x, u, p: 2 * x}, r"x\.vector"),
        ({"step": lambda x, u, p: [x.a * ca.SX.sym("mine"), x.b]}, "mine"),
        ({"step": lambda x, u, p: [x.a]}, "each of: a, b; got 1"),
        ({"step": lambda x, u, p: [x.a, p.kk]}, "Did you mean 'k'"),
        ({"step": lambda x, u, p: [x[2], x.a]}, r"x\[2\]"),
        ({"step": lambda x, u, p: None}, "returned None"),
        ({"step": lambda x, u: [x.a, x.b]}, "3 arguments"),
        ({"step": lambda x, u, p: [ca.log(-x.a), x.b]}, "step gives nan for a at a = 1"),
        ({"output": lambda x, u, p: [1 / (x.b - 2)]}, "output gives inf for y at b = 2"),
        (
            {"algebraic_states": {"z": 0}, "algebraic": lambda x, u, p: [x.z**2 - x.a]},
            "no solution for z from the guess in algebraic_states at a = 1",
        ),
        ({"constraints": lambda x, u, p: [x.b - 3, x.a <= 5]}, "constraints returned a comparison"),
        ({"soft_constraints": lambda x, u, p: x.vector > 0}, "soft_constraints returned a comparison"),
        ({"ode": TWO["step"]}, "exactly one of ode"),
        ({"Qc": 1}, "exactly one of Q"),
        ({"Q": None, "Qc": 1}, "ode only"),
        ({"R": None}, "needs R="),
        ({"R": 0}, "R is zero for y"),
        ({"states": "ab"}, "list of names"),
        ({"states": ["a", "a"]}, "'a' twice"),
        ({"x0": [1, 2, 3]}, "x0 needs one number for each of: a, b"),
        ({"x0": [1, math.nan]}, "x0 is nan for 'b'"),
        ({"P0": [1, -1]}, "variance -1 for 'b'"),
        ({"P0": [[1, 2], [2, 1]]}, "P0 is not positive semidefinite"),
        ({"P0": [[1e-14, 1e-5], [1e-5, 100]]}, "P0 is not positive semidefinite"),
        ({"Q": [[1, 0], [0.5, 1]]}, "Q is not symmetric"),
        ({"Q": {"a": 1}}, "Q has no entry for b"),
        ({"Q": np.eye(3)}, "2 by 2"),
        ({"Q": lambda x, u, p: [1, -x.a]}, "variance -1 for 'b'"),
        ({"bounds": {"a": (2, 1)}}, "bounds of 'a' are crossed"),
        ({"bounds": {"c": (0, 1)}}, "bounds names 'c'"),
        ({"bounds": {"a": 0}}, "pair"),
        ({"bounds": {"a": (math.nan, 1)}}, "finite number"),
        ({"angles": ["c"]}, "angles names 'c'"),
        ({"dt": 0}, "dt must be a finite number above 0"),
        ({"parameters": {"k": "fast"}}, r"parameters\['k'\]"),
    ],
)
def test_a_wrong_model_is_refused_with_the_remedy(changes, message):
    with pytest.raises(mhe.ModelError, match=message):
        two(**changes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": -1}, "horizon"),
        ({"horizon": 2.5}, "horizon"),
        ({"arrival_cost": "ukf_matched"}, "Did you mean 'ukf-matched'"),
        ({"solver": "magic"}, "solver"),
        ({"w_bounds": {"z": (0, 1)}}, "w_bounds names 'z'"),
        ({"v_bounds": (1, -1)}, "crossed"),
    ],
)
def test_a_wrong_setting_is_refused(options, message):
    with pytest.raises(mhe.ModelError, match=message):
        mhe.MHE(two(), **{"horizon": 2} | options)


def test_a_model_is_immutable_and_replace_makes_a_copy():
    model = two()
    with pytest.raises(AttributeError, match="replace"):
        model.R = 2
    with pytest.raises(ValueError, match="read-only"):
        model.x0[0] = 0
    with pytest.raises(mhe.ModelError, match="Did you mean 'k'"):
        model.replace(parameters={"kk": 1})
    changed = pickle.loads(pickle.dumps(model)).replace(parameters={"k": 2}, R=3)
    assert_allclose(ahead(changed), [5, 5])
    assert_allclose(ahead(model), [2, 5])
    assert (model.R, changed.R) == (1, 3)


def test_unknowns_are_appended_and_keep_their_settings():
    model = two(step=unpacking).with_unknowns(k=mhe.Unknown(4, drift=0.1, bounds=(0, 1))).replace(Q=2, x0=[0, 1])
    assert model.states == ("a", "b", "k")
    assert_allclose([model.x0, model.upper], [[0, 1, 0.5], [np.inf, np.inf, 1]])
    # a+ = a + k b, so its variance is 1 + k² + 4 b² + Q.
    assert_allclose(mhe.EKF(model).predict(0).P.diagonal(), [7.25, 3, 4.1])
    with pytest.raises(mhe.ModelError, match="'m'"):
        model.with_unknowns(m=mhe.Unknown(1))


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_from_casadi(kind):
    a, b, f, k = (kind.sym(name) for name in "abfk")
    settings = {"parameters": [0.5], "x0": [1, 2], "P0": 1, "Q": 1, "R": 1}
    model = mhe.Model.from_casadi(ca.vertcat(a, b), f, k, step=ca.vertcat(a + k * b, b + f), output=a, **settings)
    assert (model.states, model.inputs, dict(model.parameters)) == (("a", "b"), ("f",), {"k": 0.5})
    assert_allclose(ahead(model), [2, 5])
    with pytest.raises(mhe.ModelError, match="step uses f"):
        mhe.Model.from_casadi([a, b], p=k, step=[a, f], output=a, **settings)


def test_an_mx_graph_that_cannot_be_expanded():
    x = ca.MX.sym("x", 2)
    step = ca.solve(ca.MX(ca.DM([[1, 1], [0, 2]])) + 0 * x[0], ca.vertcat(ca.sum1(x), 2 * x[1]), "qr")
    model = mhe.Model.from_casadi(x, step=step, output=x[0], x0=0, P0=1, Q=1, R=1)
    assert mhe.MHE(model, 1).run([1, 2, 3])["x_0"][-1] == pytest.approx(31 / 13)


def test_linear_names_a_wrong_shape():
    with pytest.raises(mhe.ModelError, match="C must have 2 columns"):
        mhe.Model.linear(np.eye(2), C=[1, 2, 3], x0=0, P0=1, Q=1, R=1)


@every_estimator
def test_noises_that_are_not_simply_added(make):
    model = walk(
        step=lambda x, u, p, w: [x.x + 2 * w.one + w.two],
        output=lambda x, u, p, v: [x.x + v.three / 2],
        **{"noises": ["one", "two"], "Q": [0.125, 0.5], "output_noises": ["three"], "R": 4},
    )
    assert_allclose(make(model).run([1, 2, 3]).x[:, 0], [0.5, 1.4, 31 / 13], atol=1e-7)


@pytest.mark.parametrize("noise", [{"Q": 0.25}, {"Qc": 0.25}])
@every_estimator
def test_noise_inside_an_ode_grows_in_proportion_to_the_interval(make, noise):
    model = walk(ode=lambda x, u, p, w: [2 * w.push], noises=["push"], **noise)
    assert_allclose(make(model).run([1, 2, 3], t=[0, 0.5, 2.5]).x[:, 0], [0.5, 1.25, 2.5], atol=1e-7)


@every_estimator
def test_process_noise_as_a_function_of_the_filtered_state(make):
    # After y = 1 the estimate is 0.5, so Q = 1 and the next estimate is the plain walk's.
    assert make(walk(Q=lambda x, u, p: 4 * x.x**2)).run([1, 2]).x[1] == pytest.approx(1.4)


def sharing_a_noise(output):
    return two(
        outputs=["p", "q", "r"], output_noises=["e", "f"], output=lambda x, u, p, v: [*output(x, v.e), x.b + v.f]
    )


@pytest.mark.parametrize(
    "output", [lambda x, e: [x.a + e, x.a + e], lambda x, e: [x.a * (1 + e), 1e-9 * x.a * (1 + e) + 273]]
)
def test_outputs_that_repeat_one_another_are_refused_by_name(output):
    with pytest.raises(mhe.ModelError, match="outputs p, q repeat"):
        sharing_a_noise(output)


@pytest.mark.parametrize("unit", [1, 1e-15])
def test_a_shared_noise_cancels_in_the_difference(unit):
    model = sharing_a_noise(lambda x, e: [x.a + e, unit * (2 * x.a + e)])
    assert mhe.EKF(model).update([3, 7 * unit, 0])["a"] == pytest.approx(4)


def test_measure_takes_rows_and_names_as_the_estimators_do():
    model = two(output=lambda x, u, p: [x.a + 10 * u.f])
    assert model.measure({"b": 0, "a": 1}, {"f": 2}).tolist() == [21]
    assert model.measure([[1, 0]], 2).tolist() == [[21]]
    assert model.measure([[1, 0], [2, 0], [3, 0]], [1, 2, 3]).tolist() == [[11], [22], [33]]
    with pytest.raises(mhe.DataError, match="each of the 3 of x; got 2"):
        model.measure(np.zeros((3, 2)), [1, 2])
