"""Large files: the limits, and reading in blocks with the result of reading by rows."""

import gzip
import re

import numpy as np
import pytest
from logfiles import (
    CLEAN,
    HEADER,
    ORDINARY,
    assert_clean,
    lines,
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


@pytest.mark.parametrize("form", ["clean", "decimal commas", "%d.%m.%Y %H:%M:%S", "joined exports"])
def test_blocks_join_up(read, monkeypatch, form):
    monkeypatch.setattr("mhe.logs.rectangle._BLOCK", 5)
    assert_clean(read(ORDINARY[form]))


SPACED = CLEAN.replace(",\n", ",NaN\n").replace(",", " ")
RECTANGLES = {
    "spaces": SPACED,
    "aligned": SPACED.replace(" 0.2 ", "\t0.2 ").replace(" ", "   ").replace("\n", "  \n ").rstrip(" "),
    "quoted": re.sub(r"[^ \n]+", r'"\g<0>"', SPACED).replace(" ", ","),
    "Windows": CLEAN.replace("\n", "\r\n"),
    "Windows and spaces": SPACED.replace("\n", " \r\n").rstrip(),
    "empty lines at the end": CLEAN + "\n\n",
    "dates among spaces": ORDINARY["dates among spaces"],
}


@pytest.mark.parametrize("block", [5, 1000])
@pytest.mark.parametrize("form", RECTANGLES)
def test_rectangles_are_not_read_row_by_row(read, monkeypatch, form, block):
    monkeypatch.setattr("mhe.logs.rectangle._BLOCK", block)
    monkeypatch.delattr("mhe.logs.rows.RowTable._check_widths")
    assert_clean(read(RECTANGLES[form]))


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
def test_a_message_quotes_the_file_however_it_was_parsed(read, below_header, stamps, message):
    with pytest.raises(mhe.DataError, match=f"row {3 + len(below_header)}, column 1 .time. holds {message}"):
        read(timed(*stamps).replace("\n", below_header, 1))


def test_leading_zeros_cost_no_digits(read):
    cells = ["0.00000000000012345678", "0.000000000000000012345", "000000000000000001.5"]
    log = read(lines(HEADER, *(f"{4 * k},1,{cell}" for k, cell in enumerate(cells))))
    assert log.y[:, 0] == pytest.approx(list(map(float, cells)), rel=1e-15, abs=0)
