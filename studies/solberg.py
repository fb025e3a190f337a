"""The example and the product formula of Solberg (1988). The paper prints no figures."""

import warnings

import numpy as np

import mhe
from models import cascade
from studies.report import Report, grid, legend, markdown

PRODUCT_COVARIANCE = [[1, 0.5], [0.5, 2]]


def study(runs: int = 100, samples: int = 200, jobs: int = -1) -> Report:
    """Two states and two poles, by joint and one-at-a-time updates; and the moments of a product."""
    true = dict(cascade.plant.parameters)
    plant = cascade.plant.with_unknowns(**dict.fromkeys(true, mhe.Unknown(0)))
    logs = [mhe.simulate(plant, samples, seed=seed) for seed in range(runs)]
    estimators = {
        "EKF": mhe.EKF(cascade.model),
        "EKF, one at a time": mhe.EKF(cascade.model, sequential=True),
        "EKF, second order": mhe.EKF(cascade.model, order=2),
        "MHE": mhe.MHE(cascade.model, 10, solver="riccati"),
    }
    errors = {name: np.array(each) for name, each in mhe.compare(estimators, logs, jobs, progress=True).errors.items()}
    rows = [
        [name, *np.sqrt((it[..., :2] ** 2).mean(axis=(0, 1))), *np.sqrt((it[:, -1, 2:] ** 2).mean(axis=0))]
        for name, it in errors.items()
    ]
    gap = np.abs(errors["EKF"] - errors["EKF, one at a time"]).max()
    example = markdown(["RMS error", "x1", "x2", "theta1 at the end", "theta2 at the end"], rows)
    example += f"\n\nJoint and one-at-a-time updates differ by at most {gap:.0e}."

    products = []
    for mean in ([5.0, 3.0], [0.2, 0.1]):
        drawn = np.random.default_rng(0).multivariate_normal(mean, PRODUCT_COVARIANCE, 10**6).prod(axis=1)
        with warnings.catch_warnings(record=True, action="always") as caught:
            both = [mhe.propagate(lambda x: x[0] * x[1], mean, PRODUCT_COVARIANCE, order=order) for order in (1, 2)]
        moments = [*((y.item(), P.item()) for y, P in both), (drawn.mean(), drawn.var())]
        products.append([tuple(mean), *(f"{y:.2f}, {P:.2f}" for y, P in moments), "yes" if caught else "no"])
    product = markdown(["Mean of a, b", "Linearised", "Second order", "A million draws", "Warning"], products)

    figure, panels = grid(1, 2, (10, 3.4))
    result = estimators["EKF, one at a time"].run(logs[0])
    for axes, (name, value), band in zip(panels, true.items(), 2 * result.std[:, 2:].T, strict=True):
        axes.fill_between(result.t, result[name] - band, result[name] + band, alpha=0.2, lw=0, label="±2σ")
        axes.plot(result.t, result[name], label="estimate")
        axes.axhline(value, color="k", ls="--", lw=1, label="truth")
        axes.set(xlabel="sample", ylabel=name)
    legend(figure)
    return Report({"solberg": example, "solberg product": product}, figure, errors)
