"""The default integrator is right or flagged, and its effort follows the plant up and down."""

from functools import partial

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import walk
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from textbook import van_loan

import mhe
from mhe.estimators.base import recorded
from mhe.integration.flow import LADDER
from mhe.integration.step_control import Choice, PiecewiseControl, StepControl

KINDS = {"EKF": mhe.EKF, "UKF": mhe.UKF} | {it: partial(mhe.MHE, horizon=3, solver=it) for it in ("ipopt", "riccati")}
every_kind = pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)


def plant(f, x0, **settings):
    names = [f"x{i}" for i in range(len(x0))]
    settings = {"P0": 1e-8, "R": 1e-4} | ({} if "Qc" in settings else {"Q": 1e-8}) | settings
    return mhe.Model(
        states=names, outputs=["y"], ode=lambda x, u, p: f(list(x), ca), output=lambda x, u, p: x[0], x0=x0, **settings
    )


def random_system(seed):
    """Three coupled states. The first is stiff, fast-growing, fast-swinging, kinked, jumping or igniting."""
    rng = np.random.default_rng(seed)
    A, rate, edge = rng.normal(size=(3, 3)) / 2 - np.eye(3), 10 ** rng.uniform(0, 5), rng.uniform(0.3, 0.9)
    x0, kind = rng.uniform(0.1, 1, 3), seed % 6
    if kind in (1, 5):
        x0[0] = 10 ** rng.uniform(-8, -1)

    def f(x, math):
        a, b, c = x
        rates = [sum(A[i, j] * x[j] for j in range(3)) for i in range(3)]
        if kind == 2:
            return [rate**0.6 * b - a**3, -(rate**0.6) * a, rates[2]]
        first = {
            0: rate * (b - a - a**3),
            1: rate * a * (1 - a),
            3: 1 - rate**0.6 * math.fmax(a - edge, 0) - 0.1 * math.fabs(b),
            4: 1 + 0.7 * math.sign(a - edge) + 0.1 * b * c,
            5: rate**0.6 * a * (c - edge) * (1 - a),
        }[kind]
        return [first, rates[1], 1 if kind == 5 else rates[2]]

    return f, x0


@pytest.mark.parametrize("seed", range(48))
def test_a_random_system_is_right_or_flagged(seed):
    f, x0 = random_system(seed)
    std = 1e-3 * x0
    estimate = mhe.EKF(plant(f, x0, P0=std**2, Q=0)).predict()
    end = solve_ivp(lambda t, x: f(x, np), (0, 1), x0, "LSODA", rtol=1e-11, atol=1e-60 if seed % 6 in (1, 5) else 1e-14)
    if estimate.status == "ok":
        assert_allclose((estimate.x - end.y[:, -1]) / (np.abs(end.y[:, -1] - x0) + std), 0, atol=5e-4)
    else:
        assert estimate.status == "unconverged"
        assert seed % 6 == 4, "only a jump may be beyond the integrator"


@every_kind
@pytest.mark.parametrize(("rate", "start"), [(1000, 1e-3), (1e5, 1e-2)])
def test_a_fast_reaction_runs_to_its_end(make, rate, start):
    estimate = make(walk(ode=lambda x, u, p: [rate * x.x * (1 - x.x)], x0=start, P0=1e-8, Q=1e-8)).predict()
    assert (estimate.status, estimate["x"]) == ("ok", pytest.approx(1, abs=1e-6))


def test_a_fast_swing_beside_a_stiff_mode_is_not_damped():
    model = plant(lambda x, _: [500 * x[1], -500 * x[0], -1e5 * (x[2] + x[2] ** 3)], [1, 0, 1])
    estimate = mhe.EKF(model).predict()
    assert estimate.status == "ok"
    assert_allclose(estimate.x, [np.cos(500), -np.sin(500), 0], atol=1e-3)


@every_kind
def test_sliding_along_a_jump_is_flagged_until_the_next_reading(make):
    """From here, one step and two half steps of RK4 both stay where they are."""
    estimator = make(walk(ode=lambda x, u, p: [-ca.sign(x.x)], x0=0.1, P0=1e-4, Q=1e-4, R=1, dt=0.5))
    for estimate in estimator.predict(), estimator.update(0):
        assert estimate.status == "unconverged"
        assert "missed its tolerance" in estimate.message
        assert estimate["x"] == pytest.approx(0, abs=0.01)


def test_smooth_and_the_fits_say_so_too():
    model = walk(
        parameters={"k": 1}, ode=lambda x, u, p: [-p.k * ca.sign(x.x)], x0=0.6, P0=1e-4, Q=1e-4, R=1e-4, dt=0.25
    )
    y = [0.6, 0.35, 0.1, 0, 0]
    assert list(mhe.smooth(model, y).status) == ["ok"] * 3 + ["unconverged"] * 2
    with pytest.warns(UserWarning, match="missed its tolerance on 2 intervals|stopped short"):
        assert any("tolerance on 2" in note for note in mhe.fit_parameters(model, y).notes)


def rungs(model, u):
    log = mhe.Log(None, np.array(u, float)[:, None], np.full((len(u), 1), np.nan))
    return [LADDER[step.prediction.choice.level] for row in recorded(mhe.EKF(model), log) for step in row.steps]


def test_the_effort_goes_up_and_comes_down():
    model = walk(inputs=["rate"], ode=lambda x, u, p: [u.rate * (8 - x.x**3)], x0=1, P0=1e-3, Q=1e-3)
    used = rungs(model, [1e-3, 1e4, 1e4, 1e-3, 1e-3, 2, 1e-3, 1e-3])
    assert used[0] == used[4] == used[6] == mhe.RK4(1)
    assert isinstance(used[2], mhe.Radau)
    assert used[5].steps > 8


def test_the_zero_of_an_input_s_scale_does_not_matter():
    def reactor(zero):
        return walk(inputs=["T"], ode=lambda x, u, p: [(u.T + zero - x.x) ** 3 / 1e3], x0=350, P0=0.01, Q=0.01)

    assert rungs(reactor(0), [351] * 4) == rungs(reactor(350), [1] * 4) == [mhe.RK4(1)] * 3


@pytest.mark.parametrize("solver", ["ipopt", "riccati"])
def test_the_check_is_repeated_where_a_solve_moves_a_state(solver):
    """At the prior's k of 0.1 one step is exact. The second reading shows that k is 2, where it is 150% off."""
    model = plant(lambda x, _: [-x[1] * x[0], 0], [1, 0.1], P0=[0, 1e4], Q=0, R=1e-8)
    estimate = mhe.MHE(model, 2, solver=solver).run([1, np.exp(-2)])
    assert set(estimate.status) == {"ok"}
    assert estimate.x[-1, 1] == pytest.approx(2, abs=1e-4)


def test_the_check_covers_the_sigma_points():
    model = plant(lambda x, _: [-(x[1] ** 2) * x[0], 0], [1, 0], P0=[0, 2], Q=0)
    assert mhe.UKF(model).predict().x[0] == pytest.approx((1 + np.exp(-4)) / 2, abs=1e-4)


@pytest.mark.parametrize("integrator", [None, mhe.Radau(20)])
@pytest.mark.parametrize("unit", [1, 1e-13])
def test_a_small_state_keeps_its_digits(unit, integrator):
    model = walk(ode=lambda x, u, p: [-1e3 * x.x**2 / unit], x0=unit, P0=(unit / 100) ** 2, Q=0, integrator=integrator)
    assert mhe.EKF(model).predict()["x"] / unit == pytest.approx(1 / 1001, rel=1e-3)
    assert mhe.simulate(model, 2, x0=unit).x[1, 0] / unit == pytest.approx(1 / 1001, rel=1e-6)


@pytest.mark.parametrize("n", [12, 30])
def test_a_linear_ode_of_any_size_is_exact(n):
    A = np.random.default_rng(n).normal(size=(n, n)) - np.diag(np.logspace(0, 3, n))
    estimate = mhe.EKF(mhe.Model.linear(A, continuous=True, x0=1, P0=1, Qc=1, R=1, dt=0.01)).predict()
    Phi, _, Q = van_loan(A, np.zeros((n, 1)), np.eye(n), 0.01)
    assert_allclose(estimate.x, expm(A / 100).sum(axis=1), atol=1e-10)
    assert_allclose(estimate.P, Phi @ Phi.T + Q, atol=1e-9)


@pytest.mark.parametrize("noise", [{"Qc": 1}, {"noises": ["w"], "Q": 1}])
def test_noise_reaches_a_fast_state_that_is_known_to_be_at_rest(noise):
    model = walk(ode=lambda x, u, p, w=(0,): [-50 * x.x - x.x**3 + w[0]], P0=0, **noise)
    assert mhe.EKF(model).predict().std[0] == pytest.approx(0.1 if "Qc" in noise else 0.02, rel=1e-3)


@pytest.mark.parametrize("dt", [2, 4, 8, 12])
def test_a_period_that_fits_the_interval_is_seen(dt):
    estimate = mhe.EKF(plant(lambda x, math: [math.cos(2 * np.pi * x[1]), 1], [0, 0], dt=dt)).predict()
    assert estimate.x[0] == pytest.approx(0, abs=1e-6)


def predicted_with_trials(model):
    """The first prediction, and the rungs that were tried for it."""
    levels = []
    attempt = StepControl._try
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(StepControl, "_try", lambda control, level: levels.append(level) or attempt(control, level))
        return mhe.EKF(model).predict(), [LADDER[level] for level in levels]


def test_without_skipping_levels_a_fast_plant_takes_more_trials(monkeypatch):
    model = plant(lambda x, _: [100 * x[1], -100 * x[0] - x[0] ** 3], [1, 0], dt=0.1)
    skipping, few = predicted_with_trials(model)
    monkeypatch.setattr("mhe.integration.step_control._FAR_OFF", np.inf)
    stepping, many = predicted_with_trials(model)
    assert_allclose(stepping.x, skipping.x, atol=1e-4)
    assert len(many) >= len(few) + 4


def test_without_lowering_at_once_a_calm_plant_keeps_the_steps_of_a_burst_for_long(monkeypatch):
    model = walk(inputs=["rate"], ode=lambda x, u, p: [u.rate * (8 - x.x**3)], x0=1, P0=1e-3, Q=1e-3)
    u = [2] + [1e-3] * 4
    assert [rung.steps for rung in rungs(model, u)] == [16, 1, 1, 1]
    monkeypatch.setattr(StepControl, "_lowered", lambda control, trial: Choice(trial.level, trial.level - 1))
    assert [rung.steps for rung in rungs(model, u)] == [16, 16, 12, 8]


def test_without_a_second_pass_a_stiff_piece_leaves_a_swinging_one_too_few_steps(monkeypatch):
    """Halfway through the second interval, the delayed input stops the swing and starts a stiff decay."""
    model = walk(
        states=["x", "v", "c"],
        inputs=["k"],
        ode=lambda x, u, p: [10 * (1 - u.k) * x.v, -10 * (1 - u.k) * x.x, -1e5 * u.k * (x.c + x.c**3)],
        delays={"k": 0.5},
        **{"x0": [1, 0, 1], "P0": 1e-6, "Q": 0},
    )
    log = [np.nan] * 3, [0, 1, 1]
    assert mhe.EKF(model).run(*log)["x"][-1] == pytest.approx(np.cos(15), abs=1e-4)
    along = PiecewiseControl._along

    def hiding_the_lowest_level(control, *arguments):
        choice = along(control, *arguments)
        control._lowest[0] = np.inf
        return choice

    monkeypatch.setattr(PiecewiseControl, "_along", hiding_the_lowest_level)
    assert abs(mhe.EKF(model).run(*log)["x"][-1] - np.cos(15)) > 0.1


def overlook_chatter(monkeypatch):
    """It still counts as an error, but does not steer the search."""
    attempt = StepControl._try
    monkeypatch.setattr(StepControl, "_try", lambda *arguments: attempt(*arguments)._replace(chatters=False))


def test_without_stopping_at_chatter_sliding_tries_the_dearest_levels_in_vain(monkeypatch):
    model = walk(ode=lambda x, u, p: [-ca.sign(x.x)], x0=0.1, P0=1e-4, Q=1e-4, dt=0.5)
    stopping, few = predicted_with_trials(model)
    overlook_chatter(monkeypatch)
    climbing, many = predicted_with_trials(model)
    assert stopping.status == climbing.status == "unconverged"
    assert len(many) >= len(few) + 3


def test_without_taking_chatter_for_stiffness_a_steep_slope_takes_ten_times_the_steps(monkeypatch):
    model = walk(ode=lambda x, u, p: [0.3 - ca.tanh(1e5 * x.x)], x0=1e-3, P0=1e-4, Q=1e-4, dt=0.5)
    estimate, few = predicted_with_trials(model)
    assert (estimate.status, estimate["x"]) == ("ok", pytest.approx(np.arctanh(0.3) / 1e5, rel=1e-3))
    overlook_chatter(monkeypatch)
    _, many = predicted_with_trials(model)
    assert sum(rung.steps for rung in many) > 10 * sum(rung.steps for rung in few)


def test_without_taking_lasting_chatter_for_a_jump_a_very_steep_slope_has_no_prediction(monkeypatch):
    model = walk(ode=lambda x, u, p: [0.3 - ca.tanh(1e9 * x.x)], x0=0.1, P0=1e-4, Q=1e-4, dt=0.5)
    estimate = mhe.EKF(model).predict()
    assert (estimate.status, estimate["x"]) == ("unconverged", pytest.approx(0, abs=1e-3))
    overlook_chatter(monkeypatch)
    with pytest.raises(mhe.SolverError, match="prediction is not finite"):
        mhe.EKF(model).predict()
