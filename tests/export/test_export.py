"""Exported C against the Python estimator and the Kalman filter; and what export refuses."""

import re
import subprocess
from functools import partial

import casadi as ca
import numpy as np
import pytest
from draws import Draw
from exported import COMPILERS, STATUSES, STRICT, Call, built, distance, in_python, messy_calls, succeed
from numpy.testing import assert_allclose, assert_array_equal
from plants import bent, walk

import mhe
from mhe.integration.delays import Line
from mhe.plugins import ArrivalCost, Belief
from mhe.solvers import line_search
from mhe.solvers.termination import Progress, Status, Termination
from models import batch_reactor

riccati = partial(mhe.MHE, solver="riccati")


def agree(estimator, calls, folder, compiler="gcc"):
    answers, estimates = built(estimator, folder, compiler)(calls), in_python(estimator, calls)
    assert [STATUSES[int(status)] for status in answers.status] == [it.status for it in estimates]
    assert distance(answers, estimates) < 1e-6
    return estimates


def random_plant(rng):
    """A stable plant with a mild bend, whose bounds lie within the reach of its noise."""
    n, m = rng.integers(2, 5), rng.integers(1, 3)
    A, C = rng.normal(size=(n, n)), rng.normal(size=(m, n))
    A *= 0.8 / np.linalg.norm(A, 2)
    return mhe.Model(
        states=[f"x{i}" for i in range(n)],
        inputs=["u"],
        outputs=[f"y{i}" for i in range(m)],
        step=lambda x, u, p: A @ ca.vertcat(*x) + 0.1 * ca.sin(x[0]) + 0.2 * u.u,
        output=lambda x, u, p: C @ ca.vertcat(*x) + 0.05 * ca.tanh(x[1]),
        bounds={"x0": (0, None), "x1": (-0.3, 0.3)},
        **{"x0": 0.1, "P0": 0.3, "Q": 0.05, "R": 0.03 * np.eye(m) + 0.01},
    )


KINDS = [
    partial(riccati, arrival_cost="ekf"),
    partial(riccati, arrival_cost="ukf", loss="huber"),
    partial(riccati, arrival_cost="ukf-matched", gate=3),
    partial(riccati, arrival_cost="smoothed", loss="huber", gate=5),
    partial(riccati, arrival_cost="fixed", max_iterations=2),
    lambda model, _: mhe.EKF(model, constrain=True, gate=3),
    lambda model, _: mhe.UKF(model, constrain="qp", clip=True),
]


@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_random_plants_with_bounds_gaps_and_outliers(seed, tmp_path):
    rng = np.random.default_rng(seed)
    model = random_plant(rng)
    calls = messy_calls(model, mhe.simulate(model, 80, u=rng.normal(size=(80, 1)), seed=seed), seed)
    estimator = KINDS[seed](model, int(rng.integers(0, 7)))
    x = np.array([it.x for it in agree(estimator, calls, tmp_path, list(COMPILERS)[seed % len(COMPILERS)])])
    assert (np.minimum(x - model.lower, model.upper - x) < 1e-9).any(axis=1).sum() >= 5


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_kalman_law(seed, tmp_path):
    draw = Draw(seed)
    calls, reads = [], []
    for k, gap in enumerate(np.diff(draw.t, prepend=draw.t[0])):
        calls += [Call(None, None, gap)] * bool(gap) + [Call(draw.y[k], draw.u[k])]
        reads.append(len(calls) - 1)
    estimator = [mhe.EKF, mhe.UKF, partial(mhe.MHE, horizon=3)][seed % 3](draw.model)
    answers, (x, P, _) = built(estimator, tmp_path)(calls), draw.kalman()
    assert not answers.status.any()
    assert_allclose(answers.x[reads], x, atol=1e-6)
    assert_allclose(answers.P[reads], P, atol=1e-6)


class Constant(ArrivalCost):
    """A third party's arrival cost, which integrates by itself."""

    def advance(self, system, prior, leaving):
        return Belief(system.step(leaving.filtered, leaving.interval), prior.root)


class Wrapped(ArrivalCost):
    """One that puts the step into a function of its own, which the level of no stage can reach."""

    def advance(self, system, prior, leaving):
        x, u, dt = (ca.SX.sym("x", it.shape) for it in (leaving.filtered, *leaving.interval[:2]))
        step = ca.Function("step", [x, u, dt], [system.step(x, leaving.interval._replace(u=u, dt=dt))])
        return Belief(step(leaving.filtered, *leaving.interval[:2]), prior.root)


class Rooted(ArrivalCost):
    """One that is undefined where the state is negative."""

    def advance(self, system, prior, leaving):
        return Belief(ca.sqrt(leaving.filtered), prior.root)


TANKS = mhe.Model(
    states=["h1", "h2"],
    inputs=["pump", "feed"],
    outputs=["upper", "lower"],
    ode=lambda x, u, p: [u.pump - 0.2 * ca.sqrt(x.h1), u.feed + 0.2 * (ca.sqrt(x.h1) - ca.sqrt(x.h2))],
    output=lambda x, u, p: [x.h1, x.h2],
    bounds={"h1": (0, 10), "h2": (0, None)},
    delays={"pump": 2.3, "feed": 0.6},
    saturation={"lower": (None, 2.5)},
    **{"x0": 1, "P0": 0.1, "Q": 1e-3, "R": 1e-2},
)
STIFF = walk(
    ode=lambda x, u, p: [400 * (1 - x.z)],
    algebraic_states={"z": 1},
    algebraic=lambda x, u, p: [x.z**3 + x.z - 2 * x.x],
    x0=1,
    P0=0.05,
    Qc=1,
    R=0.01,
)
CIRCLE = bent(equalities=lambda x, u, p: [x.a**2 + x.b**2 - 0.41])
LIMITED = bent(constraints=lambda x, u, p: [x.a**2 + x.b**2 - 0.3], soft_constraints=lambda x, u, p: [1 - 10 * x.b])
SINE = mhe.lookup(np.arange(-3, 4), np.sin(np.arange(-3, 4)), smooth=True)
FEATURES = {
    "delays, saturation and kinks": partial(riccati, TANKS, 4),
    "a stiff DAE": partial(mhe.UKF, STIFF),
    "equalities": partial(riccati, CIRCLE, 3),
    "constraints and bounded noise": partial(riccati, LIMITED, 3, w_bounds=(-0.3, 0.3)),
    "a smooth table": partial(mhe.EKF, walk(output=lambda x, u, p: [SINE(x.x)], Q=0.01)),
    "a plug-in": partial(riccati, walk(ode=lambda x, u, p: [-(x.x**3)], angles=["x"], Q=0.1), 2, Constant()),
    "a plug-in with its own function": partial(riccati, walk(ode=lambda x, u, p: [-(x.x**3)], Q=0.1), 2, Wrapped()),
}


@pytest.mark.parametrize("make", FEATURES.values(), ids=FEATURES)
def test_each_feature_under_the_sanitizers(make, tmp_path):
    model = (estimator := make()).model
    u = np.random.default_rng(0).uniform(0.2, 0.4, (25, len(model.inputs)))
    log = mhe.simulate(bent() if model is CIRCLE else model, 25, model.x0, u, seed=0)
    agree(estimator, messy_calls(model, log, 0, outliers=0), tmp_path, "sanitizers")


def test_a_large_model_has_loops_in_place_of_lapack(tmp_path, monkeypatch):
    monkeypatch.setattr("mhe.runtime.size._LARGE", 0)
    model = bent(bounds={"b": (0.1, 0.35)})
    agree(riccati(model, 3, "ukf"), messy_calls(model, mhe.simulate(model, 25, seed=0), 0, 0), tmp_path, "sanitizers")


def test_a_restart_leaves_the_wrong_minimum(tmp_path):
    """The square hides the sign until the input has moved the state."""
    model = walk(
        inputs=["u"], step=lambda x, u, p: [x.x + u.u], output=lambda x, u, p: [x.x**2], x0=0.5, P0=4, Q=1e-4, R=0.01
    )
    calls = [call for x in (-3, -2.8, -2.6, -2.4) for call in (Call([x * x], [0.2]), Call(None, None, 1))]
    estimates = agree(riccati(model, 5), calls, tmp_path)
    assert any("restart" in it.message for it in estimates)
    assert estimates[-2]["x"] == pytest.approx(-2.4, abs=0.02)


def test_bad_input_changes_nothing_and_a_stuck_solve_falls_back(tmp_path):
    model = walk(inputs=["u"], step=lambda x, u, p: [x.x + u.u], bounds={"x": (0, 1)})
    answers = built(mhe.MHE(model, 2, v_bounds=(-1, 1)), tmp_path, "sanitizers")
    good = [Call([0.4]), Call(None, [0], 1), Call([50]), Call(None, None, 1), Call([0.5])]
    bad = [Call([np.inf]), Call([0], [np.nan]), *(Call(None, [0], dt) for dt in (0, -1, 0.5, np.nan, np.inf, 1e300))]
    plain, mixed = answers(good), answers([good[0], Call(None, None, 1), *bad, *good[1:]])
    assert plain.status.tolist() == [0, 0, 2, 0, 0]
    assert plain.x[:3, 0] == pytest.approx([0.2, 0.2, 1])
    assert (mixed.status[1:-4] == -1).all()
    assert not mixed.changed[1:-4].any()
    assert_array_equal(mixed.x[-4:], plain.x[1:])


def test_the_ekf_stands_in_for_an_arrival_cost_that_fails(tmp_path):
    calls = [call for y in (1, -3, -2, 4, 3, 2) for call in (Call([y]), Call(None, None, 1))]
    assert {it.status for it in agree(riccati(walk(), 1, Rooted()), calls, tmp_path)} == {"ok", "fallback"}


def test_a_fallback_keeps_the_equalities(tmp_path):
    model = bent(equalities=lambda x, u, p: [x.a + x.b - 0.9], bounds={"a": (0, 1)})
    answers = built(mhe.MHE(model, 2, v_bounds=(-1, 1)), tmp_path)([Call([50])])
    assert answers.status.tolist() == [2]
    assert answers.x[0] == pytest.approx([1, -0.1])


def test_an_interval_of_a_hundred_swings_is_crossed_by_halves_and_keeps_its_energy(tmp_path):
    model = walk(states=["x", "v"], ode=lambda x, u, p: [x.v, -(x.x**3)], x0=[1, 0], P0=1e-6, Q=0)
    answers = built(mhe.EKF(model), tmp_path)([Call(None, None, 750)])
    ((x, v),) = answers.x
    assert (answers.status.item(), x**4 / 4 + v**2 / 2) == (0, pytest.approx(1 / 4, abs=1e-5))


def test_a_call_that_overflows_is_taken_back(tmp_path):
    model = walk(inputs=["u"], step=lambda x, u, p: [x.x * ca.exp(u.u)])
    answers = built(mhe.EKF(model), tmp_path)([Call([2]), Call(None, [1e4], 1), Call(None, [0], 1), Call([1])])
    assert answers.status.tolist() == [0, -2, 0, 0]
    assert answers.x[:, 0] == pytest.approx([1, 1, 1, 1])
    assert answers.P[:, 0, 0] == pytest.approx([0.5, 0.5, 1.5, 0.6])


def test_inputs_that_change_too_fast_to_remember_are_averaged_and_flagged(tmp_path):
    """An integrator sees only their mean, so once they have all arrived it is exact again."""
    model = walk(inputs=["u"], ode=lambda x, u, p: [u.u], delays={"u": 1})
    calls = [*(Call(None, [k], 0.01) for k in range(50)), Call(None, [0], 2), Call(None, [0], 1)]
    answers = built(mhe.EKF(model), tmp_path, "sanitizers")(calls)
    assert answers.status[[10, 49, 51]].tolist() == [0, 1, 0]
    assert answers.x[-1] == pytest.approx(0.01 * sum(range(50)))


def test_the_prior_is_the_models_or_that_of_a_reset(tmp_path):
    estimator = mhe.EKF(walk())
    estimator.update(9)
    assert built(estimator, tmp_path)([Call([2])]).x.item() == pytest.approx(1)
    assert estimator.predict()["x"] == pytest.approx(4.5)
    estimator.reset(x0=4, P0=3)
    assert built(estimator, tmp_path)([Call([0])]).x.item() == pytest.approx(1)


def test_names_stay_text_and_two_estimators_share_a_program(tmp_path):
    names = ['*/ #error "', "θ??/\\", "prefix @inputs@ %s"]
    model = mhe.Model(
        states=names, outputs=["int"], step=lambda x, u, p: list(x), output=lambda x, u, p: [x[0]], x0=0, P0=1, Q=1, R=1
    )
    # These prefixes are also words of the hand-written C.
    mhe.EKF(model).export(tmp_path, "gate")
    mhe.EKF(walk()).export(tmp_path, "h")
    mhe.MHE(walk(x0=7), 1).export(tmp_path, "k")
    (tmp_path / "both.cpp").write_text(
        '#include <cstdio>\n#include "gate.h"\n#include "k.h"\n'
        "int main() { static gate a; static k b; gate_init(&a); k_init(&b); const char *names[] = GATE_STATE_NAMES;\n"
        '  for (const char **name = names; *name; name++) std::puts(*name);\n  std::printf("%g", *k_x(&b)); }\n'
    )
    succeed("gcc", "-std=c99", *STRICT, "-c", "gate.c", "k.c", "h.c", cwd=tmp_path)
    succeed("g++", *STRICT, "both.cpp", "gate.o", "k.o", cwd=tmp_path)
    assert succeed(tmp_path / "a.out").decode().split("\n") == [*names, "7"]


def test_cmake_builds_the_example_and_the_library_needs_only_libm(tmp_path):
    mhe.MHE(batch_reactor.model.replace(integrator=mhe.RK4(1)), 10).export(tmp_path / "made" / "here", "reactor")
    succeed("cmake", "-S", "made/here", "-B", "build", "-DCMAKE_BUILD_TYPE=Debug", cwd=tmp_path)
    succeed("cmake", "--build", "build", cwd=tmp_path)
    assert (
        succeed(tmp_path / "build" / "reactor_example").decode().startswith("sample 0, status 0: cA = 0 cB = 0 cC = 4")
    )
    symbols = re.findall(r" (\w) (\S+)", succeed("nm", tmp_path / "build" / "libreactor.a").decode())
    own = "reactor_kernels_" if ca.__version__.startswith("3.7") else "none"  # CasADi 3.7 cannot hide its helpers.
    assert {name for kind, name in symbols if kind == "T" and not name.startswith(own)} == {
        f"reactor_{it}" for it in ("init", "update", "predict", "x", "P", "z")
    }
    assert not [name for kind, name in symbols if kind in "bBdDC"]
    allowed = "sqrt|copysign|pow|log|floor|hypot|ldexp|nextafter|nearbyint|mem(cpy|set|move)|_\\w+"
    assert [name for kind, name in symbols if kind == "U" and not re.fullmatch(allowed, name)] == []
    fast = subprocess.run(["gcc", "-ffast-math", "-E", "made/here/reactor.c"], cwd=tmp_path, capture_output=True)
    assert b"needs NaN" in fast.stderr


ROOT = ca.rootfinder("root", "newton", {"x": (z := ca.SX.sym("z")), "p": (p := ca.SX.sym("p")), "g": z**3 + z - p})
REFUSED = {
    "L1": lambda: mhe.MHE(walk(), 1, loss="l1"),
    "deadline": lambda: mhe.MHE(walk(), 1, deadline=1),
    "NIRK": lambda: mhe.EKF(walk(ode=lambda x, u, p: [-x.x], Qc=1), integrator=mhe.NIRK()),
    "mhe.numeric": lambda: mhe.UKF(walk(step=mhe.numeric(lambda x, u, p: [x.x]))),
    "erfinv": lambda: mhe.EKF(walk(output=lambda x, u, p: [ca.erfinv(0.3 * x.x)])),
    "'root'": lambda: mhe.EKF(walk(output=lambda x, u, p: [ROOT(x0=0, p=x.x)["x"]])),
    "prints": lambda: mhe.EKF(walk(step=lambda x, u, p: [x.x.printme(0)])),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_exported_is_named_and_nothing_is_written(cause, tmp_path):
    with pytest.raises(mhe.ModelError, match=cause):
        REFUSED[cause]().export(tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["", "2x", "a b", "../up", "x\n", "θ", "int", "sin", "math", "_x", None])
def test_a_name_that_c_cannot_have(name, tmp_path):
    with pytest.raises(mhe.ModelError, match="name"):
        mhe.EKF(walk()).export(tmp_path, name)
    assert not list(tmp_path.iterdir())


def test_only_the_files_of_an_earlier_export_are_replaced(tmp_path):
    (tmp_path / "CMakeLists.txt").write_text("project(mine)")
    with pytest.raises(mhe.DataError, match=r"CMakeLists\.txt exists"):
        mhe.EKF(walk()).export(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["project(mine)"]


def test_a_name_that_no_part_exports_is_an_error(tmp_path, monkeypatch):
    exports = Line.exports
    monkeypatch.setattr(Line, "exports", lambda *given: {k: v for k, v in exports(*given).items() if k != "SPARE"})
    with pytest.raises(NameError, match="SPARE"):
        mhe.EKF(walk()).export(tmp_path)
    assert not list(tmp_path.iterdir())


def _give_up_at_once(self, progress: Progress) -> Status:
    return Status.MAX_ITERATIONS


@pytest.mark.parametrize("edit", [(line_search, "ARMIJO", 0.99), (Termination, "_budget_status", _give_up_at_once)])
def test_an_edit_to_the_solver_reaches_python_and_c_alike(edit, tmp_path, monkeypatch):
    make = partial(riccati, walk(output=lambda x, u, p: [x.x**3], x0=3, R=0.01), 1, max_iterations=2)
    before = make().update(8).x
    monkeypatch.setattr(*edit)
    (after,) = agree(make(), [Call([8])], tmp_path)
    assert abs(after.x - before) > 0.01
