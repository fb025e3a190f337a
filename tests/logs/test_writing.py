"""The CSV that the library writes."""

import csv
import io

import numpy as np
import pytest

import mhe
from mhe.logs.writing import csv_line, write_log, write_trajectory, written


def cells(text):
    return list(csv.reader(io.StringIO(text, newline="")))


@pytest.mark.parametrize("mark", ["\r", "\n", "\r\n", "\t", ";", ",", '",'])
@pytest.mark.parametrize("writer", ["log", "estimates", "trajectory"])
def test_no_part_of_a_name_begins_a_cell(mark, writer):
    name = f"a{mark}=2+2"
    model = mhe.Model.linear(1, states=[name], outputs=[name], x0=0, P0=1, Q=1, R=1)
    log, file = mhe.simulate(model, 3, seed=0), io.StringIO(newline="")
    if writer == "log":
        write_log(file, log, model)
    elif writer == "estimates":
        list(written(file, map(mhe.EKF(model).update, log.y), model, log))
    else:
        write_trajectory(file, mhe.EKF(model).run(log))
    header, *rows = cells(file.getvalue())
    assert (header[:2], len(rows)) == (["t", name], 3)
    assert file.getvalue().startswith('t,"a')


def test_a_log_that_lacks_parts_keeps_its_values_under_their_names():
    model = mhe.Model.linear(np.eye(2), [[1], [1]], [[1, 1]], inputs=["u"], outputs=["y"], dt=2, x0=0, P0=1, Q=1, R=1)
    y, R = np.array([[5.0], [6]]), np.array([[4.0], [9]])
    write_log(file := io.StringIO(), mhe.Log(None, None, y, y + 2, R), model)
    assert file.getvalue() == "t,y,x1_true,y_std\n0.0,5.0,7.0,2.0\n2.0,6.0,8.0,3.0\n"


def test_text_is_marked_and_numbers_keep_their_digits():
    row = ["=2+2", " @a", "\r=2+2", "-x", "ok", "", -0.1, np.float64(1 / 3), 7, np.nan]
    expected = ["'=2+2", "' @a", "'\r=2+2", "'-x", "ok", "", "-0.1", "0.3333333333333333", "7", "nan"]
    assert cells(csv_line(row)) == [expected]
