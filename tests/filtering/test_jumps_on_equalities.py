"""A jump of a state that equalities hold to a surface, against geometry and filters in its own coordinates."""

from functools import partial

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import ESTIMATORS, every_estimator
from scipy.integrate import solve_ivp

import mhe

Q = ["qw", "qx", "qy", "qz"]
# With a horizon of 5, the readings that follow a jump see its stage both in the window and gone from it.
FIVE = {"ekf-5": partial(mhe.MHE, horizon=5), "smoothed-5": partial(mhe.MHE, horizon=5, arrival_cost="smoothed")}
with_five = pytest.mark.parametrize("make", (ESTIMATORS | FIVE).values(), ids=ESTIMATORS | FIVE)


def circle(**changes):
    settings = {"x0": [0.8, 0.6], "P0": 0.05, "Q": 1e-4, "R": 0.01} | changes
    return mhe.Model.linear(np.eye(2), states=["a", "b"], equalities=lambda x, u, p: [x.a**2 + x.b**2 - 1], **settings)


def attitude():
    return mhe.Model.linear(np.eye(4), states=Q, outputs=Q, quaternions=[Q], x0=yaw(0), P0=0.01, Q=1e-8, R=0.01)


def yaw(angle):
    return np.array([np.cos(angle / 2), 0, 0, np.sin(angle / 2)])


def point(angle):
    return np.array([np.cos(angle), np.sin(angle)])


def unit(x):
    return x / np.linalg.norm(x)


def fed(estimator, readings, start=0):
    """The last estimate. All must be ok."""
    estimates = [estimator.update(y, t=k * estimator.model.dt) for k, y in enumerate(readings, start)]
    assert {it.status for it in estimates} == {"ok"}
    return estimates[-1]


@with_five
def test_a_small_jump_off_a_circle_is_carried_back(make):
    estimator = make(circle())
    estimator.update([0.8, 0.6])
    after = estimator.jump({"a": 0.01})
    assert after.status == "ok"
    assert_allclose(after.x, [0.8035, 0.5953], atol=2e-4)
    assert np.linalg.norm(after.std) == pytest.approx((1 / 0.05 + 1 / 0.01) ** -0.5, rel=0.01)


@pytest.mark.parametrize("horizon", [0, 3])
def test_so_it_is_under_the_fixed_arrival_cost(horizon):
    estimator = mhe.MHE(circle(), horizon, "fixed")
    estimator.update([0.8, 0.6])
    assert_allclose(estimator.jump({"a": 0.01}).x, [0.8035, 0.5953], atol=3e-4)


@every_estimator
@pytest.mark.parametrize("R", [1e-2, 1e-7])
def test_large_jumps_in_a_row_end_at_the_nearest_points(make, R):
    estimator, x = make(circle(R=R, Q=R / 100)), np.array([0.8, 0.6])
    fed(estimator, [x] * 8)
    for change, P in ([0.1, 0], None), ([0, -0.2], R / 10), ([-0.3, 0], None):
        after, x = estimator.jump(change, P), unit(x + change)
        assert after.status == "ok"
        assert_allclose(after.x, x, atol=0.02 * np.sqrt(R))


@with_five
@pytest.mark.parametrize("P", [0, 1e-4])
def test_a_jump_along_a_circle_keeps_what_was_known_of_the_angle(make, P):
    """A scalar Kalman filter in the angle. Of a small error, the share along the new tangent is the turn's cosine."""
    q, r = 1e-5, 1e-3
    estimator = make(circle(x0=point(0), P0=r, Q=q, R=r))
    angle, variance = 0.0, r
    for k, y in enumerate([0] * 9 + [0.92] * 7):
        gain = variance / (variance + r)
        angle += gain * (y - angle)
        variance *= 1 - gain
        estimate = fed(estimator, [point(y)], k)
        assert_allclose(estimate.x, point(angle), atol=2e-4)
        assert np.linalg.norm(estimate.std) == pytest.approx(np.sqrt(variance), rel=0.01)
        if k == 8:
            estimator.jump(point(0.9) - point(0), P)
            angle += 0.9
            variance = np.cos(0.9) ** 2 * variance + P
        variance += q


@with_five
def test_a_quaternion_remembers_the_readings_before_its_jump(make):
    estimator = make(attitude())
    fed(estimator, [yaw(0)] * 100)
    estimator.jump(yaw(0.5) - yaw(0))
    after = fed(estimator, [yaw(0.6)] * 6, 100)
    assert 2 * np.arctan2(after["qz"], after["qw"]) == pytest.approx(0.505, abs=1e-3)
    assert 2 * np.hypot(after.std[0], after.std[3]) == pytest.approx(0.019, abs=1e-3)


@every_estimator
def test_a_quaternion_is_rescaled_with_its_errors(make):
    estimator = make(attitude().replace(P0=1e-4, R=1e-4))
    estimator.update(yaw(0))
    after = estimator.jump({"qz": 0.75})
    assert_allclose(after.x, [0.8, 0, 0, 0.6], atol=1e-4)
    assert after.std[1] == pytest.approx(np.sqrt(5e-5) / 1.25, rel=1e-3)
    with pytest.raises(mhe.DataError, match="no length"):
        make(attitude()).jump({"qw": -1})


def drifting(x, u, p, w):
    qw, a, b, c, *bias = x
    roll, pitch, turn = (w[i] - bias[i] for i in range(3))
    rates = [-a * roll - b * pitch - c * turn, qw * roll + b * turn - c * pitch]
    rates += [qw * pitch + c * roll - a * turn, qw * turn + a * pitch - b * roll]
    return [rate / 2 for rate in rates] + [0] * 3


@pytest.mark.parametrize(("cost", "horizon"), [("ekf", 0), ("ukf", 1), ("ukf-matched", 2), ("smoothed", 4)])
def test_a_gyro_with_biases_whose_jump_takes_several_stages(cost, horizon):
    """The jump has seven noises, and a stage holds the gyro's three. The EKF has no stages."""
    model = mhe.Model(
        states=[*Q, "bx", "by", "bz"],
        outputs=Q,
        quaternions=[Q],
        noises=["wx", "wy", "wz"],
        ode=drifting,
        output=lambda x, u, p: [x[name] for name in Q],
        x0=[1, 0, 0, 0, 0, 0, 0],
        P0=[0.01] * 4 + [1e-4] * 3,
        Q=1e-4,
        R=1e-3,
        dt=0.1,
    )
    ends = []
    for estimator in mhe.EKF(model), mhe.MHE(model, horizon, cost, "riccati"):
        fed(estimator, [yaw(0)] * 20)
        estimator.jump([*(yaw(1.5) - yaw(0)), 0, 0, 0.01], P=1e-4)
        ends.append(fed(estimator, [yaw(1.52)] * 7, 20))
    assert_allclose(ends[1].x, ends[0].x, atol=1e-4)
    assert_allclose(ends[1].std, ends[0].std, rtol=0.01)


def swinging(x, u, p):
    tension = (x.vx**2 + x.vy**2 - 9.81 * x.y) / (x.x**2 + x.y**2)
    return [x.vx, x.vy, -tension * x.x, -tension * x.y - 9.81]


def swing(angle, rate, samples):
    """The pendulum in its angle, at each sample; and as Cartesian states."""
    t = 0.05 * np.arange(samples)
    angle, rate = solve_ivp(lambda _, s: [s[1], -9.81 * np.sin(s[0])], t[[0, -1]], [angle, rate], t_eval=t, rtol=1e-9).y
    return angle, rate, np.column_stack([np.sin(angle), -np.cos(angle), rate * np.cos(angle), rate * np.sin(angle)])


@every_estimator
def test_a_kicked_pendulum_swings_on_without_readings(make):
    angle, rate, before = swing(0.5, 0, 8)
    after = swing(angle[-1], rate[-1] + 0.8, 8)[2]
    model = mhe.Model(
        states=["x", "y", "vx", "vy"],
        outputs=["across", "up"],
        ode=swinging,
        output=lambda x, u, p: [x.x, x.y],
        equalities=lambda x, u, p: [x.x**2 + x.y**2 - 1, x.x * x.vx + x.y * x.vy],
        x0=before[0],
        P0=1e-3,
        Q=1e-8,
        R=1e-4,
        dt=0.05,
    )
    estimator = make(model)
    known = fed(estimator, before[:, :2])
    kicked = estimator.jump(after[0] - before[-1])
    assert_allclose(kicked.x, after[0], atol=1e-3)
    x, y, vx, vy = after[0]
    G = np.array([[x, y, 0, 0], [vx, vy, x, y]])
    nearest = np.eye(4) - np.linalg.pinv(G) @ G
    assert_allclose(kicked.std, np.sqrt(np.diag(nearest @ known.P @ nearest)), rtol=0.02)
    assert_allclose(fed(estimator, np.full((7, 2), np.nan), 8).x, after[-1], atol=2e-3)


@every_estimator
def test_jumps_along_a_linear_equality_and_against_it(make):
    """In a alone, the prior is N(0.5, 0.025), and the readings of a and b together have the variance 1 / 101."""
    model = mhe.Model.linear(np.eye(2), x0=0.5, P0=0.05, Q=0, R=[0.01, 1], equalities=lambda x, u, p: [x[0] + x[1] - 1])
    estimator = make(model)
    estimator.update([0.5, 0.5])
    along = estimator.jump([0.1, -0.1], P=0.01)
    assert_allclose([along.x[0], along.P[0, 0]], [0.6, 1 / 141 + 0.005], atol=1e-6)
    against = estimator.jump([0.1, 0])
    assert against.status == "fallback"
    assert_allclose(against.x, [0.65, 0.35], atol=2e-5)
    estimator.predict()
    for k in range(1, 5):
        information = 1 / along.P[0, 0] + 101 * k
        assert fed(estimator, [[0.7, 0.3]], k).x[0] == pytest.approx(0.65 + 0.05 * 101 * k / information, abs=2e-5)


@pytest.mark.parametrize(
    ("model", "at"), [(partial(circle, x0=point(0)), point), (attitude, yaw)], ids=["circle", "quaternion"]
)
@pytest.mark.parametrize("jit", [False, True])
def test_with_a_late_reading_and_a_checkpoint(model, at, jit, tmp_path, monkeypatch):
    """The answer is that of the EKF, which gets each reading on time."""
    monkeypatch.setenv("MHE_CACHE_DIR", str(tmp_path / "cache"))
    model = model()
    prompt, late = mhe.EKF(model), mhe.MHE(model, 3, "smoothed", "riccati", jit=jit)
    for estimator, third in (prompt, at(0.03)), (late, np.nan * at(0)):
        fed(estimator, [at(0), at(0), third, *[at(0)] * 7])
        estimator.jump(at(0.5) - at(0))
        fed(estimator, [at(0.52)], 10)
    late.save(tmp_path / "saved.npz")
    late.reset()
    late.restore(tmp_path / "saved.npz")
    late.update(at(0.03), t=2)
    expected, found = (fed(estimator, [at(0.52)] * 5, 11) for estimator in (prompt, late))
    assert_allclose(found.x, expected.x, atol=2e-4)
    assert_allclose(found.std, expected.std, rtol=0.02)


@every_estimator
def test_a_jump_to_where_an_equality_is_undefined_is_named(make):
    estimator = make(circle().replace(x0=[1, 1], equalities=lambda x, u, p: [ca.sqrt(x.a) - x.b]))
    estimator.update([1, 1])
    with pytest.raises(mhe.SolverError):
        estimator.jump({"a": -2})
    assert_allclose(estimator.predict().x, 1, atol=1e-6)
