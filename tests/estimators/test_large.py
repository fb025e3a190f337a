"""The large path against the small one on the same problems, and what it does at real sizes."""

import gc
import signal
from functools import partial

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import EXACT_COSTS, SOLVERS

import mhe
from mhe.solvers.factors import Factorizer
from models import chain, column, network, rod

METHODS = {
    "EKF": partial(mhe.EKF, constrain=True),
    "UKF": partial(mhe.UKF, constrain="qp", root="symmetric"),
    **{f"{cost}-riccati": partial(mhe.MHE, horizon=3, arrival_cost=cost, solver="riccati") for cost in EXACT_COSTS},
    "huber-ipopt": partial(mhe.MHE, horizon=3, loss="huber"),
}
PLANTS = {
    "bounded": {"bounds": {"c1": (0.9, 1.02), "c4": (0.85, None)}, "constraints": lambda x, u, p: [x.c2 * x.c3 - 0.85]},
    "white": {"Qc": 4e-4},
    "wide and still": {"P0": 1, "Q": 0, "integrator": mhe.RK4(3)},
    "stiff": {"parameters": {"D": 2000, "k": 100}},
    "kinked": {"output": lambda x, u, p: [ca.fmin(x.c4, 0.9)]},
    "noise inside": {
        "noises": ["feed"],
        "Q": 0.01,
        "ode": lambda x, u, p, w: [u.feed * (1 + w.feed * x.c1) - x.c1, x.c1 - x.c2**2, x.c2 - x.c3, x.c3 - x.c4],
    },
}


def both_ways(monkeypatch, function):
    small = function()
    monkeypatch.setattr("mhe.runtime.size._LARGE", 0)
    return small, function()


def feed(samples):
    return 1 + 0.3 * np.sin(np.arange(samples))


@pytest.mark.parametrize("make", METHODS.values(), ids=METHODS)
@pytest.mark.parametrize("changes", PLANTS.values(), ids=PLANTS)
def test_the_two_paths_agree(changes, make, monkeypatch):
    model, log = chain.chain(4).replace(**changes), mhe.simulate(chain.chain(4), 10, u=feed(10), seed=1)
    log.y[4] = np.nan
    small, large = both_ways(monkeypatch, lambda: make(model).run(log))
    assert set(small.status) == set(large.status) == {"ok"}
    assert_allclose(large.x, small.x, rtol=0, atol=1e-6)
    assert_allclose(large.P, small.P, rtol=0, atol=1e-6)


def test_they_agree_in_smooth_and_the_fits(monkeypatch):
    model = chain.chain(4).replace(bounds={"c1": (0.9, 1.02)})
    log = mhe.simulate(chain.chain(4), 40, u=feed(40), seed=1)
    small, large = both_ways(monkeypatch, lambda: (mhe.smooth(model, log), mhe.fit_parameters(model, log)))
    assert_allclose(large[0].x, small[0].x, rtol=0, atol=1e-6)
    assert_allclose(large[0].P, small[0].P, rtol=1e-4, atol=1e-9)
    assert large[1].log_likelihood == pytest.approx(small[1].log_likelihood, abs=1e-6)
    assert large[1].values == pytest.approx(small[1].values, abs=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_column_continues_exactly_from_a_checkpoint(solver, tmp_path):
    log, (first, second) = (
        mhe.simulate(column.model, 9, u=2.5, seed=0),
        (mhe.MHE(column.model, 3, solver=solver) for _ in "12"),
    )
    first.run(log.y[:6], u=2.5)
    first.save(tmp_path / "state")
    second.restore(tmp_path / "state")
    for k in range(6, 9):
        ours, theirs = (it.update(log.y[k], t=k) for it in (first, second))
        assert_allclose(ours.x, theirs.x, rtol=0, atol=1e-13)
    assert (np.abs(ours.x - log.x[-1]) < 4 * ours.std).all()


def test_a_linear_model_factorises_only_its_newest_stages(monkeypatch):
    estimator, factors, calls = mhe.MHE(rod.rod(40), 10, solver="riccati"), Factorizer._factors, []
    estimator.run(np.ones((15, 5)), u=1)
    monkeypatch.setattr(Factorizer, "_factors", lambda *given: calls.append(1) or factors(*given))
    estimator.update(np.ones(5), t=7.5)
    assert len(calls) == 2  # The last stage has no interval, and is done again once it has one.


def test_matrices_of_mx_stay_matrices():
    small, wide = (network.network(width) for width in (4, 200))
    assert wide.dynamics.n_instructions() < small.dynamics.n_instructions()
    log = mhe.simulate(network.model, 12, u=network.inputs(12), seed=0)
    fast, reference = (mhe.MHE(network.model, 4, solver=solver).run(log) for solver in ("riccati", "ipopt"))
    assert set(reference.solver) == {"ipopt"}
    assert_allclose(fast.x, reference.x, atol=1e-6)


@pytest.mark.parametrize("tanks", [2, 20])
@pytest.mark.parametrize("make", [mhe.EKF, mhe.UKF, *(partial(mhe.MHE, horizon=3, solver=it) for it in SOLVERS)])
def test_nothing_is_built_in_mid_run(make, tanks, monkeypatch):
    """The plant turns stiff, meets a bound and an outlier, and gets a gap, a late reading and another Q."""
    model = chain.chain(tanks).replace(
        ode=lambda x, u, p: [u.feed * (upstream - c) - c**3 for upstream, c in zip([1, *x], x, strict=False)],
        constraints=lambda x, u, p: [x.c1 - 0.99],
    )
    estimator, y = make(model), np.ones(len(model.outputs))

    def refuse(*arguments):
        raise AssertionError("a function was built")

    for name in ("__init__", "map", "mapaccum", "expand", "buffer"):
        monkeypatch.setattr(ca.Function, name, refuse)
    for name in ("nlpsol", "evalf"):
        monkeypatch.setattr(ca, name, refuse)
    for k, (rate, reading) in enumerate([(1, 1), (50, 1), (1e5, 1), (1e5, -3), (1, np.nan), (1, 1)]):
        assert estimator.update(reading * y, u=rate).status == "ok"
        estimator.predict(dt=0.25 + k, Q=1e-3 if k == 4 else None)
    estimator.update(y, t=estimator.predict().t - 0.1)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="there is no timer signal")
@pytest.mark.parametrize("kind", [SystemExit, TimeoutError, KeyboardInterrupt])
@pytest.mark.parametrize("make", [mhe.UKF, partial(mhe.MHE, horizon=3, solver="riccati")])
def test_a_signal_handler_s_exception_passes_through_lapack(make, kind, capfd):
    def handler(*_):
        raise kind

    estimator, log = make(column.model), mhe.simulate(column.model, 5, u=2.5, seed=0)
    gc.collect()  # Python drops an exception in a weak reference's callback, which earlier tests' models would cause.
    expected, before = estimator.run(log), signal.signal(signal.SIGALRM, handler)

    def interrupted(seconds):
        signal.setitimer(signal.ITIMER_REAL, seconds)
        for _ in range(100):
            estimator.run(log)

    try:
        for seconds in np.linspace(1e-3, 1e-2, 6):
            with pytest.raises(kind):
                interrupted(seconds)
    finally:
        signal.signal(signal.SIGALRM, before)
    assert_allclose(estimator.run(log).x, expected.x, rtol=0, atol=1e-12)
    assert "Traceback" not in capfd.readouterr().err
