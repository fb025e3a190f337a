"""Fitting a model's noise covariances."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from mhe.arrays import Array, Expression, Flags
from mhe.errors import ModelError
from mhe.linalg.roots import cholesky
from mhe.model import families, values
from mhe.model.model import Model
from mhe.model.values import Names
from mhe.runtime.quiet import heeding_signals
from mhe.tuning.fit import Fit, as_logs, fit
from mhe.tuning.scoring import Limits
from mhe.tuning.search import Search
from mhe.tuning.stage import Family

Choice = Literal["diagonal", "full", "scale", "fixed"] | Sequence[str | Sequence[str]]

# The powers of ten on Q and on R from which the start is picked.
_DECADES = range(-6, 7, 2)
# A variance stays within this factor of its start. The lower end stands for zero, where the root has no slope.
_REACH = 1e12


@heeding_signals()
def fit_noise(
    model: Model,
    y: Any,
    u: Any = None,
    t: ArrayLike | None = None,
    *,
    Q: Choice = "diagonal",
    R: Choice = "diagonal",
    jit: bool = False,
    progress: bool = False,
    against: Literal["readings", "truth"] = "readings",
) -> Fit:
    """Fit the noise covariances by maximum likelihood, computed by an EKF that keeps the model's bounds.

    ``y``, ``u`` and ``t`` are as in ``Estimator.run``. ``y`` may also be a list of experiments, each of which starts
    from the prior. Outliers are detected and left out. The model's covariances are the initial guess, and may be wrong
    by orders of magnitude. Variances that the data do not determine keep their values.

    Args:
        Q: Which entries of ``Q`` or ``Qc`` to fit. ``"diagonal"`` fits each variance, and keeps the correlation
            coefficients. ``"full"`` fits the correlations too, ``"scale"`` one factor on the whole matrix, and
            ``"fixed"`` nothing. A list names the variances to fit, and the names in an inner list share one factor, as
            in ``["a", ["b", "c"]]``. A variance of zero stays zero, unless it is named or all are zero. If the model's
            ``Q`` is a function, factors on it are fitted.
        R: The same for ``R``.
        jit: Compile the likelihood to machine code.
        progress: Show a progress bar on standard error.
        against: Whose likelihood to maximise. ``"readings"`` uses the innovations. ``"truth"`` also uses the known
            values in the log's ``x``, so that the errors of the estimates agree with their standard deviations.
    """
    logs = as_logs(model, y, u, t)
    values.one_of("against", against, ("readings", "truth"))
    what, given = ("Qc", model.Qc) if model.equations.white else ("Q", model.Q)
    own = model.noises or model.states[: len(model.states) - len(model.unknowns)]
    names = own if given is None else own + model.unknowns
    prior = dict(zip(model.states, model.P0.diagonal(), strict=True))
    guess = [1e-4 * (prior.get(name) or 1) for name in names]
    process = _shape(what, names, given, Q, guess, len(own))
    sensor = _shape("R", model.v_names, model.R, R, model.R.diagonal().tolist(), len(model.v_names))
    split = len(process.labels)
    if not split + len(sensor.labels):
        raise ModelError("Q and R are both fixed, so there is nothing to fit.")

    variances, start, zero = (
        np.append(*pair) for pair in zip(*((it.variances, it.start, it.zero) for it in (process, sensor)), strict=True)
    )
    lower, upper = np.where(variances, [start / _REACH, start * _REACH], [[-np.inf], [np.inf]])

    def parts(theta: Expression) -> list[Expression]:
        return ca.vertsplit(ca.SX(theta), [0, split, split + len(sensor.labels)])

    def model_at(theta: Array) -> Model:
        Q, R = (ca.evalf(shape.matrix(part)) for shape, part in zip((process, sensor), parts(theta), strict=True))
        return (
            families.scaled_noise(model, 0, lambda _: Q).replace(R=R)
            if given is None
            else model.replace(**{what: Q}, R=R)
        )

    on_Q = np.arange(len(start)) < split
    pairs = sorted(itertools.product(_DECADES, repeat=2), key=np.linalg.norm)
    powers = dict.fromkeys(tuple(variances * np.where(on_Q, q, r)) for q, r in pairs)
    varied = families.scaled_noise(model, len(start), lambda theta: process.matrix(parts(theta)[0]))
    search = Search(
        Family(varied, lambda theta: sensor.matrix(parts(theta)[1])),
        process.labels + sensor.labels,
        np.where(zero, lower, start),
        [start * 10.0 ** np.array(power) for power in powers],
        Limits(lower, upper, variances, np.zeros(len(start))),
        variances & ~on_Q,
        lambda theta: process.report(parts(theta)[0]) | sensor.report(parts(theta)[1]),
        model_at,
    )
    return fit(model, logs, search, against == "truth", jit, progress)


class _Shape(ABC):
    """A covariance as a function of its part of θ. ``variances`` marks the entries of θ that must stay positive.

    Those that the model has at ``zero`` get another ``start``.
    """

    labels: Names
    start: Array
    variances: Flags
    zero: Flags

    def __init__(self, what: str, names: Names) -> None:
        self._what, self._names = what, names

    @abstractmethod
    def matrix(self, theta: Expression) -> Expression: ...

    def report(self, theta: Expression) -> dict[str, Expression]:
        """The entries that θ moves, by name."""
        M = self.matrix(theta)
        pairs = itertools.combinations_with_replacement(range(len(self._names)), 2)
        return {self._label(i, j): M[i, j] for i, j in pairs if theta.numel() and ca.depends_on(M[i, j], theta)}

    def _label(self, *indices: int) -> str:
        return f"{self._what}[{','.join(dict.fromkeys(self._names[i] for i in indices))}]"


class _Scaled(_Shape):
    """``base`` with each group's variances multiplied by an entry of θ, and the correlations kept."""

    def __init__(self, what: str, names: Names, base: Array, groups: list[list[int]], zero: Flags) -> None:
        super().__init__(what, names)
        self._base, self._groups = ca.sparsify(ca.DM(base)), groups
        self.labels = tuple(self._label(*group[:1]) + " and its group" * (len(group) > 1) for group in groups)
        self.start, self.variances = np.ones(len(groups)), np.ones(len(groups), bool)
        self.zero = np.array([zero[group].all() for group in groups], bool)

    def matrix(self, theta: Expression) -> Expression:
        factors = ca.SX.ones(len(self._names))
        for k, group in enumerate(self._groups):
            factors[group] = ca.sqrt(theta[k])
        return ca.diag(factors) @ self._base @ ca.diag(factors)


class _Full(_Shape):
    """``L D L'`` on the chosen block, with ``L`` unit lower triangular. θ holds ``D``, then the rest of ``L``."""

    def __init__(self, what: str, names: Names, base: Array, chosen: list[int], zero: Flags) -> None:
        super().__init__(what, names)
        self._chosen, self._pairs = chosen, list(itertools.combinations(range(len(chosen)), 2))
        block = base[np.ix_(chosen, chosen)]
        # A singular start would leave part of L without effect.
        root = ca.evalf(cholesky(ca.SX(block + 1e-6 * np.diag(block.diagonal())))).full()
        self.labels = (*map(self._label, chosen), *(self._label(chosen[i], chosen[j]) for i, j in self._pairs))
        self.start = np.append(root.diagonal() ** 2, [root[j, i] / root[i, i] for i, j in self._pairs])
        self.variances = np.arange(len(self.start)) < len(chosen)
        self.zero = np.append(zero[chosen], np.zeros(len(self._pairs), bool))

    def matrix(self, theta: Expression) -> Expression:
        n, M = len(self._chosen), ca.SX(len(self._names), len(self._names))
        L = ca.SX.eye(n)
        for k, (i, j) in enumerate(self._pairs):
            L[j, i] = theta[n + k]
        M[self._chosen, self._chosen] = L @ ca.diag(theta[:n]) @ L.T
        return M


def _shape(what: str, names: Names, given: Array | None, choice: Choice, guess: list[float], own: int) -> _Shape:
    """``guess`` holds the variances from which zeros start. The first ``own`` names are not of unknowns."""
    base = np.eye(len(names)) if given is None else given.copy()
    live = [i for i in range(len(names)) if base[i, i] or (i < own and not base[:own].any())]
    groups = _groups(what[0], names, choice, live)
    zero = base.diagonal() == 0
    for i in itertools.chain(*groups):
        base[i, i] = base[i, i] or guess[i]
    if choice != "full":
        return _Scaled(what if given is not None else f"factor on {what}", names, base, groups, zero)
    if given is None:
        raise ModelError(f"{what} is a function, so only factors on it can be fitted. Choose 'diagonal' or 'scale'.")
    return _Full(what, names, base, live, zero)


def _groups(what: str, names: Names, choice: Any, live: list[int]) -> list[list[int]]:
    words: Mapping[str, list[list[int]]] = {
        "diagonal": [[i] for i in live],
        "full": [live],
        "scale": [live],
        "fixed": [],
    }
    if not isinstance(choice, list | tuple):
        if isinstance(choice, str) and choice in names and choice not in words:
            raise ModelError(f"{what} takes names in a list, as in {what}=[{choice!r}].")
        values.one_of(what, choice, words)
        return words[choice]
    groups = [values.names(what, [entry] if isinstance(entry, str) else entry) for entry in choice]
    for name in values.names(what, list(itertools.chain(*groups))):
        values.one_of(f"The entry of {what} to fit", name, names)
    return [[names.index(name) for name in group] for group in groups if group]
