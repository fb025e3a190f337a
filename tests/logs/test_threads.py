"""Reading touches nothing that the threads of a process share."""

import csv
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from logfiles import CLEAN, MODEL, ORDINARY, T, U, Y, around_midnight, assert_clean, mat, streamed, timed, workbook

import mhe


def test_an_import_leaves_the_limit_of_csv_alone():
    code = "import csv; was = csv.field_size_limit(); import mhe.logs.stream; assert csv.field_size_limit() == was"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_limit_of_csv_has_no_say(read):
    was = csv.field_size_limit(2)
    try:
        assert_clean(read(ORDINARY["quoted decimal commas"]))
    finally:
        csv.field_size_limit(was)


@pytest.mark.skipif(pd.__version__ < "3", reason="each release of pandas swaps the filters in other places")
def test_the_warning_filters_are_never_swapped(tmp_path, monkeypatch):
    """Two threads that each swap them and swap them back may leave one's filters in place for good."""
    frame, dated = pd.DataFrame({"t": T, "pump": U, "level": Y}), timed(*around_midnight("%F %X"))
    contents = [*ORDINARY.values(), mat(frame.to_dict("list")), workbook([it.split(",") for it in CLEAN.split()])]
    contents += [frame.to_parquet(), timed(*(1_700_000_000_000 + 1000 * t for t in T)), dated]
    paths = [tmp_path / str(k) for k in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())

    def read_all(times):
        with ThreadPoolExecutor(4) as pool:
            yield from pool.map(lambda it: mhe.read_log(it, MODEL), [*paths, frame])
        yield mhe.read_log(
            paths[-1:] * 2, MODEL, {"level": f"level * {times}"}, timezone="Asia/Tokyo", end="2025-01-01"
        )
        yield streamed(dated.encode())

    list(read_all("1"))  # The libraries are imported on first use.
    with monkeypatch.context() as patch:
        patch.setattr(warnings.catch_warnings, "__enter__", lambda _: pytest.fail("The filters were swapped."))
        for log in read_all("1.0"):
            assert_clean(log)
