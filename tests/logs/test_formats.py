"""MATLAB and Parquet files, and the measured logs as they come."""

import gzip
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.io
from logfiles import MODEL, T, U, Y, around_midnight, assert_clean, mat
from numpy.testing import assert_allclose, assert_array_equal

import mhe
from models import battery, robot

PLAIN = {"t": T, "pump": U, "level": Y}
MATRIX = np.column_stack([T, U, Y])
DATES = pd.DatetimeIndex(around_midnight("%F %X"))


def cells(*texts):
    return np.array(texts, object)


def structs(*rows, names):
    array = np.empty(len(rows), [(name, object) for name in names])
    for i, row in enumerate(rows):
        array[i] = tuple(row)
    return array


MATLAB = {
    "vectors": (mat(PLAIN | {"gain": 3, "note": "tank 2", "other": [1, 2], "none": []}), {}),
    "version 4": (mat(PLAIN, format="4"), {}),
    "gzip": (gzip.compress(mat(PLAIN)), {}),
    "struct": (mat({"meas": PLAIN}, oned_as="column", do_compression=True), {}),
    "nested": (mat({"out": {"time": T, "inputs": {"pump": U}, "sensors": {"Level": Y}}}), {}),
    "a path": (mat({"meas": {"t": T, "pump": U, "h": Y}}), {"level": "meas.h"}),
    "a struct each": (
        mat({"a": {"time": T, "value": U}, "b": {"time": [0, 4, 12], "value": np.delete(Y, 2)}}),
        {"pump": "a.value", "level": "b.value"},
    ),
    "a struct a row": (mat({"rows": structs(*MATRIX, names=PLAIN)}), {}),
    "signals": (
        mat({"out": {"time": T, "signals": structs([U], [Y], names=["values"])}}),
        {"pump": "signals1.values", "level": "signals2.values"},
    ),
    "a matrix by number": (mat({"data": MATRIX.T}), {"t": 1, "pump": 2, "level": 3}),
    "a matrix with names": (mat({"data": MATRIX, "units": cells("s", "V", "m"), "names": cells(*PLAIN)}), {}),
    "a matrix beside the time": (mat({"t": T, "y": MATRIX[:, 1:]}), {"pump": "y1", "level": "y2"}),
}


@pytest.mark.parametrize("form", MATLAB)
def test_matlab_files(read, form):
    content, columns = MATLAB[form]
    assert_clean(read(content, columns=columns))


@pytest.mark.parametrize(
    ("times", "options"),
    [
        ({"t": cells(*around_midnight("%d-%b-%Y %X"))}, {}),
        ({"t": around_midnight("%F %X")}, {}),
        ({"TimeStamp": cells(*around_midnight("%m/%d/%Y %I:%M:%S %p")), "t": T}, {"columns": {"t": "t"}}),
        # MATLAB's datenum(2024, 2, 1) is 739283.
        ({"t": 739_283 + (np.array(T) - 8) / 86_400}, {"dates": "serial"}),
    ],
)
def test_dates_in_matlab_files(read, times, options):
    assert_clean(log := read(mat({"meas": PLAIN | times}), **options))
    assert list(log.dates) == list(DATES)


def test_a_lone_matrix_is_a_table_with_no_header(read):
    with pytest.warns(UserWarning, match="taken as t, pump, level"):
        assert_clean(read(mat({"data": MATRIX})))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(384) + b"\x89HDF", r"7\.3.*-v7"),
        (mat(PLAIN)[:-20], "damaged MATLAB"),
        (mat({"gain": 3}), "no vector"),
        (mat(PLAIN | {"level": np.array(U) + 1j}), "level.*no number"),
        (mat({"meas": {"t": T, "pump": U, "height": Y}}), "needs the column 'level'.*height"),
        (mat(PLAIN | {"level": Y[:3]}), "no time column"),
        (b"PAR1 cut short PAR1", "damaged Parquet"),
    ],
)
def test_files_that_are_refused(read, content, message):
    with pytest.raises(mhe.DataError, match=message):
        read(content)


def test_parquet(read, monkeypatch):
    frame = pd.DataFrame({"Pump": U, "Level (m)": pd.array(Y, "Float64")})
    assert_clean(read(frame.assign(t=T).to_parquet()))
    assert_clean(read(frame.assign(t=[{"a": t} for t in T]).to_parquet(), columns={"t": "t.a"}))
    assert_clean(log := read(content := frame.set_axis(DATES.tz_localize("Asia/Tokyo")).to_parquet()))
    assert str(log.dates[0]) == "2024-01-31 23:59:52+09:00"
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(mhe.DataError, match="needs pyarrow"):
        read(content)


def test_the_battery(real_data):
    path = real_data / "battery" / "slow.mat"
    raw = scipy.io.loadmat(path, simplify_cells=True)["meas"]
    columns = {"soc_true": "1 + (Ah - 0.02958) / 2.997"}
    log = mhe.read_log(path, battery.cell([0, 1], [3, 4.2]).replace(dt=60), columns)
    assert_array_equal(np.column_stack([log.t, log.u, log.y]).T, [raw["Time"], raw["Current"], raw["Voltage"]])
    assert_allclose(log.x[:, 0], 1 + (raw["Ah"] - 0.02958) / 2.997)
    assert np.isnan(log.x[:, 1]).all()
    # Only the elapsed time shows that 5/8 to 5/10 is two days, and not two months.
    assert str(log.dates[0]) == "2017-05-08 13:26:09"


def test_the_tanks(real_data):
    path = real_data / "tanks" / "dataBenchmark.csv"
    log = mhe.read_log(path, MODEL, {"pump": "uVal", "level": "yVal"})
    assert log.t is None
    assert_array_equal(np.hstack([log.u, log.y]), np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 3)))


def test_the_robot(real_data):
    path, model = real_data / "robot" / "log.csv.gz", robot.among([(0, 0)])
    log = mhe.read_log(path, model, {f"{it}_true": f"{it}_true / true_valid" for it in model.states}, missing=0)
    raw = pd.read_csv(path)
    assert_allclose(log.x, raw[["x_true", "y_true", "th_true"]].where(raw["true_valid"] == 1))
    assert_allclose(log.y, raw[["r1", "b1"]].where(raw["r1"] > 0))
