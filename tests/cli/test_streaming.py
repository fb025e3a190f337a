"""``mhe run MODEL.py -``. The answers are those of a run on a file, or of the Python interface."""

import io
import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest
import typer.main
from plants import walk

import mhe
from mhe.cli import answers, overlap, progress

ROOT = Path(__file__).parents[2]
MODEL = "import mhe\nmodel = mhe.Model.linear(0.9, 1, x0=0, P0=1, Q=1, R=1, inputs=['f'], outputs=['y'])\n"
EKF, KEEP = ("--estimator", "ekf"), ("--checkpoint", "state.npz", "-o", "out.csv")
posix = pytest.mark.skipif(os.name != "posix", reason="it sends signals")

# Building the commands takes longer than most runs here.
_built = cache(typer.main.get_command)


def log(header, row, count=8):
    return [f"{header}\n", *(f"{row(k)}\n" for k in range(count))]


TIMED = log("t,f,y", lambda k: f"{k},{k % 3},{k * k % 11}.5")
LOGS = {
    "timed": (TIMED, ()),
    "untimed": (log("f,y", lambda k: f"{k % 3},{k}.5"), ()),
    "repeated times": (log("t,f,y", lambda k: f"{k // 2},1,{k // 4}"), ()),
    "held": (log("t,f,y", lambda k: f"{k},{'' if k % 5 else k + 1},{k}"), ("--hold", "--start", 1)),
    "dates": (log("Time;f;y", lambda k: f"31.01.2024 10:00:0{k};1;{k},5"), ()),
    "midnight": (log("Time,f,y", lambda k: f"{'23:59:5' if k < 3 else '00:00:0'}{(k + 7) % 10},1,{k}"), ()),
    "end of summer time": (
        log("Time,f,y", lambda k: f"2024-10-27 0{(1, 2, 2, 3)[k // 2]}:{k % 2 * 3}0,1,{k}"),
        ("--timezone", "Europe/Berlin", "--time-unit", "min"),
    ),
    "formula and std": (
        log("t,f,v,s", lambda k: f"{k},1,{k or -999},{k % 3 or ''}"),
        ("--column", "y=v / 2", "--column", "y_std=s", "--missing", "-999", "--end", 6),
    ),
}


@pytest.fixture(autouse=True)
def _model(tmp_path, monkeypatch):
    (tmp_path / "m.py").write_text(MODEL)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(typer.main, "get_command", _built)


@pytest.fixture
def stream(command, monkeypatch):
    def run(lines, *options, model=("m.py", *EKF)):
        data = lines if isinstance(lines, bytes) else "".join(lines).encode()
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
        return command("run", *model, "-", *options)

    return run


@pytest.fixture
def from_file(command):
    def run(lines, *options, model=("m.py", *EKF)):
        Path("log.csv").write_text("".join(lines))
        code, out, _ = command("run", *model, "log.csv", *options)
        assert code == 0
        return out

    return run


def test_an_output_that_the_log_lacks_is_named_and_can_be_left_out(command, stream, from_file):
    Path("m.py").write_text(MODEL.replace("0.9, 1,", "0.9, 1, [[1], [1], [1]],").replace("'y'", "'y', 'a', 'b'"))
    empty = from_file([line.replace("\n", ",,\n" if k else ",a,b\n") for k, line in enumerate(TIMED)])
    without = ("--column", "a=none", "--column", "b=None")
    assert from_file(TIMED, *without) == stream(TIMED, *without)[1] == empty
    assert "give none as the header. Also not found: b." in command("run", "m.py", "log.csv")[2]


def written():
    return Path("out.csv").read_text()


def each_from_here(cases):
    """Each case begins with the checkpoint and the output as they are now."""
    files = {path: path.read_bytes() for path in (Path("state.npz"), Path("out.csv"))}
    for case in cases:
        for path, content in files.items():
            path.write_bytes(content)
        yield case


@pytest.mark.parametrize("name", LOGS)
def test_a_resumed_stream_gives_the_files_estimates(name, stream, from_file):
    lines, options = LOGS[name]
    expected = from_file(lines, *options)
    stream(lines[:5], *KEEP, *options)
    for again in each_from_here([lines, lines[:1] + lines[3:], lines[5:]]):
        code, _, err = stream(again, *KEEP, *options)
        assert (code, written()) == (0, expected)
        assert "Skipped" not in err


def test_mhe_resumes_on_a_nonlinear_plant(stream, from_file):
    model = (ROOT / "models/cstr.py", "--horizon", 2, "--solver", "riccati")
    lines = log("t,T", lambda k: f"{0.05 * k},{383 + k % 3}", 7)
    stream(lines[:5], *KEEP, model=model)
    stream(lines, *KEEP, model=model)
    assert written() == from_file(lines, model=model)


@pytest.mark.parametrize("name", ["timed", "untimed"])
def test_a_replay_may_reach_further_back_than_the_rows_remembered(name, stream, from_file, monkeypatch):
    for module, constant in ((progress, "_RECENT"), (progress, "OPENING"), (overlap, "OPENING")):
        monkeypatch.setattr(module, constant, 2)
    lines = LOGS[name][0]
    expected = from_file(lines)
    stream(lines[:7], *KEEP)
    stream(lines[:8], *KEEP)
    stream(lines[2:] if name == "timed" else lines, *KEEP)
    assert written() == expected


class Killed(BaseException):
    pass


@pytest.mark.parametrize(("writes", "kept"), [(0, 5), (1, 0), (3, 5), (3, None)])
def test_a_kill_in_any_write_leaves_no_gap_and_no_doubled_row(writes, kept, stream, from_file, monkeypatch):
    lines, write, calls = LOGS["dates"][0], answers.Answers.write, []

    def dying(self, text):
        calls.append(text)
        write(self, text if len(calls) <= writes else text[:kept])
        if len(calls) > writes:
            raise Killed

    with monkeypatch.context() as patch:
        patch.setattr(answers.Answers, "write", dying)
        with pytest.raises(Killed):
            stream(lines, *KEEP)
    stream(lines[writes + 1 :] if writes else lines, *KEEP)
    assert written() == from_file(lines)


def test_rows_with_no_time_that_recur(stream, from_file):
    lines = log("f,y", lambda k: f"1,{'1121211221'[k]}", 10)
    expected = from_file(lines)
    cases = (lines, ()), (lines[2:], ()), (lines[6:], ("--first-row", "next")), (lines[5:], ("--first-row", 5))
    stream(lines[:6], *KEEP)
    for again, options in each_from_here(cases):
        stream(again, *KEEP, *options)
        assert written() == expected
    assert "recur by chance too. They were taken as old (1 of them)" in stream(["1,1\n", "1,7\n"], *KEEP)[2]


def test_a_new_row_may_be_like_an_old_one(stream, from_file):
    lines = LOGS["untimed"][0]
    stream(lines, *KEEP)
    stream(more := [lines[2], "1,99\n"], *KEEP)
    assert written() == from_file(lines + more)


def test_a_replay_with_a_changed_row_is_refused(stream):
    lines = LOGS["untimed"][0]
    stream(lines, *KEEP)
    before = written()
    code, _, err = stream([*lines[:7], "1,99\n", *lines[8:]], *KEEP)
    assert (code, written()) == (2, before)
    assert "Line 8 differs" in err


def test_a_bad_row_is_reported_and_nothing_else_is_lost(stream, from_file):
    cells = ["3,1,abc", "3,,1", "3,1", "3,1,2,5", "3,1,inf", '3,1,"2', "link down", "9" * 1_100_000]
    bad = cells + [f"{time},1,1" for time in ("x", 3.5, -7, 1e9, "2024-01-31", "02/03/24")]
    code, out, err = stream([*TIMED[:4], *(f"{it}\n" for it in bad), *TIMED[4:]])
    *reports, last = err.splitlines()
    assert (code, out, last) == (0, from_file(TIMED), "Estimated 8 of 22 rows: 8 ok.")
    assert [it.partition(":")[0] for it in reports] == [f"Skipped line {5 + k}" for k in range(len(bad))]


@pytest.mark.parametrize("bad", ["1,2", "0,1,2,5", '0,1,"2', "link down", "\1\2\3\4"])
def test_the_first_row_may_be_bad(bad, stream, from_file):
    lines = log("Sampled,f,y", lambda k: f"2024-01-31 10:00:0{k},1,{k}", 2)
    code, out, err = stream([lines[0], f"{bad}\n", *lines[1:]])
    assert (code, out) == (0, from_file(lines))
    assert err.startswith("Skipped line 2: ")


def test_with_no_time_a_bad_row_keeps_its_sample_and_a_remark_has_none(stream, from_file):
    out = stream(["f,y\n1,1\n1,abc\nlink down\n1,2\n"])[1]
    assert out == from_file(["t,f,y\n0,1,1\n2,1,2\n"])


@pytest.mark.parametrize("stop", [4, 5])
def test_a_time_that_leaps_ahead_is_taken_back(stop, stream, from_file):
    lines = [*TIMED[:4], "300,5,1\n", *TIMED[4:]]
    messages = stream(lines[:stop], *KEEP)[2] + stream(lines, *KEEP)[2]
    rows = written().splitlines(keepends=True)
    assert rows.pop(4).startswith("300.0,")
    assert "".join(rows) == from_file(TIMED)
    assert "Line 6 shows that t = 300 was wrong" in messages


@pytest.mark.parametrize(("times", "message"), [((0, 1000), "lie 1000 apart"), ((100058, 100059, 100100), "(hhmmss)")])
def test_times_in_another_unit_get_a_warning(times, message, stream):
    assert message in stream(["t,f,y\n", *(f"{t},1,2\n" for t in times)])[2]


def test_a_late_row_is_put_in_its_place(stream, from_file):
    lines = log("t,f,y", lambda k: f"{k},1,{k}")
    stream(lines[:3] + lines[4:6], *KEEP)
    assert "Line 1 is a late reading for t = 2." in stream([lines[3], *lines[6:]], *KEEP)[2]
    assert written().splitlines()[-4:] == from_file(lines).splitlines()[-4:]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_messy_log_from_a_pipe(encoding, command, from_file, monkeypatch):
    lines = ["Kessel 2 (°C)\r\n\r\nt;f;y\r\ns;%;°C\r\n0;1;1,5\r\n# pause\r\n\r\nt;f;y\r\n1;2;n/a\r\n2;1;2,25"]
    source, sink = os.pipe()
    os.write(sink, lines[0].encode(encoding))
    os.close(sink)
    with open(source) as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        command("run", "m.py", "-", *EKF, *KEEP)
    assert written() == from_file(["t,f,y\n0,1,1.5\n1,2,\n2,1,2.25\n"])


def test_a_checkpoint_that_does_not_fit_is_refused_and_kept(stream):
    stream(TIMED[:4], *KEEP)
    good, before = Path("state.npz").read_bytes(), written()
    Path("other.py").write_text(MODEL.replace("0.9", "0.8"))
    last_but_one = good.rindex(b"PK\1\2", 0, good.rindex(b"PK\1\2"))
    for content, model, message in (
        (good[: last_but_one + 33] + b"\1" + good[last_but_one + 34 :], "m.py", "damaged"),  # hides the last member
        (good[:-30], "m.py", "damaged"),
        (b"", "m.py", "damaged"),
        (good.replace(b'"rows": 3', b'"rows": 2'), "m.py", "damaged"),
        (good, "other.py", "another model"),
    ):
        Path("state.npz").write_bytes(content)
        code, _, err = stream(TIMED, *KEEP, model=(model, *EKF))
        assert (code, Path("state.npz").read_bytes(), written()) == (2, content, before)
        assert message in err


def test_an_output_that_was_changed_is_refused_and_one_that_was_moved_is_begun_anew(stream, from_file):
    stream(TIMED[:4], *KEEP)
    Path("out.csv").write_text(changed := written() + "mine\n")
    assert (stream(TIMED, *KEEP)[0], written()) == (2, changed)
    Path("out.csv").unlink()
    stream(TIMED, *KEEP)
    header, *rows = from_file(TIMED).splitlines()
    assert written().splitlines() == [header, *rows[3:]]


def test_version_1_opens_and_python_opens_the_result(stream):
    shutil.copy(ROOT / "tests/history/checkpoints/v1-EKF.npz", "state.npz")
    Path("m.py").write_text("from plants import walk\nmodel = walk()\n")
    out = stream(["t,y\n0,1\n1,\n2,3\n3,4\n"], "--checkpoint", "state.npz")[1]
    expected, restored = mhe.EKF(walk()).run([1, float("nan"), 3, 4, 5]), mhe.EKF(walk())
    assert [float(it) for it in out.splitlines()[1].split(",")[:2]] == pytest.approx([3, expected.x[3, 0]])
    restored.restore("state.npz")
    assert restored.update(5, t=4).x == pytest.approx(expected.x[4])


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        ([], (), "no row to estimate"),
        (["t,f,z\n0,1,1\n"], (), "needs the column 'y'"),
        (["t,f,y\n02/03/2024 10:00,1,1\n"], (), "--dates"),
        (b"\x1f\x8b\x08\0", (), "plain text"),
        (TIMED, ("--sort",), "needs a whole log"),
        (TIMED, ("--plot", "a.png"), "needs a whole log"),
        (TIMED, ("log.csv",), "cannot be merged"),
        (TIMED, ("--first-row", 1), "goes with --checkpoint"),
        (TIMED, ("--checkpoint", "m.py"), "is read or written by this command"),
    ],
)
def test_a_mistake_gets_one_message(lines, options, message, stream):
    code, out, err = stream(lines, *options)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


@contextmanager
def process(source):
    command = [sys.executable, "-m", "mhe", "run", "m.py", "-", *EKF, "--checkpoint", "state.npz"]
    with subprocess.Popen(command, stdin=source, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as child:
        try:
            yield child
        finally:
            child.kill()


@posix
def test_a_process_answers_each_row_and_resumes_however_it_ends(from_file):
    """One pipe outlasts the processes. Each row is sent only once the row before has its answer."""
    header, *expected = from_file(TIMED).splitlines(keepends=True)
    source, sink = os.pipe()
    os.write(sink, TIMED[0].encode())
    for first, ending, code in ((0, signal.SIGKILL, -9), (2, signal.SIGTERM, 143), (4, None, 141)):
        with process(source) as child:
            for k in (first, first + 1):
                os.write(sink, TIMED[k + 1].encode())
                assert k > first or child.stdout.readline() == header
                assert child.stdout.readline() == expected[k]
            if ending:
                child.send_signal(ending)
            else:
                child.stdout.close()
                os.write(sink, "".join(TIMED[7:]).encode())
            assert child.wait() == code
            assert "Traceback" not in child.stderr.read()
    os.close(sink)
    with open(source) as unread:
        assert unread.read() == TIMED[8]


def test_ctrl_c_waits_for_the_row_at_hand(stream, from_file, monkeypatch):
    expected, update = from_file(TIMED[:2]), mhe.EKF.update
    monkeypatch.setattr(mhe.EKF, "update", lambda *given: signal.raise_signal(signal.SIGINT) or update(*given))
    assert stream(TIMED, *KEEP) == (130, "", "Stopped. Estimated 1 of 1 rows: 1 ok.\n")
    assert written() == expected


def test_a_row_whose_answer_was_lost_gets_it_when_it_is_sent_again(stream, from_file, monkeypatch):
    def dying(self):
        save(self)
        raise Killed

    save = progress.Run.save
    with monkeypatch.context() as patch:
        patch.setattr(progress.Run, "save", dying)
        with pytest.raises(Killed):
            stream(TIMED, "--checkpoint", "state.npz")
    header = "t,x1,x1_std,status\n"
    assert stream(TIMED, "--checkpoint", "state.npz")[1] == header + from_file(TIMED)
