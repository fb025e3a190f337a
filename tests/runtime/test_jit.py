import os
import re
import shutil
import stat
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import casadi as ca
import joblib
import pytest
from numpy.testing import assert_allclose
from plants import bent, slow, walk

import mhe
from mhe.runtime import toolchain
from mhe.runtime.toolchain import built

Y = [0.9, 0.1, -0.4, -0.3, 0.2, 1.1]
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setenv("MHE_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("CC", raising=False)
    yield tmp_path / "cache"
    assert not list((tmp_path / "work").iterdir())


@needs_compiler
@pytest.mark.parametrize(
    "make", [mhe.EKF, mhe.UKF, partial(mhe.MHE, horizon=2), partial(mhe.MHE, horizon=2, solver="riccati")]
)
def test_the_same_answers_and_one_compilation(make, cache, monkeypatch, capfd):
    model = bent(bounds={"b": (0.1, 0.35)})
    compiled, plain = make(model, jit=True).run(Y), make(model).run(Y)
    assert_allclose(compiled.x, plain.x, atol=1e-12)
    assert_allclose(compiled.P, plain.P, atol=1e-12)
    assert list(cache.iterdir())
    assert stat.S_IMODE(cache.stat().st_mode) == 0o700
    assert capfd.readouterr() == ("", "")
    monkeypatch.setattr(subprocess, "run", None)
    assert_allclose(make(bent(bounds={"b": (0.1, 0.35)}), jit=True).run(Y).x, plain.x, atol=1e-12)


@needs_compiler
def test_the_large_path_compiles_around_lapack(monkeypatch):
    monkeypatch.setattr("mhe.runtime.size._LARGE", 0)
    model = bent().replace(ode=lambda x, u, p: [x.b, -(x.a**3)])
    plain, compiled = (mhe.MHE(model, 2, solver="riccati", jit=jit).run(Y) for jit in (False, True))
    assert_allclose(compiled.x, plain.x, atol=1e-12)
    assert_allclose(compiled.P, plain.P, atol=1e-12)


@needs_compiler
def test_a_changed_model_does_not_get_the_old_code():
    for gain in (1, 2):
        assert mhe.EKF(walk(step=lambda x, u, p, k=gain: [k * x.x], x0=1), jit=True).predict().x == gain


@needs_compiler
def test_implicit_equations_and_tables_compile():
    table = mhe.lookup([-9, 0, 9], [-9, 0, 18])
    model = walk(ode=lambda x, u, p: [-table(x.x) - x.x**3], integrator=mhe.Radau(2))
    assert_allclose(mhe.EKF(model, jit=True).run(Y).x, mhe.EKF(model).run(Y).x, atol=1e-10)


@needs_compiler
def test_workers_race_for_one_cache_and_mend_a_damaged_entry(cache):
    program = (
        "import mhe; print(mhe.EKF(mhe.Model.linear(1, x0=0, P0=1, Q=1, R=1), jit=True).run([1, 2]).x[1].round(9))"
    )
    run = joblib.delayed(partial(subprocess.check_output, [sys.executable, "-W", "error", "-c", program], text=True))
    for _ in range(2):
        assert joblib.Parallel(3, prefer="threads")(run() for _ in range(3)) == ["[1.4]\n"] * 3
        assert [path.suffix for path in cache.iterdir()] == [".so"]
        for path in cache.iterdir():
            path.write_bytes(path.read_bytes()[:5000])


@pytest.mark.parametrize(
    ("variable", "value", "reason"),
    [
        ("PATH", "", "no C compiler"),
        ("CC", f"{sys.executable} -V-", "failed"),
        ("CC", 'cc "-O2', "no closing quotation"),
        ("CC", "cc -Ofast", "CC holds -Ofast"),
        ("CC", "cc -fsanitize=address", "CC holds -fsanitize"),
    ],
)
def test_without_a_working_compiler_there_is_one_warning(variable, value, reason, monkeypatch):
    monkeypatch.setenv(variable, value)
    with pytest.warns(UserWarning, match=f"jit=True has no effect: .*{reason}") as caught:
        result = mhe.MHE(walk(), 1, solver="riccati", jit=True).run([1, 2, 3])
    assert len(caught) == 1
    assert result.x[-1] == pytest.approx(2.384615)


@needs_compiler
@pytest.mark.parametrize("command", ["cc -std=c89", "cc -ansi -ffinite-math-only", "c++"])
@pytest.mark.parametrize("make", [mhe.EKF, *slow(partial(mhe.MHE, horizon=1))], ids=["whole", "kernels"])
def test_no_dialect_in_cc_changes_the_answers(command, make, monkeypatch):
    if not shutil.which(command.split()[0]):
        pytest.skip("there is no such compiler")
    monkeypatch.setenv("CC", command)
    model, y = walk(step=lambda x, u, p: [ca.fmin(x.x, 0.7) + ca.erf(x.x) / 9]), [0.9, float("nan"), 2, 0.3]
    assert_allclose(make(model, jit=True).run(y).x, make(model).run(y).x, atol=1e-9)


def wrapper(folder, script):
    (path := folder / "my tools" / "cc").parent.mkdir(exist_ok=True)
    path.write_text(f'#!/bin/sh\n{script}\nexec cc "$@"\n')
    path.chmod(0o700)
    return path


@needs_compiler
def test_code_for_one_processor_is_not_loaded_on_another(cache, monkeypatch):
    path = wrapper(cache.parent, 'set -- -DPROCESSOR=$PROCESSOR "$@"')
    monkeypatch.setenv("CC", f'"{path}" -march=native')
    for processor, libraries in ("old", 1), ("new", 2), ("old", 2):
        monkeypatch.setenv("PROCESSOR", processor)
        built("int one(void) { return 1; }", "-O1")
        assert len(list(cache.iterdir())) == libraries


@needs_compiler
def test_a_library_is_kept_as_the_compiler_left_it(cache, monkeypatch):
    """Anything added to it would break its signature on macOS."""
    copy = cache.parent / "copy"
    monkeypatch.setenv("CC", str(wrapper(cache.parent, f'cc "$@" && cp *.so {copy}; exit')))
    assert built("int one(void) { return 1; }", "-O1").read_bytes() == copy.read_bytes()


@pytest.mark.skipif(not shutil.which("clang"), reason="there is no clang")
@pytest.mark.parametrize(
    ("system", "target"),
    [("win32", "x86_64-pc-windows-msvc"), ("win32", "x86_64-w64-mingw32"), ("darwin", "arm64-apple-macos12")],
)
def test_clang_accepts_the_call_for_other_systems(system, target, cache, monkeypatch):
    """With -### it checks the options and shows the commands that it would run."""
    shown = cache.parent / "shown"
    script = (
        f'for it; do [ "$last" = -o ] && touch "$it"; last=$it; done; exec clang -### --target={target} "$@" 2>{shown}'
    )
    path = wrapper(cache.parent, script)
    monkeypatch.setenv("CC", f'"{path}" -Wall')
    monkeypatch.setattr(toolchain, "sys", SimpleNamespace(platform=system))
    built("", "-O1")
    assert not re.search(r'error:|"m\.lib"', shown.read_text())


@needs_compiler
@pytest.mark.parametrize("make", [mhe.EKF, partial(mhe.MHE, horizon=2), partial(mhe.MHE, horizon=2, solver="riccati")])
def test_a_model_that_calls_compiled_code_of_its_own(make, cache):
    x, generator = ca.SX.sym("x"), ca.CodeGenerator("own")
    own = ca.Function("own", [x], [0.9 * ca.sin(x)])
    for function in (own, own.jacobian(), own.jacobian().jacobian()):
        generator.add(function)
    external = ca.external("own", str(built(generator.dump(), "-O1")))
    compiled = make(walk(step=lambda x, u, p: [external(x.x)]), jit=True).run(Y)
    assert_allclose(compiled.x, make(walk(step=lambda x, u, p: [own(x.x)])).run(Y).x, atol=1e-7)


@needs_compiler
def test_riccati_needs_no_second_derivatives_of_such_code():
    x, generator = ca.SX.sym("x"), ca.CodeGenerator("own")
    for function in (own := ca.Function("own", [x], [-ca.sin(x)]), own.jacobian()):
        generator.add(function)
    external = ca.external("own", str(built(generator.dump(), "-O1")))
    ours, plain = (mhe.MHE(walk(ode=lambda x, u, p, f=f: [f(x.x)]), 3, solver="riccati") for f in (external, own))
    assert_allclose(ours.run(Y).x, plain.run(Y).x, atol=1e-6)


@needs_compiler
def test_an_undefined_symbol_is_a_warning(cache, monkeypatch):
    (header := cache.parent / "lacking.h").write_text("#include <math.h>\ndouble gone(double);\n#define sin gone\n")
    monkeypatch.setenv("CC", f"cc -include {header}")
    with pytest.warns(UserWarning, match="(?i)jit=True has no effect.*(undefined|gone)"):
        mhe.MHE(walk(step=lambda x, u, p: [ca.sin(x.x)]), 1, jit=True).run(Y)


@needs_compiler
@pytest.mark.skipif(os.name == "nt", reason="these are POSIX permissions")
def test_a_cache_that_others_can_write_is_not_used(cache):
    cache.mkdir()
    cache.chmod(0o777)
    with pytest.warns(UserWarning, match="others can write"):
        mhe.EKF(walk(), jit=True)
    assert not list(cache.iterdir())


@pytest.mark.parametrize("solver", ["ipopt", "riccati"])
def test_a_long_window_is_not_written_out_though_its_derivatives_are_short(solver, monkeypatch):
    """All the work depends on the input alone. Written out, this window would have over 400,000 instructions."""
    sizes, expand = [], ca.Function.expand

    def counted(function):
        sizes.append((written := expand(function)).n_instructions())
        return written

    monkeypatch.setattr(ca.Function, "expand", counted)
    model = mhe.Model(
        states=["a"],
        inputs=["u"],
        outputs=["y"],
        step=lambda x, u, p: [0.9 * x.a + sum(ca.sin(k * u.u) for k in range(500))],
        output=lambda x, u, p: [x.a],
        x0=1,
        P0=1,
        Q=0.1,
        R=0.1,
    )
    for horizon in (2, 300):
        mhe.MHE(model, horizon, solver=solver)
    assert 2000 < max(sizes) < 100_000
