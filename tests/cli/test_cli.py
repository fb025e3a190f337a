import io
import runpy
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mhe

MODELS = Path(__file__).parents[2] / "models"
MODEL = "import mhe\nmodel = mhe.Model.linear(1, 1, x0=0, P0=1, Q=1, R=1, states=['x'], inputs=['f'], outputs=['y'])\n"


@pytest.fixture(autouse=True)
def _files(tmp_path):
    (tmp_path / "m.py").write_text(MODEL)
    (tmp_path / "log.csv").write_text("clock,f,Level (m)\n5,10,1\n6,0,12\n")


RUN = ("run", "m.py", "log.csv", "--column", "y=Level (m)", "--column", "t=clock")


@pytest.mark.parametrize("options", [(), ("--estimator", "ukf"), ("--horizon", 0, "--arrival-cost", "smoothed")])
def test_run_writes_csv_alone_to_standard_output(command, options):
    code, out, err = command(*RUN, *options)
    frame = pd.read_csv(io.StringIO(out))
    assert (code, err) == (0, "Estimated 2 of 2 samples: 2 ok.\n")
    assert list(frame) == ["t", "x", "x_std", "status"]
    assert_allclose(frame[["t", "x", "x_std"]], [[5, 0.5, 0.5**0.5], [6, 11.4, 0.6**0.5]], atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("run", "none.py", "log.csv"), "no model file none.py"),
        (("run", "log.csv", "m.py"), "the model file, which comes first"),
        (("run", "m.py", "none.csv"), "none.csv: No such file"),
        (("run", "m.py", "log.csv"), "'y'"),
        ((*RUN, "--column", "f"), "--column takes NAME=VALUE"),
        ((*RUN, "--arrival-cost", "ukff"), "Did you mean 'ukf'"),
        ((*RUN, "-o", "log.csv"), "is read or written by this command"),
        ((*RUN, "-o", "no/out.csv"), "folder no does not exist"),
        ((*RUN, "--plot", "out.txt"), "must end in"),
        (("simulate", "m.py"), "--input f=VALUE"),
        (("demo", "."), "not an empty folder"),
    ],
)
def test_a_mistake_gets_one_message(command, arguments, message):
    code, out, err = command(*arguments)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.parametrize("name", ["", "demo", "run", "smooth", "check", "fit", "tune", "simulate", "compare"])
def test_every_command_has_help(command, name):
    code, out, err = command(*name.split(), "--help")
    assert (code, f"mhe {name}" in out, err) == (0, True, "")


def test_a_fault_in_the_model_file_is_placed(command):
    Path("m.py").write_text(MODEL + "model.replace(R=-1)\n")
    assert "m.py, line 3: R has variance -1" in command(*RUN)[2]


def test_a_run_that_stops_keeps_its_finished_rows(command, monkeypatch):
    update = mhe.MHE.update

    def interrupted(self, y, u, t):
        if t == 6:
            raise KeyboardInterrupt
        return update(self, y, u, t)

    monkeypatch.setattr(mhe.MHE, "update", interrupted)
    code, _, err = command(*RUN, "-o", "out.csv")
    assert (code, err.splitlines()[0]) == (130, "Stopped after 1 of 2 samples: 1 ok.")
    assert_allclose(pd.read_csv("out.csv")["x"], [0.5])


def test_a_simulated_log_reads_back_exactly(command):
    assert command("simulate", "m.py", "--steps", 7, "--seed", 3, "--input", "f=2", "-o", "sim.csv")[0] == 0
    model = mhe.Model.linear(1, 1, x0=0, P0=1, Q=1, R=1, states=["x"], inputs=["f"], outputs=["y"])
    read, made = mhe.read_log("sim.csv", model), mhe.simulate(model, 7, u=2, seed=3)
    for name in "tuyx":
        assert_allclose(getattr(read, name), getattr(made, name), rtol=1e-15)


def test_compare_finds_the_kalman_variance(command):
    options = ("--runs", 4, "--horizon", 0, "--horizon", 2, "--arrival-cost", "ekf", "--input", "f=0")
    assert command("compare", "m.py", *options, "-o", "table.csv", "--plot", "p.svg")[0] == 0
    table = pd.read_csv("table.csv")
    assert list(table["estimator"]) == ["EKF", "UKF", "MHE ekf N=0", "MHE ekf N=2"]
    assert_allclose(table["mse"], 0.618, rtol=0.2)


def test_the_demo(command):
    code, out, _ = command("demo")
    rows = {line.split()[0]: line.split()[1:] for line in out.splitlines() if line.startswith(("MHE", "EKF"))}
    assert (code, rows["MHE"][1:3]) == (0, ["5", "0"])
    assert int(rows["EKF"][2]) > 100
    assert Path("mhe-demo/estimates.png").read_bytes().startswith(b"\x89PNG")
    assert command(*out.splitlines()[-1].split()[1:])[0] == 0
    # Before version 3.1, pandas may read a number's last digit wrongly.
    pd.testing.assert_frame_equal(
        pd.read_csv("estimates.csv"), pd.read_csv("mhe-demo/estimates.csv"), atol=1e-9, rtol=0
    )


def test_the_real_heater_log(command, real_data):
    names = {"t": "Time (sec)", "Q1": "Heater 1 (%)", "Q2": "Heater 2 (%)"}
    names |= {"T1": "Temperature 1 (degC)", "T2": "Temperature 2 (degC)"}
    columns = [f"--column={name}={header}" for name, header in names.items()]
    assert command("run", MODELS / "tclab.py", real_data / "tclab/steps_1s.txt", *columns, "-o", "out.csv")[0] == 0
    frame = pd.read_csv("out.csv")
    assert set(frame["status"]) == {"ok"}
    assert_allclose(frame[["U", "alpha1", "alpha2"]].iloc[-1], [4.65, 0.0067, 0.0035], rtol=0.05)


def test_importing_the_library_loads_no_slow_module():
    code = "import mhe, sys; sys.exit(bool({'pandas', 'matplotlib', 'scipy.stats'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


WALK = "import mhe\nmodel = mhe.Model.linear(0.9, x0=0, P0=1, Q=0.1, R={R}, outputs=['y'])\n"


def test_from_a_wrong_model_to_a_clean_report(command, tmp_path):
    for name, R in (("true", 1), ("rough", 0.01)):
        (tmp_path / f"{name}.py").write_text(WALK.format(R=R))
    assert command("simulate", "true.py", "--steps", 400, "-o", "sim.csv")[0] == 0
    code, out, _ = command("check", "rough.py", "sim.csv", "--solver", "riccati")
    assert (code, "R is too small for y" in out) == (3, True)
    code, out, _ = command("tune", "rough.py", "sim.csv", "-o", "tuned.py")
    assert (code, out.startswith("Q[x1]")) == (0, True)
    assert command("check", "tuned.py", "sim.csv", "--estimator", "ekf")[0] == 0
    code, _, err = command("run", "tuned.py", "sim.csv", "-o", "out.csv", "--report", "report.html")
    assert (code, "No problem found" in err) == (0, True)
    assert "tuned.py on sim.csv" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_check_without_a_log_names_what_the_sensors_miss(command, tmp_path):
    (tmp_path / "blind.py").write_text(WALK.replace("0.9", "[[1, 1], [0, 1]], C=[0, 1]").format(R=1))
    code, out, _ = command("check", "blind.py", "--report", "report.html")
    assert (code, "cannot see x1" in out) == (3, True)


def test_tune_gives_a_warning_once(command, tmp_path):
    (tmp_path / "blind.py").write_text(WALK.replace("0.9", "[[0.9, 0], [0, 0.5]], C=[1, 0]").format(R=1))
    assert command("simulate", "blind.py", "--steps", 40, "-o", "sim.csv")[0] == 0
    _, out, err = command("tune", "blind.py", "sim.csv")
    assert (out + err).count("The data say nothing about Q[x2]") == 1


def test_tune_reaches_the_nile_values(command, tmp_path, real_data):
    (tmp_path / "nile.py").write_text(
        "import mhe\nmodel = mhe.Model.linear(1, x0=0, P0=1e10, Q=1, R=1, outputs=['volume'])"
    )
    assert command("tune", "nile.py", real_data / "nile/nile.csv", "-o", "tuned.py")[::2] == (0, "")
    tuned = runpy.run_path("tuned.py")["model"]
    assert_allclose([tuned.Q.item(), tuned.R.item()], [1469.1, 15099], rtol=0.01)


def test_the_log_without_a_header_runs(command, real_data):
    code, out, err = command("run", MODELS / "tclab.py", real_data / "tclab/coarse_noheader_3s.txt")
    assert (code, out.count(",ok\n"), "taken as t, Q1, Q2, T1, T2" in err) == (0, 200, True)
