"""Programs and checkpoints from commit 16c11cb, held to the answers that they got there.

To record a case, run this file with that commit's package first on the path.
"""

from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mhe
from mhe.plugins import Belief, Interval, Linearized, triangular
from models.chain import chain

FOLDER = Path(__file__).parent / "released"


def plant(ode, **settings):
    settings = {"x0": [1, 0.5], "P0": 0.01, "Q": 1e-4, "R": 0.01, "dt": 0.5} | settings
    return mhe.Model(states=["a", "b"], inputs=["f"], outputs=["y"], ode=ode, output=lambda x, u, p: [x.b], **settings)


PLANTS = {
    "mild": lambda: plant(lambda x, u, p: [u.f - x.a**3, x.a - x.b]),
    "stiff": lambda: plant(lambda x, u, p: [2000 * (u.f - x.a**3), x.a - x.b]),
    "linear": lambda: plant(lambda x, u, p: [2000 * (u.f - x.a), x.a - x.b]),
    "fixed": lambda: plant(lambda x, u, p: [50 * (u.f - x.a**3), x.a - x.b], integrator=mhe.Radau(3)),
    "algebraic": lambda: plant(
        lambda x, u, p: [u.f - x.z, x.a - x.b],
        algebraic_states={"z": 1},
        algebraic=lambda x, u, p: [x.z + x.z**3 - 2 * x.a],
    ),
    "large": lambda: chain(20),
}


class Fading(mhe.ArrivalCost):
    def advance(self, system, prior, leaving):
        rule = Linearized()
        posterior, _ = rule.correct(system, prior, leaving.reading, leaving.filtered)
        return rule.predict(system, Belief(leaving.filtered, 1.05 * posterior.root), leaving.interval)


class ByHand(mhe.ArrivalCost):
    """It differentiates the step itself, builds its own interval, and counts the samples in its memory."""

    def start(self, system, prior):
        return prior._replace(memory=ca.SX.zeros(1))

    def advance(self, system, prior, leaving):
        (u, dt, root), x = leaving.interval, ca.SX.sym("x", system.n)
        ahead = system.step(x, Interval(u, dt, root))
        A = ca.substitute(ca.jacobian(ahead, x), x, leaving.x)
        shrunk = prior.root / ca.sqrt(2 + ca.fmin(prior.memory, 3))
        return Belief(leaving.following, triangular(root, A @ shrunk), prior.memory + 1)


def estimator(name, method, solver="ipopt"):
    costs = {"fading": Fading(), "by-hand": ByHand()}
    model = PLANTS[name]()
    return mhe.EKF(model) if method == "EKF" else mhe.MHE(model, 2, costs.get(method, method), solver)


def readings(estimator, rows):
    outputs = np.arange(len(estimator.model.outputs))
    estimates = [estimator.update(0.8 + 0.1 * np.sin(k + outputs), 1 + k / 10, k * estimator.model.dt) for k in rows]
    return np.array([[*it.x, *it.std] for it in estimates])


def rest(estimator):
    late = estimator.update(np.full(len(estimator.model.outputs), 0.8), t=3.5 * estimator.model.dt)
    return np.vstack(([*late.x, *late.std], readings(estimator, range(6, 10))))


CHECKPOINTS = [(name, "ekf") for name in PLANTS] + [("stiff", "EKF"), ("algebraic", "EKF"), ("mild", "by-hand")]
PROGRAMS = [(name, cost) for name in ("mild", "stiff", "linear", "large") for cost in ("fading", "by-hand")]


@pytest.mark.parametrize(("name", "method"), CHECKPOINTS)
def test_a_checkpoint_continues(name, method):
    restored = estimator(name, method, "riccati")
    restored.restore(FOLDER / f"{name}-{method}.npz")
    assert_allclose(rest(restored), np.load(FOLDER / "answers.npz")[f"rest {name} {method}"], rtol=0, atol=5e-6)


@pytest.mark.parametrize(("name", "cost"), PROGRAMS)
def test_a_third_party_s_arrival_cost_works(name, cost):
    answer = np.load(FOLDER / "answers.npz")[f"run {name} {cost}"]
    assert_allclose(readings(estimator(name, cost), range(8)), answer, rtol=0, atol=5e-6)


class Wrapped(ByHand):
    """The same, through a function of its own."""

    def advance(self, system, prior, leaving):
        x, u, dt = ca.SX.sym("x", system.n), ca.SX.sym("u", system.nu), ca.SX.sym("dt")
        slope = ca.Function("slope", [x, u, dt], [ca.jacobian(system.step(x, Interval(u, dt, None)), x)])
        shrunk = prior.root / ca.sqrt(2 + ca.fmin(prior.memory, 3))
        root = triangular(leaving.interval.root, slope(leaving.x, *leaving.interval[:2]) @ shrunk)
        return Belief(leaving.following, root, prior.memory + 1)


@pytest.mark.parametrize("name", ["mild", "stiff", "large"])
def test_so_does_one_that_wraps_the_step(name):
    answer = np.load(FOLDER / "answers.npz")[f"run {name} by-hand"]
    assert_allclose(readings(mhe.MHE(PLANTS[name](), 2, Wrapped()), range(8)), answer, rtol=0, atol=5e-6)


if __name__ == "__main__":
    answers = {f"run {name} {cost}": readings(estimator(name, cost), range(8)) for name, cost in PROGRAMS}
    for name, method in CHECKPOINTS:
        readings(original := estimator(name, method), range(6))
        original.save(path := FOLDER / f"{name}-{method}.npz")
        np.savez_compressed(path, **dict(np.load(path)))
        answers[f"rest {name} {method}"] = rest(original)
    np.savez_compressed(FOLDER / "answers.npz", **answers)
