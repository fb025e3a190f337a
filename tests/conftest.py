import gc
import os
from pathlib import Path

# The tests run side by side on small matrices, where BLAS's own threads would only spin. This must precede NumPy.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib
import matplotlib.pyplot as plt
import pytest
from logfiles import MODEL

import mhe

matplotlib.use("agg")


def pytest_make_parametrize_id(val, argname):
    """Keep a file's bytes out of a test's name: archives hold a time, and parallel workers must agree on names."""
    return argname if isinstance(val, bytes) else None


def pytest_collection_finish():
    """The garbage collector would otherwise walk through all modules and tests, again and again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def real_data():
    """The folder of measured logs, which the project does not hold."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the measured logs are not in ../shared/data")
    return folder


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command line in an empty folder, and gives its exit code, output and messages."""
    from mhe.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def read(tmp_path):
    """Write each content to a file, and read them as one log."""

    def read(*contents, model=MODEL, **options):
        paths = [tmp_path / name for name, _ in zip(["log.csv", "lab.csv"], contents, strict=False)]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return mhe.read_log(paths, model, **options)

    return read
