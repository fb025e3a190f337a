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


def test_text_is_marked_and_numbers_keep_their_digits():
    row = ["=2+2", " @a", "\r=2+2", "-x", "ok", "", -0.1, np.float64(1 / 3), 7, np.nan]
    expected = ["'=2+2", "' @a", "'\r=2+2", "'-x", "ok", "", "-0.1", "0.3333333333333333", "7", "nan"]
    assert cells(csv_line(row)) == [expected]
