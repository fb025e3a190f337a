"""``mhe smooth``, dates, flags without effect, and advice that works when followed."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mhe

MODEL = "import mhe\nmodel = mhe.Model.linear({}, x0=0, P0=1, Q={}, R={}, states=['x'], outputs=['y'], {})\n"
EKF = ("--estimator", "ekf")


@pytest.fixture(autouse=True)
def _files(tmp_path):
    (tmp_path / "m.py").write_text(MODEL.format(1, 1, 1, ""))
    (tmp_path / "log.csv").write_text("t,y\n0,1\n1,2\n2,3\n")


def test_smooth_writes_what_run_does(command):
    code, out, err = command("smooth", "m.py", "log.csv", "--solver", "riccati", "--plot", "p.png")
    frame = pd.read_csv(io.StringIO(out))
    assert (code, err, list(frame)) == (0, "Smoothed 3 samples: 3 ok.\n", ["t", "x", "x_std", "status"])
    P = np.linalg.inv([[3, -1, 0], [-1, 3, -1], [0, -1, 2]])
    assert_allclose(frame[["x", "x_std"]].T, [P @ [1, 2, 3], np.sqrt(P.diagonal())])
    assert Path("p.png").exists()


@pytest.mark.parametrize("name", [("run", *EKF), ("smooth",)])
@pytest.mark.parametrize("zone", [(), ("--timezone", "Europe/Berlin")])
def test_results_carry_the_dates_and_read_back(command, name, zone):
    stamps = ["2024-03-01 08:00:00.0", "2024-03-01 08:00:01.5", "2024-03-01 08:00:03.0"]
    Path("m.py").write_text(MODEL.format(1, 1, 1, "dt=1.5"))
    Path("log.csv").write_text("time,y\n" + "".join(f"{it},1\n" for it in stamps))
    assert command(*name, "m.py", "log.csv", "--time-unit", "s", *zone, "-o", "out.csv")[0] == 0
    frame, dates = pd.read_csv("out.csv", parse_dates=["date"]), pd.DatetimeIndex(stamps, tz=zone[1] if zone else None)
    assert list(frame) == ["t", "x", "x_std", "status", "date"]
    assert list(frame["date"]) == list(dates)
    again = mhe.read_log("out.csv", mhe.Model.linear(1, x0=0, P0=1, Q=1, R=1, dt=1.5, outputs=["x"]))
    assert_allclose(again.t, [0, 1.5, 3])
    assert list(again.dates) == list(dates)


@pytest.mark.parametrize(
    ("arguments", "flags"),
    [
        (("run", "log.csv", *EKF, "--horizon", 10, "--solver", "ipopt"), "--horizon, --solver have"),
        (("check", "log.csv", "--estimator", "ukf", "--arrival-cost", "ekf"), "--arrival-cost has"),
        (("run", "log.csv", *EKF, "--loss", "squared"), "--loss has"),
        (("run", "log.csv", "--constrain"), "--constrain has"),
        (("run", "log.csv", *EKF, "--constrain"), "--constrain has"),
        (("smooth", "log.csv", "--solver", "riccati", "--loss", "l1"), "--solver riccati has"),
        (("check", "--estimator", "mhe", "--hold"), "--estimator, --hold have"),
    ],
)
def test_a_flag_without_effect_gives_a_warning(command, arguments, flags):
    code, _, err = command(arguments[0], "m.py", *arguments[1:])
    assert (code, err.count("warning"), f"warning: {flags} no effect" in err) == (0, 1, True)


def advice(out, topic):
    """The remedy of a problem, on one line."""
    return " ".join(re.search(rf"PROBLEM  {topic}:.*?-> (.*?)\n(?! )", out, re.DOTALL)[1].split())


def test_each_advice_on_bounds_works(command):
    Path("m.py").write_text(MODEL.format(0, 1, 1, "bounds={'x': (0, None)}"))
    Path("log.csv").write_text("t,y\n0,1\n1,-2\n2,1\n")
    ways = re.findall(r"(--[^(]*) \(", advice(command("check", "m.py", "log.csv", *EKF)[1], "bounds"))
    assert len(ways) == 2
    for flags in ways:
        assert command("check", "m.py", "log.csv", *EKF, *flags.split())[::2] == (0, "")


def test_the_advice_on_outliers_works(command):
    Path("m.py").write_text(MODEL.format(0.9, 0.1, 1, ""))
    y = mhe.simulate(mhe.Model.linear(0.9, x0=0, P0=1, Q=0.1, R=1), 300, seed=0).y[:, 0]
    pd.DataFrame({"y": y + 30 * (np.arange(300) % 15 == 7)}).to_csv("log.csv", index_label="t")
    refusal = command("check", "m.py", "log.csv", *EKF, "--loss", "huber")[2]
    for text in (advice(command("check", "m.py", "log.csv", *EKF)[1], "outliers"), refusal):
        assert command("check", "m.py", "log.csv", *EKF, *re.search(r"--gate \d+", text)[0].split())[::2] == (0, "")


def test_the_advice_on_the_nees_works(command):
    """The sensor drifts slowly, which its innovations take for the state."""
    Path("m.py").write_text(MODEL.format(0.9, 1, 0.01, ""))
    log, k = mhe.simulate(mhe.Model.linear(0.9, x0=0, P0=1, Q=1, R=0.01), 300, seed=0), np.arange(300)
    columns = {"y": log.y[:, 0] + 0.6 * np.sin(k / 9), "x_true": np.where(k % 10, np.nan, log.x[:, 0])}
    pd.DataFrame(columns).to_csv("log.csv", index_label="t")
    code, out, _ = command("check", "m.py", "log.csv", *EKF, "--report", "r.html")
    assert (code, "1 problem found" in out) == (3, True)
    # The sine's root mean square is 0.42, and 27 true values follow the warm-up.
    assert re.search(r"rmse +nees +coverage +known\nx +0\.4\d* .* 27\n", out)
    assert "<th>coverage</th>" in Path("r.html").read_text(encoding="utf-8")
    tune = re.search(r"mhe (tune [^(]*)", advice(out, "NEES"))[1].split()
    assert command(*tune, "m.py", "log.csv", "-o", "tuned.py")[0] == 0
    assert "ok       NEES" in command("check", "tuned.py", "log.csv", *EKF)[1]


@pytest.mark.parametrize("folder", [("c",), ("-o", "c")])
def test_export_writes_what_the_estimator_does(command, folder):
    code, _, err = command("export", "m.py", *folder, "--name", "tank", "--horizon", 2, "--max-iterations", 3)
    assert (code, err) == (0, "Wrote tank.h, tank.c, CMakeLists.txt and example/main.c to c.\n")
    model = mhe.Model.linear(1, x0=0, P0=1, Q=1, R=1, states=["x"], outputs=["y"])
    mhe.MHE(model, 2, max_iterations=3).export("own", "tank")
    assert Path("c/tank.c").read_text() == Path("own/tank.c").read_text()
    code, _, err = command("export", "m.py", "--loss", "l1")
    assert (code, "cannot be exported" in err, Path("estimator").exists()) == (2, True, False)
