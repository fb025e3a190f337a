"""The arrival costs where a bound matters: the batch reactor from its misleading prior."""

import mhe
from models import batch_reactor
from studies.report import Report, grid, legend, markdown

COSTS = ("ekf", "ukf", "ukf-matched", "smoothed", "fixed")
SHOWN = (1, 2, 3, 5, 10, 20)


def study(runs: int = 20, longest: int = 20, jobs: int = -1) -> Report:
    """All five arrival costs over horizons from 1, beside the EKF, the UKF and full information."""
    model, logs, horizons = batch_reactor.model, batch_reactor.logs(runs), range(1, longest + 1)
    others = {
        "full information": mhe.MHE(model, batch_reactor.SAMPLES - 1),
        "EKF": mhe.EKF(model),
        "UKF": mhe.UKF(model),
    }
    windows = {f"{cost} {N}": mhe.MHE(model, N, cost) for cost in COSTS for N in horizons}
    # Behind a function, the window that never slides is drawn as a level rather than as one more horizon.
    methods = {name: estimator.run for name, estimator in others.items()} | windows
    comparison = mhe.compare(methods, logs, jobs, skip=20, tolerance=0.02, progress=True)
    table, shown = comparison.table, [N for N in SHOWN if longest >= N]

    def row(label: str, names: list[str], cells: list[object]) -> list[object]:
        part = table.loc[names]
        converged = f"{part['converged'].sum()} of {runs * len(names)}"
        return [label, *cells, converged, part["violations"].sum(), part["failed_steps"].sum()]

    rows = [
        row(f"`{cost}`", [f"{cost} {N}" for N in horizons], [table["mse"][f"{cost} {N}"] for N in shown])
        for cost in COSTS
    ]
    counts = ["Converged runs", "Negative estimates", "Steps not ok"]
    text = markdown(["Arrival cost", *(f"N = {N}" for N in shown), *counts], rows)
    text += "\n\n" + markdown(["No window", "MSE", *counts], (row(n, [n], [table["mse"][n]]) for n in others))

    figure, (course, against) = grid(1, 2, (11, 4.2))
    course.plot(logs[0].t, logs[0].x[:, 1], "k", lw=2.5, alpha=0.3, label="truth")  # type: ignore[index]
    course.plot(logs[0].t, others["EKF"].run(logs[0])["cB"], color="0.3", ls=":", lw=1)
    for cost in COSTS:
        course.plot(logs[0].t, windows[f"{cost} {min(3, longest)}"].run(logs[0])["cB"], lw=1)
    course.set(xlabel="time", ylabel="cB", title=f"One run, N = {min(3, longest)}")
    comparison.plot_horizons(against)
    against.set_title(f"From sample 20 on, {runs} runs")
    legend(figure, 5)
    return Report({"nonnegativity": text}, figure, table)
