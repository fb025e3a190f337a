"""One small log, and the ways in which people save it."""

import codecs
import datetime
import gzip
import io
import re

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import mhe

MODEL = mhe.Model.linear(-0.1, 1, continuous=True, inputs=["pump"], outputs=["level"], dt=4, x0=0, P0=1, Q=1, R=1)
CLEAN = "t,pump,level\n0,0.1,5.25\n4,0.125,1205.5\n8,0.2,\n12,1,-4.125\n"
T, U, Y = [0, 4, 8, 12], [0.1, 0.125, 0.2, 1], [5.25, 1205.5, np.nan, -4.125]
HEADER, *ROWS = CLEAN.splitlines()
BODY = "\n".join(ROWS)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def lines(*each):
    return "\n".join(each) + "\n"


def timed(*stamps, header="time"):
    return lines(f"{header},pump,level", *(f"{t},{row.partition(',')[2]}" for t, row in zip(stamps, ROWS, strict=True)))


def around_midnight(form):
    start = datetime.datetime(2024, 1, 31, 23, 59, 52)
    return [format(start + datetime.timedelta(seconds=t), form) for t in T]


def assert_clean(log, t=T):
    assert_allclose(log.t, t, rtol=1e-12) if t else assert_array_equal(log.t, None)
    assert_array_equal(log.u[:, 0], U)
    assert_array_equal(log.y[:, 0], Y)


def mat(variables, **options):
    import scipy.io

    scipy.io.savemat(file := io.BytesIO(), variables, **options)
    return file.getvalue()


def workbook(rows, formats=(), **settings):
    """``formats`` are those of the first columns."""
    import openpyxl

    book = openpyxl.Workbook()
    for name, value in settings.items():
        setattr(book, name, value)
    for row in rows:
        book.active.append(row)
    for column, code in zip(book.active.iter_cols(), formats, strict=False):
        for cell in column:
            cell.number_format = code
    book.save(file := io.BytesIO())
    return file.getvalue()


def streamed(content, model=MODEL, columns=None, size=1 << 16, **options):
    """The log that a streaming run would see, if the bytes came so many at a time."""
    from mhe.logs import headers, heading, lines, moments, reading, stream

    options = reading.as_options(
        columns, None, None, options.pop("decimal", None), options.pop("missing", ()), **options
    )
    wanted, source = headers.Wanted(model, options), io.BytesIO(content)
    head, reader, samples = heading.Heading(wanted, options, []), stream.RowReader(model, wanted, options), []
    carried = stream.Carried(moments.Calendar(), {}, [np.nan] * len(model.inputs))
    for number, text in enumerate(lines.lines(lambda: source.read(size), None), 1):
        if line := head.row(number, text):
            samples.append(reader.sample(line, carried, reader.time(line, carried, model.dt * len(samples))))
            carried = samples[-1].carried
    t, u, y = (np.array(it) for it in zip(*((it.at.t, it.u, it.y) for it in samples), strict=True))
    R = np.array([np.diag(model.R if it.R is None else it.R) for it in samples])
    return mhe.Log(t, u, y, R=R, dates=[it.at.date for it in samples] if samples[0].at.date else None)


ORDINARY = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "big-endian mark": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    **{page: lines(f"t,pump,level ({unit})", BODY).encode(page) for page, unit in [("cp1252", "µm"), ("gbk", "毫米")]},
    "stray byte": lines("t,pump (m³),level (\0)", BODY).encode().replace(b"\0", b"\xb5m"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    **{
        f"line ends {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", " \n", ",,\n")
    },
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", ", ", " ; ")},
    "no last line end": CLEAN.rstrip(),
    "padding": CLEAN + "\0\0\0\x1a",
    "spaces": re.sub("(?m)^", "  ", CLEAN.replace(",\n", ",NaN\n").replace(",", "   ")),
    "spaces and units": lines("t [s] pump [l/s] level [m]", BODY.replace(",\n", ",NA\n").replace(",", " ")),
    "savetxt": "# " + CLEAN.replace(",\n", ",nan\n").replace(",", " "),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";\n", ";-\n").replace(";", " "),
    "quoted decimal commas": re.sub(r"([^;\n]+)", r'"\1"', GERMAN).replace(";", ","),
    "thousands commas": CLEAN.replace("1205.5", '"1,205.5"'),
    **{f"thousands {mark!r}": GERMAN.replace("1205", f"1{mark}205") for mark in (".", "\xa0", "\u202f", "'")},
    "odd digits": CLEAN.replace("-4", "\u22124").replace("5.25", "\uff15.25").replace("0.125", "1.25E-1"),
    "switch": CLEAN.replace("12,1", "12,TRUE"),
    **{
        f"absent {word}": CLEAN.replace("0.2,", f"0.2,{word}")
        for word in ("NaN", "n/a", "#N/A", "NULL", "-", " ", "#NUM!")
    },
    "title": lines("Level test, tank 2", "", CLEAN),
    "details": lines("Time,12:30:05", "Channel,level", "Rate,0.25,Hz", CLEAN),
    "sep line": "sep=;\n" + GERMAN,
    "units": lines(HEADER, "s,1,m", BODY),
    "dashes for units": lines(HEADER, ",-,-", BODY),
    "tabs and spaces": timed(*around_midnight("%Y-%m-%d %X")).replace(",", "\t"),
    "rows filled down": lines(f"n,{HEADER}", *(f"7,{row}" for row in ROWS), "8,,,", "9,,,"),
    "time in the row of groups": lines("Time,Tank 1,", ",pump,level", BODY),
    "LabVIEW": lines("X_Dimension,Time,Time", "X_Value,pump,level", BODY),
    "names in the details": lines("Channels,pump,level", "Unit,l/s,m", "Range,10,10", "Since,noon,noon", CLEAN).replace(
        "t,pump,level", "Seconds,pump,level"
    ),
    "a temperature T": lines("Seconds,pump,level,T (°C),T", *(f"{row},{9 - k},{9 - k}" for k, row in enumerate(ROWS))),
    "a set point": lines("t,pump,Level,level (SP)", *(f"{row},9" for row in ROWS)),
    "labels like comments": lines(f"id,{HEADER}", *(f"#{k},{row}" for k, row in enumerate(ROWS))),
    "a mode called max": lines(f"{HEADER},mode", *(f"{row},max" for row in ROWS)),
    "Fortran": "% " + CLEAN.replace(",\n", ",NaN\n").replace(",", " ").replace("5.25", "0.525D+01"),
    "a clock under any name": timed(*around_midnight("%d.%m.%Y,%X"), header="Datum,Uhrzeit").replace("00:00:00", ""),
    "two words in each name": timed(*around_midnight("%F,%X"), header="Local Date,Local Time"),
    "newest first across midnight": lines("time,pump,level", *timed(*around_midnight("%X")).splitlines()[:0:-1]),
    **{form: timed(*around_midnight(form)) for form in ("%Y%m%d%H%M%S", "%F %X CET", "%F %X:000", "%a %d %b %Y %X")},
    "groups": lines(",inputs,outputs", CLEAN),
    "names": lines("Time (sec), PUMP [l/s] ,Level / m", BODY),
    "time with a unit": lines("time_s,pump,level", BODY),
    "empty rows": lines(HEADER, "", *ROWS[:2], ",,", "  ", *ROWS[2:], ",,"),
    "comments": lines("# start", HEADER, *ROWS[:2], "# restart,at,noon", *ROWS[2:]),
    "joined exports": lines(HEADER, *ROWS[:2], HEADER, *ROWS[2:]),
    "joined exports with marks": lines(f"\ufeff{HEADER}", *ROWS[:2], f"\ufeff{HEADER}", *ROWS[2:]),
    "fence": lines("```csv", CLEAN, "```"),
    "newest first": lines(HEADER, *ROWS[::-1]),
    "other columns": lines("note,level (raw),t,pump,level", *(f'"a,\nb",7,{row}' for row in ROWS)),
    "an index": lines(f",{HEADER}", *(f"{k},{row}" for k, row in enumerate(ROWS))),
    "data end in a separator": lines(HEADER, *(f"{row}," for row in ROWS)),
    **{
        form: timed(*around_midnight(form))
        for form in (
            "%Y-%m-%dT%H:%M:%S",
            "%Y-%m-%d %H:%M:%S.%fZ",
            "%d/%m/%Y %H:%M:%S",
            "%m/%d/%y %I:%M:%S %p",
            "%d.%m.%Y %H:%M:%S",
            "%Y/%m/%d %H:%M:%S",
            "%d %b %Y %H:%M:%S",
            '"%B %d, %Y %H:%M:%S"',
            "%H:%M:%S",
        )
    },
    **{
        f"bare midnight {form}": timed(*around_midnight(f"{form} %H:%M:%S")).replace(" 00:00:00", "")
        for form in ("%Y-%m-%d", "%d.%m.%Y")
    },
    "one day in either order": timed(*(f"01/02/2024 10:00:{t:02}" for t in T)),
    "date and time apart": timed(*around_midnight("%d/%m/%Y,%H:%M:%S"), header="Date,Time"),
    "dates under any name": timed(*around_midnight("%Y-%m-%d %H:%M:%S"), header="when"),
    "dates among spaces": timed(*around_midnight("%Y-%m-%d %H:%M:%S")).replace(",\n", ",NA\n").replace(",", " "),
    "zones": timed(
        "2024-03-31T01:59:52+01:00", "2024-03-31T01:59:56+01:00", "2024-03-31T03:00+02:00", "2024-03-31T01:00:04Z"
    ),
    "hhmmss by its header": timed(*around_midnight("%H%M%S"), header="Time (hhmmss)"),
    "hhmmss by its unit": timed(*(100000 + t for t in T)).replace("level\n", "level\nHHMMSS,l/s,m\n"),
    "padded compact dates": timed(*around_midnight("%Y%m%d%H%M%S ")).replace("level\n", "level\n\n"),
    "a space before a quote": timed(*around_midnight(' "%d.%m.%Y %X"')),
    "colons in the date": timed(*around_midnight("%Y:%m:%d %X")),
    "durations through zero": timed("-0:00:08", "-0:00:04", "0:00:00", "0:00:04"),
    "durations of pandas": timed("-1 days +23:59:52", "-1 days +23:59:56", "0 days 00:00:00", "0 days 00:00:04"),
    "durations of Python": timed("23:59:52", "23:59:56", '"1 day, 0:00:00"', '"1 day, 0:00:04"'),
    "an hour called 24": timed("23:59:52", "23:59:56", "24:00:00", "24:00:04"),
    "stopwatch": timed("00:58.0", "01:02.0", "01:06.0", "01:10.0"),
}
