"""Table 1 of Qu and Hahn (2009)."""

import mhe
from models import cstr
from studies.report import Report, grid, legend, markdown, plus_minus

HORIZONS = (3, 4, 6, 10)
METHODS = {"eMHE": "ekf", "uMHE": "ukf"}
PAPER = {
    25: {"eMHE": (8.45, 5.56, 5.14, 2.66), "uMHE": (5.64, 4.94, 4.76, 2.52)},
    0.25: {"eMHE": (2.69, 1.43, 0.89, 0.87), "uMHE": (1.45, 1.21, 0.84, 0.70)},
    0.01: {"eMHE": (1.01, 0.80, 0.59, 0.48), "uMHE": (0.86, 0.78, 0.56, 0.45)},
}


def study(runs: int = 50, samples: int = 100, jobs: int = -1) -> Report:
    """eMHE against uMHE on the stiff CSTR, over horizons and sensor noises, beside the paper's figures."""
    figure, panels = grid(1, len(PAPER), (11, 3.8))
    rows, tables = [], {}
    for (R, paper), axes in zip(PAPER.items(), panels, strict=True):
        model = cstr.model.replace(R=R)
        logs = [mhe.simulate(model, samples, x0=cstr.STEADY_STATE, seed=seed) for seed in range(runs)]
        estimators: dict[str, mhe.Estimator] = {"EKF": mhe.EKF(model), "UKF": mhe.UKF(model)}
        estimators |= {f"{name} {N}": mhe.MHE(model, N, cost) for name, cost in METHODS.items() for N in HORIZONS}
        table = tables[R] = mhe.compare(estimators, logs, jobs, progress=True).table
        # The paper's error is taken to be a sum over the states; compare's is their mean.
        table[["mse", "mse_se", "difference", "difference_se"]] *= len(model.states)

        for name in ("EKF", "UKF"):
            rows.append([f"{R:g}", name, plus_minus(table["mse"][name], table["mse_se"][name]), "", "", "", ""])
        for name, colour, marker in zip(METHODS, ("C0", "C1"), "ox", strict=True):
            ours = table.loc[[f"{name} {N}" for N in HORIZONS]]
            cells = (f"{mse:.4g} ({theirs:.2f})" for mse, theirs in zip(ours["mse"], paper[name], strict=True))
            rows.append([f"{R:g}", name, "", *cells])
            axes.errorbar(HORIZONS, ours["mse"], ours["mse_se"], color=colour, marker=marker, mfc="none", label=name)
            axes.plot(HORIZONS, paper[name], ":", color=colour, marker=marker, mfc="none", label=f"{name}, paper")
        axes.axhline(table["mse"]["EKF"], color="0.3", ls="--", lw=1, label="EKF")
        axes.set(title=f"R = {R:g}", xlabel="horizon N", xticks=HORIZONS, ylim=(0, None))
    panels[0].set_ylabel("MSE, summed over the states")
    legend(figure)

    largest = max((table["difference"].abs() / table["mse"]).max() for table in tables.values())
    failed = sum(table["failed_steps"].sum() for table in tables.values())
    text = markdown(["R", "Method", "Filter", *(f"N = {N} (paper)" for N in HORIZONS)], rows)
    text += f"\n\nThe largest paired difference from the EKF is {largest:.2%} of the MSE. Steps not ok: {failed}."
    return Report({"horizon": text}, figure, tables)
