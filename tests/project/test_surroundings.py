"""The library inside someone else's program: its threads, its signal handlers, its modules and its encodings."""

import csv
import faulthandler
import io
import os
import runpy
import shutil
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path

import casadi as ca
import openpyxl
import pytest
from plants import walk

import mhe
from mhe.runtime.quiet import silencer


def shared_state():
    handler = signal.getsignal(signal.SIGINT)
    return sys.stdout, sys.stderr, id(warnings.filters), len(warnings.filters), csv.field_size_limit(), handler


def test_no_call_touches_what_the_whole_process_shares(tmp_path):
    """The state is looked at whenever a function of the library returns, so a change that is undone shows too."""
    book = openpyxl.Workbook()
    for row in (["t", "v"], [0, 1], [1, 2]):
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    (tmp_path / "log.csv").write_text("t,v\n0,1\n1,2\n")

    def work():
        model = walk(ode=lambda x, u, p: [-ca.sqrt(x.x)], x0=9, bounds={"x": (0, None)}, Q=None, Qc=0.01)
        log = mhe.simulate(model, 4, seed=0)
        mhe.EKF(model, integrator=mhe.CVODES()).run(log)
        mhe.MHE(model, 2).run(log)
        for name in ("log.csv", "log.xlsx"):
            mhe.read_log(tmp_path / name, model, columns={"y": "v / 2"})

    work()  # Imports may add filters of their own.
    before, touched, package = shared_state(), set(), str(Path(mhe.__file__).parent)

    def look(frame, event, _):
        if event != "call" and frame.f_code.co_filename.startswith(package) and shared_state() != before:
            touched.add(frame.f_code.co_qualname)

    sys.setprofile(look)
    try:
        work()
    finally:
        sys.setprofile(None)
    assert not touched
    assert csv.field_size_limit() == 131072


def test_simulations_in_threads_give_the_logs_of_one_thread():
    model, before = walk(ode=lambda x, u, p: [-(x.x**3)], x0=1), shared_state()
    with ThreadPoolExecutor(4) as pool:
        logs = list(pool.map(lambda seed: mhe.simulate(model, 30, seed=seed).y.tolist(), range(8)))
    assert logs == [mhe.simulate(model, 30, seed=seed).y.tolist() for seed in range(8)]
    assert shared_state() == before


def test_a_failing_simulation_prints_nothing_and_silences_no_other_thread(capfd):
    with pytest.raises(mhe.SolverError, match="broke down"):
        mhe.simulate(walk(ode=lambda x, u, p: [x.x**2]), 3, x0=5)
    s = ca.SX.sym("s")
    flow = ca.integrator("flow", "cvodes", {"x": s, "ode": s**2 - s}, 0, 0.5, {"disable_internal_warnings": True})
    model = walk(step=lambda x, u, p: [flow(x0=x.x)["xf"]], x0=1)
    with pytest.raises(mhe.SolverError, match="broke down"):
        mhe.simulate(model, 3, x0=5)
    with silencer(model.equations.dynamics)(), ThreadPoolExecutor(1) as pool:
        pool.submit(lambda: sys.stderr.write("heard")).result()
    assert capfd.readouterr() == ("", "heard")


@pytest.mark.skipif(os.name != "posix", reason="it sets a timer")
@pytest.mark.parametrize("error", [SystemExit(3), TimeoutError("late")], ids=repr)
@pytest.mark.parametrize(
    "run",
    [lambda model: mhe.simulate(model, 10**4), lambda model: mhe.EKF(model, integrator=mhe.CVODES()).run([0] * 10**4)],
    ids=["simulate", "EKF"],
)
def test_what_a_signal_handler_raises_inside_cvodes_passes_through(run, error):
    """The oscillator is so fast that nearly all the time is spent in CVODES. The handler waits to be called there."""

    def handler(_, frame):
        if frame.f_code.co_qualname == "Buffered.evaluate" and frame.f_locals["self"].function.name() == "flow":
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise error

    model = mhe.Model.linear([[0, 300], [-300, 0]], C=[[1, 0]], continuous=True, dt=1, x0=1, P0=1, Q=1, R=1)
    before = signal.signal(signal.SIGALRM, handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
        with pytest.raises(type(error)) as caught:
            run(model)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        assert signal.signal(signal.SIGALRM, before) is handler
    assert caught.value is error


@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
def test_a_controller_catches_its_own_timeout_and_a_handler_in_c_stays_in_place(tmp_path):
    def late(*_):
        raise TimeoutError

    def controller(t, y):
        try:
            signal.raise_signal(signal.SIGUSR1)
        except TimeoutError:
            return 7

    before = signal.signal(signal.SIGUSR1, late)
    with open(tmp_path / "dump", "w") as dump:
        faulthandler.register(signal.SIGUSR1, dump, all_threads=False, chain=True)
        try:
            assert mhe.simulate(walk(inputs=["f"]), 3, u=controller).u.tolist() == [[7]] * 3
            controller(0, 0)
        finally:
            faulthandler.unregister(signal.SIGUSR1)
            signal.signal(signal.SIGUSR1, before)
    assert (tmp_path / "dump").read_text().count("in controller") == 4


@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.replace(ode=lambda x, u, p: [-x.x]),
        lambda model: mhe.MHE(model, 2),
        lambda model: mhe.simulate(model, 3),
        lambda model: mhe.smooth(model, [1, 2, 3]),
        lambda model: mhe.fit_noise(model, [1, 2, 0, 3, 1, 2]),
        mhe.diagnose,
    ],
    ids=["Model", "MHE", "simulate", "smooth", "fit_noise", "diagnose"],
)
@pytest.mark.filterwarnings("ignore:Exception ignored in PyObject_HasAttr")  # From 3.13, Python reports the drop.
def test_an_exit_is_not_lost_while_casadi_converts_an_array(call):
    """CasADi calls its Python function ``DM_from_array`` from C, and drops any exception of that."""

    def send(frame, event, _):
        if event == "call" and frame.f_code.co_name == "DM_from_array":
            sys.setprofile(None)
            signal.raise_signal(signal.SIGUSR1)

    model, before = walk(bounds={"x": (-9, 9)}), signal.signal(signal.SIGUSR1, lambda *_: sys.exit(3))
    sys.setprofile(send)
    try:
        with pytest.raises(SystemExit):
            call(model)
    finally:
        sys.setprofile(None)
        signal.signal(signal.SIGUSR1, before)


def test_the_built_in_names_need_no_metadata_and_no_package_arrival_cost(tmp_path):
    """As in a frozen program, or beside a user's own ``arrival_cost.py``."""
    shutil.copytree(Path(mhe.__file__).parent, tmp_path / "mhe")
    (tmp_path / "arrival_cost.py").write_text("raise ImportError('mine')")
    program = """
import importlib.metadata
importlib.metadata.Distribution.discover = classmethod(lambda cls, **_: iter(()))
import mhe, mhe.cli
model = mhe.Model.linear(1, x0=0, P0=1, Q=1, R=1)
for name in "ekf", "ukf", "ukf-matched", "smoothed", "fixed":
    result = mhe.MHE(model, 5, name).run([1, 2])
    print(result.x[1, 0].round(6))
mhe.diagnose(result).write_html("report.html")
mhe.cli.main(["--version"])
"""
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert printed == "1.4\n" * 5 + f"mhe {metadata.version('mhe')}\n"


def test_the_entry_points_name_the_built_in_arrival_costs():
    for entry in metadata.distribution("mhe").entry_points.select(group="mhe.arrival_cost"):
        assert type(mhe.MHE(walk(), 1, entry.name).arrival_cost) is entry.load()


def model_file(state, coding="utf-8"):
    model = f"mhe.Model.linear(0.9, x0=0, P0=1, Q=1, R=1, states=[{state}], outputs=['y'])"
    Path("m.py").write_bytes(f"# coding: {coding}\nimport mhe\nmodel = {model}\n".encode(coding))
    Path("log.csv").write_text("y\n" + "".join(f"{k * k % 7}\n" for k in range(40)))


@pytest.mark.parametrize("coding", ["cp1252", "shift_jis", "utf-8"])
def test_a_fitted_model_file_keeps_its_encoding(command, coding):
    model_file("'°C'", coding)
    command("tune", "m.py", "log.csv", "-o", "tuned.py")
    assert runpy.run_path("tuned.py")["model"].states == ("°C",)
    assert Path("tuned.py").read_bytes().startswith(Path("m.py").read_bytes())


@pytest.mark.parametrize("arguments", [("run", "m.py", "log.csv", "--estimator", "ekf"), ("simulate", "m.py")])
def test_names_survive_a_standard_output_in_cp1252(command, arguments, monkeypatch):
    model_file("'θ'")
    monkeypatch.setattr(sys, "stdout", out := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    command(*arguments)
    assert ",θ_" in out.buffer.getvalue().decode()


@pytest.mark.parametrize("log", ["log.csv", "-"])
def test_a_name_cannot_begin_a_row_with_a_formula(command, log, monkeypatch):
    model_file(r"'a\r=2+2'")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"y\n1\n")))
    command("run", "m.py", log, "--estimator", "ekf", "-o", "out.csv")
    with open("out.csv", newline="") as file:
        assert next(csv.reader(file)) == ["t", "a\r=2+2", "a\r=2+2_std", "status"]
