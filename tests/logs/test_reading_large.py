"""Large files: the limits, flaws far from the head, and memory."""

import gzip
import re
import tracemalloc

import numpy as np
import pytest
from logfiles import (
    BODY,
    CLEAN,
    HEADER,
    ROWS,
    assert_clean,
    lines,
    streamed,
    timed,
)
from numpy.testing import assert_array_equal

import mhe


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"1" * 3_000_000, "bytes in a line"),
        (lambda: gzip.compress(bytes(30_000_000)), "bytes in a line"),
        (lambda: "a," * 30_000 + "\n", "columns"),
        (lambda: gzip.compress(b"\n" * 21_000_000), "rows"),
    ],
)
def test_limits(read, content, message):
    with pytest.raises(mhe.DataError, match=f"{message}, which is the limit"):
        read(content())


def test_the_limit_on_unpacked_size(read, monkeypatch):
    monkeypatch.setattr("mhe.logs.decoding.MOST_BYTES", 10_000)
    with pytest.raises(mhe.DataError, match="10,000 bytes when unpacked"):
        read(gzip.compress(CLEAN.encode() * 1000))


def test_a_flaw_far_below_the_head_is_found(read):
    rows = [f"{4 * k},0.5,{k}.5" for k in range(2000)]
    assert_array_equal(read(lines(HEADER, *rows[:1500], HEADER, "", *rows[1500:])).y[:, 0], np.arange(2000) + 0.5)
    with pytest.raises(mhe.DataError, match="row 2002 has 4 cells"):
        read(lines(HEADER, *rows, "8000,0.5,1,5"))


def test_a_cell_may_fill_a_line_of_the_allowed_length(read):
    rows = [f"{4 * k},0.5,{k},{'x' * 1_000_000 * (k == 400)}" for k in range(500)]
    assert_array_equal(read(lines(f"{HEADER},note", *rows)).y[:, 0], np.arange(500))


LONG = {
    "comment": lambda text: lines(f"# {text}", CLEAN),
    "title": lambda text: lines(text, CLEAN),
    "later comment": lambda text: lines(HEADER, ROWS[0], f"# {text}", *ROWS[1:]),
    "cell": lambda text: lines(f"{HEADER},note", f"{ROWS[0]},{text}", *(f"{row}," for row in ROWS[1:])),
    "quoted cell": lambda text: lines(f"note,{HEADER}", *(f'"{text * (k == 1)},",{it}' for k, it in enumerate(ROWS))),
}


@pytest.mark.parametrize("word", ["x", "so it goes "])
@pytest.mark.parametrize("form", LONG)
def test_a_long_text_anywhere(read, form, word):
    content = LONG[form](word * (140_000 // len(word))).encode()
    assert_clean(read(content))
    assert_clean(streamed(content))


def test_a_long_comment_does_not_hide_the_code_page(read):
    content = lines("# " + "x" * 140_000, "t,pump,Výška č", BODY).encode("cp1250")
    assert_clean(read(content, columns={"level": "Výška č"}))


def test_memory_is_a_few_times_the_size_of_the_file(read):
    names = [f"y{i}" for i in range(10)]
    model = mhe.Model.linear(1, C=np.ones((10, 1)), outputs=names, x0=0, P0=1, Q=1, R=1)
    y = np.random.default_rng(0).uniform(10, 99, (20_000, 10)).round(4)
    rows = [",".join(names), *(",".join(map(str, row)) for row in y.tolist())]
    content = lines(*rows).encode()
    read(lines(*rows[:2]), model=model, columns={"t": None})  # What is imported on first use does not count.
    tracemalloc.start()
    try:
        log = read(content, model=model, columns={"t": None})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_array_equal(log.y, y)
    assert peak < 8 * len(content)  # The cells alone, as Python strings, would take more.


SPACED = CLEAN.replace(",\n", ",NaN\n").replace(",", " ")
LAYOUTS = {
    "spaces": SPACED,
    "aligned": SPACED.replace(" 0.2 ", "\t0.2 ").replace(" ", "   ").replace("\n", "  \n ").rstrip(" "),
    "quoted": re.sub(r"[^ \n]+", r'"\g<0>"', SPACED).replace(" ", ","),
    "Windows": CLEAN.replace("\n", "\r\n"),
    "Windows and spaces": SPACED.replace("\n", " \r\n").rstrip(),
    "empty lines at the end": CLEAN + "\n\n",
}


@pytest.mark.parametrize("form", LAYOUTS)
def test_spacing_quotes_and_line_ends(read, form):
    assert_clean(read(LAYOUTS[form]))


def test_an_empty_place_among_spaces_is_no_cell(read):
    with pytest.raises(mhe.DataError, match="row 4 has 2 cells"):
        read(SPACED.replace("8 0.2 NaN", "8  7"), hold=True)


@pytest.mark.parametrize("below_header", ["\n", "\n\n"])
@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (["0.00", "4.00", "2.50", "8.00"], "'2.50', which is earlier"),
        (["10:00:00", "10:00:04", "", "10:00:12"], "'', which is no time\\."),
        (["10:00:00", "10:00:04", "NA", "10:00:12"], "'NA', which is no time\\."),
    ],
)
def test_a_message_quotes_the_file(read, below_header, stamps, message):
    with pytest.raises(mhe.DataError, match=f"row {3 + len(below_header)}, column 1 .time. holds {message}"):
        read(timed(*stamps).replace("\n", below_header, 1))


def test_leading_zeros_cost_no_digits(read):
    cells = ["0.00000000000012345678", "0.000000000000000012345", "000000000000000001.5"]
    log = read(lines(HEADER, *(f"{4 * k},1,{cell}" for k, cell in enumerate(cells))))
    assert log.y[:, 0] == pytest.approx(list(map(float, cells)), rel=1e-15, abs=0)
