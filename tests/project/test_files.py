"""Replacing a file loses nothing that was attached to it. The answers are what ``cp`` and the shell's ``>`` do."""

import errno
import os
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from mhe.files import drafts, replacing

pytestmark = pytest.mark.skipif(os.name != "posix", reason="these are POSIX permissions and links")
ROOT = hasattr(os, "geteuid") and not os.geteuid()


@pytest.fixture
def old(tmp_path):
    (path := tmp_path / "old.csv").write_text("old")
    return path


def write(path, text="new"):
    with replacing(path, "t") as file:
        file.write(text)


def refusing(number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    return refuse


def test_the_draft_of_a_private_file_is_private_from_the_start(old, monkeypatch):
    old.chmod(0o600)
    created, real = [], os.open
    monkeypatch.setattr(
        os, "open", lambda *given, mode: created.append(os.fstat(it := real(*given, mode)).st_mode) or it
    )
    write(old)
    assert [stat.S_IMODE(mode) for mode in (*created, old.stat().st_mode)] == [0o600, 0o600]


def test_a_file_keeps_its_permissions_and_gets_a_new_time(old):
    old.chmod(0o666)
    os.utime(old, (0, 0))
    write(old, "")
    assert (stat.S_IMODE(old.stat().st_mode), old.stat().st_mtime > 0, old.read_text()) == (0o666, True, "")


def test_a_new_file_gets_the_usual_permissions(old):
    write(new := old.with_name("new.csv"))
    assert new.stat().st_mode == old.stat().st_mode


def test_a_read_only_file_is_refused(old, monkeypatch):
    old.chmod(0o444)
    if ROOT:
        monkeypatch.setattr(os, "access", lambda path, _: bool(os.stat(path).st_mode & stat.S_IWUSR))
    with pytest.raises(PermissionError, match=r"old\.csv"):
        write(old)
    assert old.read_text() == "old"


@pytest.mark.skipif(not ROOT, reason="only root can give a file away")
@pytest.mark.parametrize("allowed", [True, False])
def test_a_file_keeps_its_owner(old, allowed, monkeypatch):
    os.chown(old, 1234, 5678)
    if not allowed:
        monkeypatch.setattr(os, "chown", refusing(errno.EPERM))
    write(old)
    assert (old.stat().st_uid, old.stat().st_gid, old.read_text()) == (1234, 5678, "new")


@pytest.mark.parametrize("link", [Path.hardlink_to, Path.symlink_to])
def test_links_stay_one_file_and_a_failure_changes_neither(old, link):
    link(other := old.with_name("other.csv"), old)
    with pytest.raises(ZeroDivisionError), replacing(other, "t") as file:
        file.write(f"{file.write('half') / 0}")
    assert old.read_text() == "old"
    write(other)
    assert (old.read_text(), old.samefile(other), len(list(old.parent.iterdir()))) == ("new", True, 2)


def test_a_file_that_cannot_be_renamed_over_is_written_in_place(old, monkeypatch):
    monkeypatch.setattr(Path, "replace", refusing(errno.EBUSY))
    write(old)
    assert [path.read_text() for path in old.parent.iterdir()] == ["new"]


def test_a_copy_that_fails_leaves_the_draft_and_names_it(old, monkeypatch):
    old.with_name("other.csv").hardlink_to(old)
    monkeypatch.setattr("shutil.copyfileobj", refusing(errno.ENOSPC))
    with pytest.raises(OSError, match="No space left on device; the new content is in ") as caught:
        write(old)
    assert Path(caught.value.strerror.partition(" is in ")[2]).read_text() == "new"


@pytest.mark.parametrize("name", ["a" * 255, "θ" * 125, "😀" * 63], ids=len)
def test_the_longest_names_work_and_keep_their_drafts_apart(name, tmp_path):
    with replacing(tmp_path / name, "t") as file:
        file.write("new")
        assert [len(drafts(tmp_path / it)) for it in (name, name[:-1])] == [1, 0]
    assert (tmp_path / name).read_text() == "new"


MODEL = "import mhe\nmodel = mhe.Model.linear(1, x0=0, P0=1, Q=1, R=1, states=['x'], outputs=['y'])\n"


@pytest.mark.parametrize(
    "arguments", [("simulate", "m.py", "-o", "loop"), ("run", "m.py", "loop"), ("run", "loop", "-")]
)
def test_a_loop_of_links_gets_one_message(command, arguments):
    Path("m.py").write_text(MODEL)
    Path("loop").symlink_to("loop")
    code, _, err = command(*arguments)
    assert (code, err.count("\n"), "loop" in err) == (2, 1, True)


def test_a_command_does_not_write_over_its_log_through_a_hard_link(command):
    Path("m.py").write_text(MODEL)
    Path("log.csv").write_text("y\n1\n")
    Path("out.csv").hardlink_to("log.csv")
    assert "is read or written by this command" in command("run", "m.py", "log.csv", "-o", "out.csv")[2]


def test_a_descriptor_is_written_to_from_where_it_is(old):
    with open(old, "a") as held:
        write(f"/dev/fd/{held.fileno()}", " new")
        held.write(" later")
    assert old.read_text() == "old new later"


@pytest.mark.parametrize("log", ["log.csv", "-"])
def test_standard_output_by_its_name_appends(old, log):
    old.with_name("m.py").write_text(MODEL)
    old.with_name("log.csv").write_text("y\n1\n")
    run = [sys.executable, "-m", "mhe", "run", "m.py", log, "--estimator", "ekf", "-o", "/dev/stdout"]
    with open(old, "a") as held:
        subprocess.run(run, input=b"y\n1\n", stdout=held, stderr=subprocess.PIPE, cwd=old.parent, check=True)
    assert old.read_text().startswith("oldt,x,x_std,status\n0.0,0.")
