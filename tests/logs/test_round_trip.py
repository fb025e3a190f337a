"""A random log reads back the same, in whichever form it is saved. ``SEEDS=5000`` in the environment tries more."""

import csv
import datetime
import gzip
import io
import os
import random
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from logfiles import mat, streamed, workbook
from numpy.testing import assert_allclose, assert_array_equal

import mhe
from mhe.logs.headers import Wanted
from mhe.logs.options import Options
from mhe.logs.text import TextTable
from mhe.logs.writing import write_log

SEEDS = range(int(os.environ.get("SEEDS", 25)))
PLAIN = ["T", "level", "Level", "y1", "on", "max", "flow_in", "e1", "NA", "sum", "inf", "date"]
AWKWARD = ["Höhe", "θ", "水位", "Уровень", "flow (l/s)", "a b", "a,b", "a;b", "a|b", 'the "x"', "it's", "=1+1", "-p"]
AWKWARD += ["a.b", "p/q", "#b", "%O2", "c[0]", "c[1]", "d\te", "f\ng", "h\ri", "2nd", "x²", "🌡"]
DT = 2
ZONE = datetime.timezone(datetime.timedelta(hours=5, minutes=30))
# Each kind of clock as a value, from a date and the seconds since the first row; and how text may spell that.
CLOCKS = {
    "none": (None, None),
    "numbers": (lambda date, t: t - 3.5, None),
    "Unix": (lambda date, t: round(date.replace(tzinfo=datetime.UTC).timestamp() * 1000), None),
    "dates": (lambda date, t: date, ["%F %X", "%FT%X.%f", "%d.%m.%Y %X", "%m/%d/%Y %I:%M:%S %p", "%d %b %Y %X"]),
    "zoned": (lambda date, t: date.replace(tzinfo=ZONE).isoformat(), None),
    "times of day": (lambda date, t: date.time(), ["%X", "%I:%M:%S %p"]),
    "durations": (lambda date, t: datetime.timedelta(days=1, seconds=t - 6), None),
}


class Case(NamedTuple):
    model: mhe.Model
    log: mhe.Log
    columns: dict  # by header, with None in the gaps
    clock: str


@cache
def model_of(inputs, outputs):
    B, C = np.ones((1, len(inputs))) if inputs else None, np.ones((len(outputs), 1))
    names = {"states": ["x"], "inputs": inputs or None, "outputs": outputs}
    return mhe.Model.linear(-1, B, C, continuous=True, dt=DT, x0=0, P0=1, Q=1, R=1, **names)


def draw(rng, names, clock=None, streaming=False):
    def column(gaps, least=-1):
        scale, digits = 10 ** rng.randint(-8, 8), rng.choice([1, 3, 6, 15])
        values = [float(f"{rng.uniform(least, 1) * scale:.{digits}g}") for _ in t]
        kept = rng.randrange(len(t))
        return [None if k != kept and rng.random() < gaps else it for k, it in enumerate(values)]

    def table(headers):
        return np.array([columns[it] for it in headers], float).reshape(-1, len(t)).T

    clock, names = clock or rng.choice(list(CLOCKS)), rng.sample(names, rng.randint(1, 4))
    count, even = rng.randrange(len(names)), clock == "none"
    model = model_of(tuple(names[:count]), tuple(names[count:]))
    t = [DT * (k if even else k + k // 5) for k in range(rng.randint(3, 12))]
    dates = [datetime.datetime(2024, 1, 30, 23, 59, 54) + datetime.timedelta(seconds=it) for it in t]
    columns = {name: column(0) for name in model.inputs}
    columns |= {name: column(rng.choice([0, 0.3, 0.8])) for name in model.outputs}
    columns |= {"x_true": column(0.5)} if rng.random() < 0.5 else {}
    columns |= {f"{it}_std": column(0.3, 0.1) for it in model.outputs} if rng.random() < 0.3 else {}
    if even:
        # With no clock, empty rows at the end are left out; and so are those at the start of a stream.
        columns[model.outputs[0]][-1] = 0.25
        columns[model.outputs[0]][0] = 0.25 if streaming else columns[model.outputs[0]][0]
    y, R = table(model.outputs), None
    if f"{model.outputs[0]}_std" in columns:
        for name in model.outputs:  # Each has a value beside some reading.
            columns[f"{name}_std"][next(k for k, it in enumerate(columns[name]) if it is not None)] = 0.5
        R = np.where(np.isnan(y), np.nan, table(f"{it}_std" for it in model.outputs) ** 2)
    if not even:
        columns[rng.choice(["t", "time", "Timestamp"])] = list(map(CLOCKS[clock][0], dates, t))
    shown = {"dates": dates, "Unix": [it.replace(tzinfo=datetime.UTC) for it in dates]}
    shown["zoned"] = [it.replace(tzinfo=ZONE) for it in dates]
    times = None if even else np.array(t) - 3.5 * (clock == "numbers")
    log = mhe.Log(
        times, table(model.inputs), y, table(["x_true"]) if "x_true" in columns else None, R, shown.get(clock)
    )
    return Case(model, log, dict(rng.sample(list(columns.items()), len(columns))), clock)


def options_of(case):
    """What no file can settle: the standard deviations, and that rows with no clock may be empty."""
    columns = {name: name for name in case.columns if name.endswith("_std")}
    return {"columns": columns | {"t": None}, "missing": ""} if case.clock == "none" else {"columns": columns}


def rows_of(case):
    return [list(case.columns), *map(list, zip(*case.columns.values(), strict=True))]


def text(rng, case, encodings=("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252", "cp1251", "cp932")):
    """The bytes, and the decimal mark if a number such as 1,234 needs it stated."""
    separator, mark, form = rng.choice(",;\t| "), rng.choice(".,"), rng.choice(CLOCKS[case.clock][1] or [""])
    gap = rng.choice(["NaN", "NA", "null", "#N/A", "n/a"] + [""] * (separator != " "))

    def spelled(cell):
        if isinstance(cell, float):
            return repr(cell).removesuffix(".0").replace(".", mark)
        return gap if cell is None else format(cell, form) if isinstance(cell, datetime.date | datetime.time) else cell

    quoting, end = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), rng.choice(["\n", "\r\n", "\r"])
    rows = []
    for row in rows_of(case):
        # A tab that is not quoted would pass for a separator.
        careful = "\t" in "".join(map(str, row))
        csv.writer(file := io.StringIO(), delimiter=separator, quoting=int(quoting or careful)).writerow(
            map(spelled, row)
        )
        rows.append(file.getvalue().removesuffix("\r\n") + end)
    content = "".join(rows)
    fitting = [it for it in encodings if content.encode(it, "replace").decode(it) == content]
    doubt = any(len(it.partition(mark)[2]) == 3 for row in rows_of(case)[1:] for it in map(str, map(spelled, row)))
    return content.encode(rng.choice(fitting)), {"decimal": mark} if doubt else {}


def frame(rng, case):
    table = pd.DataFrame(case.columns)
    clock = [it for it in ("t", "time", "Timestamp") if it in table]
    table = table.convert_dtypes() if rng.random() < 0.3 else table
    return table.set_index(clock) if clock and rng.random() < 0.5 else table


def matlab(rng, case):
    def vector(cells):
        numeric = all(isinstance(it, float | int | None) for it in cells)
        return np.array(cells, float) if numeric else np.array(list(map(str, cells)), object)

    vectors = {name: vector(cells) for name, cells in case.columns.items()}
    options = {"oned_as": rng.choice(["row", "column"]), "do_compression": rng.random() < 0.5}
    return mat(rng.choice([vectors, {"run": vectors}]), **options)


def sheet(rng, case):
    header, *rows = rows_of(case)
    return workbook([[f"'{it}" if it[0] == "=" else it for it in header], *rows], iso_dates=rng.random() < 0.3)


def assert_same(log, case, streaming=False):
    expected = case.log
    if streaming:
        t = DT * np.arange(len(expected)) if expected.t is None else expected.t
        R = np.ones_like(expected.y) if expected.R is None else np.nan_to_num(expected.R, nan=1)
        expected = mhe.Log(t, expected.u, expected.y, None, R, expected.dates)
    for name in ("t", "u", "y", "x"):
        assert_array_equal(getattr(log, name), getattr(expected, name), name)
    assert (log.R is None) == (expected.R is None)
    if expected.R is not None:
        assert_allclose(log.R, expected.R, rtol=1e-14)
    assert (log.dates if log.dates is None else list(log.dates)) == expected.dates


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("form", ["text", "stream", "xlsx", "MATLAB", "Parquet", "DataFrame", "own"])
def test_a_log_reads_back(read, form, seed):
    rng = random.Random(f"{form} {seed}")
    # MATLAB's names are identifiers, and each row of a stream is one line.
    names = PLAIN + [it for it in AWKWARD if form != "MATLAB" and (form != "stream" or len(it.splitlines()) == 1)]
    case = draw(rng, names, "numbers" if form == "own" else None, form == "stream")
    model, options = case.model, options_of(case)
    if form == "stream":
        content, more = text(rng, case)
        return assert_same(streamed(content, model, size=rng.choice([1, 7, 4096]), **options, **more), case, True)
    if form == "DataFrame":
        return assert_same(mhe.read_log(frame(rng, case), model, **options), case)
    if form == "text":
        content, more = text(rng, case)
        options |= more
    elif form == "own":
        write_log(file := io.StringIO(newline=""), case.log, model)
        content = file.getvalue().encode()
    else:
        content = {"xlsx": sheet, "MATLAB": matlab, "Parquet": lambda *it: frame(*it).to_parquet()}[form](rng, case)
    return assert_same(read(gzip.compress(content) if rng.random() < 0.2 else content, model=model, **options), case)


@pytest.mark.parametrize("separator", ",;\t|^")
def test_lines_are_split_as_the_csv_module_splits_them(separator):
    rng, options = random.Random(0), Options({})
    wanted = Wanted(model_of((), ("y",)), options)
    for _ in range(200):
        content = "".join(rng.choices([separator, '"', '""', " ", "a", "\\", "\n"], k=rng.randint(0, 20))) + 'a"a'
        rows = [row for _, row in TextTable("", content.encode(), separator, wanted, options).rows()]
        assert rows == list(csv.reader(io.StringIO(content), delimiter=separator, skipinitialspace=True))
