"""Cross-compiling an exported estimator for a Cortex-M3 with 64 kB of RAM, and running it in QEMU."""

import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

import mhe
from models import batch_reactor
from studies.report import Report, grid, legend, markdown

_HERE = Path(__file__).parent
_COMPILE = (
    "arm-none-eabi-gcc -mcpu=cortex-m3 -mthumb -std=c99 -Os -Wall -Wextra -Werror -ffunction-sections "
    "-nostartfiles --specs=nano.specs -Wl,--gc-sections -I . -o board.elf estimator.c"
)
_EMULATE = (
    "qemu-system-arm -machine lm3s6965evb -display none -serial none -monitor none -icount shift=0 -kernel board.elf "
    "-chardev file,id=report,path=report.txt -semihosting-config enable=on,chardev=report"
)


def study(horizon: int = 10) -> Report:
    """Run the batch reactor's MHE on an emulated Cortex-M3. It needs gcc-arm-none-eabi and qemu-system-arm."""
    for command in (_COMPILE, _EMULATE):
        if not shutil.which(program := command.split()[0]):
            raise OSError(f"{program} is not installed.")
    model, log = batch_reactor.model, batch_reactor.logs(1)[0]
    y = log.y.copy()
    y[30:34], y[60] = np.nan, y[60] + 5
    estimators = {
        "MHE": mhe.MHE(model, horizon, solver="riccati"),
        "MHE, `smoothed`, Huber, gate": mhe.MHE(model, horizon, "smoothed", "riccati", loss="huber", gate=6),
        "MHE, `RK4(1)`, `max_iterations=2`": mhe.MHE(
            model.replace(integrator=mhe.RK4(1)), horizon, solver="riccati", max_iterations=2
        ),
        "EKF, `constrain=True`": mhe.EKF(model, constrain=True),
    }
    figure, (states, work) = grid(1, 2, (11, 4))
    rows = {}
    for name, estimator in estimators.items():
        sizes, status, instructions, x, P = _emulated(estimator, y)
        python = estimator.run(y)
        rows[name] = sizes | {
            "Median instructions per step": np.median(instructions),
            "Most": instructions.max(),
            "Largest difference from Python": max(
                np.abs(x - python.x).max(), np.abs(P - python.P.reshape(P.shape)).max()
            ),
            "Statuses that differ": np.count_nonzero(
                np.array(["ok", "unconverged", "fallback"])[status] != python.status
            ),
        }
        work.semilogy(python.t, instructions, label=name.replace("`", ""))
        if name == "MHE":
            states.plot(python.t, python.x, color="0.6", lw=4)[0].set_label("Python")
            states.plot(python.t, x, "k:")[0].set_label("Cortex-M3")
    states.set(xlabel="time", ylabel="estimated concentrations", ylim=(0, 1))
    work.set(xlabel="time", ylabel="instructions per step")
    legend(figure)
    table = markdown(["Estimator", *rows["MHE"]], ([name, *row.values()] for name, row in rows.items()))
    return Report({"cortex": table}, figure, pd.DataFrame(rows).T)


def _emulated(estimator: mhe.Estimator, y: np.ndarray) -> tuple[Any, ...]:
    """The memory that it took; and for each sample the status, the instructions, x and P."""
    with TemporaryDirectory() as folder:
        estimator.export(folder)
        readings = ", ".join("NAN" if np.isnan(value) else value.hex() for value in y.ravel().tolist())
        Path(folder, "log.h").write_text(f"static const double READINGS[] = {{{readings}}};\n", encoding="ascii")
        subprocess.run([*_COMPILE.split(), _HERE / "board.c", "-T", _HERE / "board.ld", "-lm"], cwd=folder, check=True)
        subprocess.run(_EMULATE.split(), cwd=folder, check=True, timeout=600, capture_output=True)
        lines = subprocess.check_output(["arm-none-eabi-size", "-A", "board.elf"], cwd=folder, text=True).splitlines()
        values = np.frombuffer(bytes.fromhex(Path(folder, "report.txt").read_text(encoding="ascii")))
    size = {words[0]: int(words[1]) / 1024 for words in map(str.split, lines) if len(words) == 3 and words[0][0] == "."}
    memory = {
        "Flash (kB)": size[".text"] + size.get(".data", 0),
        "Static RAM (kB)": size.get(".data", 0) + size[".bss"],
    }
    status, instructions, x, P = np.hsplit(values[:-1].reshape(len(y), -1), [1, 2, 2 + len(estimator.model.states)])
    return memory | {"Stack (kB)": values[-1] / 1024}, status.ravel().astype(int), instructions.ravel(), x, P
