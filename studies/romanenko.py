"""Table 3 of Romanenko and Castro (2004)."""

import joblib
import numpy as np

import mhe
from models import exothermic
from studies.report import Report, grid, legend, markdown

TESTS = {"I": 1e-8, "II": 6.5e-7, "III": 1e-5}
PAPER = {
    "I": {"UKF": (1.192e-5, 1.199e-5, 1.383e-4, 1.181e-5), "EKF": (1.192e-5, 1.199e-5, 1.388e-4, 1.181e-5)},
    "II": {"UKF": (2.218e-4, 2.737e-4, 2.636e-4, 1.831e-4), "EKF": (5.364e-4, 1.086e-3, 8.984e-4, 4.380e-4)},
    "III": {"UKF": (1.042e-3, 1.326e-3, 9.727e-4, 7.014e-4), "EKF": (200.3, 71.6, 60.3, 48.2)},
}


def study(runs: int = 50, jobs: int = -1) -> Report:
    """The UKF, the EKF and MHE on a CSTR that is steered through its three steady states."""
    figure, panels = grid(4, 2, (11, 7.5), sharex=True)
    rows, results = [], {}
    for test, R in TESTS.items():
        model = exothermic.model.replace(R=R)
        logs = joblib.Parallel(jobs)(joblib.delayed(_closed_loop)(model, seed) for seed in range(runs))
        estimators = {
            "UKF": mhe.UKF(model, augmented=True, beta=0, kappa=-5),
            "EKF": mhe.EKF(model),
            "MHE": mhe.MHE(model, 5, solver="riccati"),
        }
        comparison = mhe.compare(estimators, logs, jobs, skip=1, progress=True)
        for name, errors in comparison.errors.items():
            summed, nees = (np.array(errors)[:, 1:] ** 2).sum(axis=1).mean(axis=0), comparison.table["nees"][name]
            results[test, name] = summed, nees
            rows.append([test, name, *summed, f"{nees:.2f}"])
            if name in PAPER[test]:
                rows.append(["", f"{name}, paper", *PAPER[test][name], ""])

    for (name, estimator), colour, width in zip(estimators.items(), ("C2", "C1", "C0"), (2, 1.2, 0.5), strict=True):
        result = estimator.run(logs[0])
        for i, (course, error) in enumerate(zip(panels[::2], panels[1::2], strict=True)):
            course.plot(result.t, result.x[:, i], colour, lw=width, label=name)
            error.plot(result.t, 1e3 * (result.x - logs[0].x)[:, i], colour, lw=width / 2)
            if name == "EKF":
                band = 2e3 * result.std[:, i]
                error.fill_between(result.t, -band, band, color="0.85", lw=0, label="the EKF's ±2σ")
            course.set_ylabel(model.states[i])
            error.set_ylabel("error / 0.001")
    panels[2].plot(result.t, exothermic.set_point(result.t), "k:", lw=1, label="set point")
    panels[0].set_title(f"Estimates, Test {test}")
    for axes in panels[-2:]:
        axes.set_xlabel("time (s)")
    legend(figure)
    return Report({"romanenko": markdown(["Test", "Estimator", *model.states, "NEES"], rows)}, figure, results)


def _closed_loop(model: mhe.Model, seed: int) -> mhe.Log:
    log = mhe.simulate(model, exothermic.SAMPLES, exothermic.HIGH, exothermic.Cascade(), seed)
    log.y[0] = np.nan  # The paper's filters start with a prediction.
    return log
