import copy
import json
import multiprocessing
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import bent, every_estimator, every_solver, slow, walk

import mhe

FIXTURES = Path(__file__).parent / "checkpoints"


def pendulum():
    return bent(bounds={"b": (0.1, 0.5)}).replace(inputs=["f"], ode=lambda x, u, p: [x.b - 0.3, u.f - x.a**3], dt=0.3)


@every_estimator
@pytest.mark.parametrize("stop", [*slow(0, 1), 27])
def test_a_restored_estimator_continues_as_the_uninterrupted_one(make, stop, tmp_path):
    y = mhe.simulate(pendulum(), 32, u=0.2, seed=0).y
    y[[5, 20]], y[25:] = np.nan, y[25:] + 3
    first, second = make(pendulum(), gate=4), make(pendulum(), gate=4)
    for k in range(stop):
        first.update(y[k], u=0.2, R=0.06 if k == 22 else None)
        first.predict(dt=0.25, Q=0.01 if k == 23 else None)
    first.save(tmp_path / "state")
    second.restore(tmp_path / "state")

    def rest(estimator):
        estimates = [estimator.update(0.4, t=5)] if stop == 27 else []
        for k in range(stop, stop + 5):
            estimates += [estimator.update(y[k], u=None if k else 0.2), estimator.predict()]
        return [[it.t, *it.x, *it.P.ravel(), *it.rejected] for it in estimates]

    assert_allclose(rest(second), rest(first), rtol=0, atol=1e-9)
    assert [path.name for path in tmp_path.iterdir()] == ["state"]


@every_solver
@pytest.mark.parametrize("name", ["EKF", "UKF", "MHE"])
def test_version_1_still_opens(name, solver):
    """The files were saved after the readings 1, NaN and 3 of the walk."""
    estimator = mhe.MHE(walk(), 1, "ukf", solver) if name == "MHE" else getattr(mhe, name)(walk())
    estimator.restore(FIXTURES / f"v1-{name}.npz")
    assert estimator.predict().x == pytest.approx(2.285714)
    assert estimator.update(2, t=1).x == pytest.approx(2.384615)
    assert estimator.update(4).x == pytest.approx(3.382353)


@every_solver
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_the_smoothed_arrival_cost_opens_in_every_version(version, solver):
    """The same readings. In version 1 it had no memory, and there were no restarts."""
    estimator = mhe.MHE(walk(bounds={"x": (-50, 50)}), 1, "smoothed", solver, w_bounds=(-50, 50))
    estimator.restore(FIXTURES / f"v{version}-smoothed.npz")
    assert estimator.predict().x == pytest.approx(2.285714)
    assert estimator.update(2, t=1).x == pytest.approx(2.384615)
    assert estimator.update(4).x == pytest.approx(3.382353)


def dosed():
    """It needs all that version 4 has added."""
    return mhe.Model(
        **{"states": ["a", "b"], "inputs": ["u"], "outputs": ["y"], "noises": ["w"], "x0": 0, "P0": 1, "Q": 1, "R": 1},
        ode=lambda x, u, p, w: [u.u - x.a + w.w, x.a - u.u - w.w],
        output=lambda x, u, p: [x.a],
        equalities=lambda x, u, p: [x.a + x.b],
        **{"delays": {"u": 1.5}, "saturation": {"y": (None, 2)}},
    )


def begun(estimator):
    estimator.run([1, np.nan, 2], [1, 2, 3])
    estimator.jump([1, -1], P=0.5)
    return estimator


def test_version_4_holds_jumps_delayed_inputs_and_saturated_readings():
    restored, original = mhe.MHE(dosed(), 4), begun(mhe.MHE(dosed(), 4))
    restored.restore(FIXTURES / "v4-dosed.npz")
    for t in 3, 1, 4:
        assert_allclose(restored.update(0.5, t=t).window, original.update(0.5, t=t).window, atol=1e-7)


@pytest.mark.parametrize("changes", [{"saturation": {"y": (0, 9)}}, {"equalities": lambda x, u, p: [x.x]}])
def test_an_earlier_version_is_of_a_model_without_those(changes):
    with pytest.raises(mhe.DataError, match=f"another model.* {next(iter(changes))}"):
        mhe.EKF(walk(**changes)).restore(FIXTURES / "v1-EKF.npz")


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: mhe.MHE(bent(), 2), r"another model: states is \['a', 'b'\] there and \['x'\] here"),
        (lambda: mhe.MHE(walk(step=lambda x, u, p: [0.999 * x.x]), 2), "another model: it differs in dynamics"),
        (lambda: mhe.MHE(walk(R=2), 2), "differs in R"),
        (lambda: mhe.MHE(walk(Q=2), 2), "differs in Q"),
        (lambda: mhe.MHE(walk(), 3), "horizon is 3 there and 2 here"),
        (lambda: mhe.MHE(walk(), 2, "smoothed"), "arrival_cost is 'smoothed' there"),
        (lambda: mhe.EKF(walk()), "estimator is 'EKF' there and 'MHE' here"),
    ],
)
def test_another_estimators_file_is_refused_by_name(other, message, tmp_path):
    other().save(tmp_path / "theirs.npz")
    estimator = mhe.MHE(walk(), 2)
    estimator.update(1)
    with pytest.raises(mhe.DataError, match=f"theirs.npz is from .*{message.removeprefix('another')}"):
        estimator.restore(tmp_path / "theirs.npz")
    assert estimator.update(2, t=1).x == pytest.approx(1.4)


def test_a_damaged_file_is_refused_and_changes_nothing(tmp_path):
    estimator, path = mhe.MHE(walk(), 2), tmp_path / "state.npz"
    estimator.update(1)
    estimator.save(path)
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for content in (b"", b"t,y\n", pickle.dumps(estimator), *(whole[:n] for n in rng.integers(len(whole), size=30))):
        path.write_bytes(content)
        with pytest.raises(mhe.DataError, match=r"state\.npz is truncated or damaged"):
            estimator.restore(path)
    assert estimator.update(2, t=1).x == pytest.approx(1.4)


def damaged(whole, rng, count):
    """Cuts; changed bytes anywhere; and flipped bits in the headers, which say how to read the rest."""
    starts = [found.start() for found in re.finditer(rb"\x93NUMPY|PK\x01\x02|PK\x03\x04|PK\x05\x06", whole)]
    for _ in range(count):
        yield whole[: rng.integers(len(whole))]
        telling = min(rng.choice(starts) + rng.integers(46), len(whole) - 1)
        for place, bits in (rng.integers(len(whole)), rng.integers(1, 256)), (telling, 1 << rng.integers(8)):
            yield whole[:place] + bytes([whole[place] ^ bits]) + whole[place + 1 :]
    # The length of the header of each array that is longer than one read.
    for found in re.finditer(rb"\x93NUMPY.{4}[^}]*'shape': \(201, \d\d?\)", whole, re.DOTALL):
        yield whole[: found.start() + 8] + bytes([whole[found.start() + 8] ^ 2]) + whole[found.start() + 9 :]


@pytest.mark.parametrize(("seed", "count"), [(0, 25), pytest.param(1, 1000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["long", "dosed", "old"])
def test_any_damage_is_refused_or_gives_the_same_estimates(name, seed, count, tmp_path):
    path = tmp_path / "state.npz"
    if name == "old":
        estimator = mhe.MHE(walk(bounds={"x": (-50, 50)}), 1, "smoothed", w_bounds=(-50, 50))
        path.write_bytes((FIXTURES / "v2-smoothed.npz").read_bytes())
    elif name == "dosed":
        (estimator := begun(mhe.MHE(dosed(), 4))).save(path)
    else:
        (estimator := mhe.MHE(bent(), 200, solver="riccati")).run([0.9, 0.1, -0.4])
        estimator.save(path)

    def continued():
        estimator.restore(path)
        return [(it.t, it.x.tolist(), it.P.tolist()) for it in (estimator.update(0.5, t=t) for t in (3, 1))]

    expected, refused = continued(), 0
    for content in damaged(path.read_bytes(), np.random.default_rng(seed), count):
        path.write_bytes(content)
        try:
            assert continued() == expected  # Some bytes of an archive mean nothing.
        except mhe.DataError as error:
            refused += "truncated or damaged" in str(error) or pytest.fail(str(error))
    assert refused > 2 * count


def test_a_later_version_is_refused(tmp_path):
    np.savez(tmp_path / "new.npz", header=json.dumps({"format": "mhe checkpoint", "version": 99}))
    with pytest.raises(mhe.DataError, match="format version 99"):
        mhe.EKF(walk()).restore(tmp_path / "new.npz")


def test_a_process_killed_while_saving_leaves_the_earlier_checkpoint(tmp_path):
    program = """
import os, sys, mhe
estimator = mhe.EKF(mhe.Model.linear(1, x0=0, P0=1, Q=1, R=1))
estimator.update(1)
estimator.save(sys.argv[1])
estimator.update(50, t=1)
os.fsync = lambda _: os._exit(9)
estimator.save(sys.argv[1])
"""
    assert subprocess.run([sys.executable, "-c", program, tmp_path / "state"], check=False).returncode == 9
    estimator = mhe.EKF(mhe.Model.linear(1, x0=0, P0=1, Q=1, R=1))
    estimator.restore(tmp_path / "state")
    assert estimator.update(2, t=1).x == pytest.approx(1.4)
    (tmp_path / "state").write_bytes(b"PK")
    with pytest.raises(mhe.DataError, match=r"its draft .*\.state\.\w+\.tmp may be whole"):
        estimator.restore(tmp_path / "state")


@pytest.fixture(scope="module")
def spawned():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        yield pool


@every_estimator
def test_copies_go_their_own_way(make, spawned):
    original = make(walk())
    original.run([1, 2])
    assert spawned.apply(original.update, (3, None, 2)).x == pytest.approx(2.384615)
    for twin in (pickle.loads(pickle.dumps(original)), copy.deepcopy(original), copy.copy(original)):
        assert twin.update(3, t=2).x == pytest.approx(2.384615)
    assert original.predict().x == pytest.approx(1.4)
