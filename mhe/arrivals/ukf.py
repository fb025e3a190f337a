"""The arrival cost of uMHE."""

from dataclasses import dataclass

from mhe.algebra.unscented import RootKind, Unscented
from mhe.plugins import ArrivalCost, Belief, Departure, System
from mhe.window.arrival import on_matrices


@dataclass(frozen=True)
class UKFArrival(ArrivalCost):
    """The UKF arrival cost: sigma points over ``(x, w, v)``, clipped to the bounds and reweighted.

    This is Eqs. (15)-(20) of Qu and Hahn (2009). The points that give ``P(j|j-1)`` are remembered, and give ``P(j|j)``
    when sample ``j`` leaves. The prior on the next sample has ``P(j+1|j)``: the paper's ``P(k|k)`` would count a
    reading in the window twice.

    Negative weights can make a covariance indefinite. Their terms are then left out, which widens it, and the
    estimate's ``message`` says so.

    Args:
        kappa: The paper's κ. None means its rule ``n + κ = 3``, where ``n`` counts ``x``, ``w`` and ``v``.
        root: The square root whose columns the points follow, ``"symmetric"`` or ``"cholesky"``.
    """

    kappa: float | None = None
    root: RootKind = "symmetric"
    name = "ukf"

    def __post_init__(self) -> None:
        self._rule()

    def _rule(self) -> Unscented:
        return Unscented(beta=0, kappa=self.kappa, root=self.root, augmented=True, shorten=True)

    @on_matrices
    def start(self, system: System, prior: Belief) -> Belief:
        return self._rule().start(system, prior)

    @on_matrices
    def resume(self, system: System, prior: Belief) -> Belief:
        return self.start(system, prior) if type(self).start is UKFArrival.start else prior

    @on_matrices
    def advance(self, system: System, prior: Belief, leaving: Departure) -> Belief:
        rule = self._rule()
        posterior, _ = rule.correct(system, prior, leaving.reading)
        ahead = rule.predict(system, Belief(leaving.filtered, posterior.root), leaving.interval)
        centre = system.step(leaving.filtered, leaving.interval)
        return ahead._replace(mean=centre, repaired=posterior.repaired + ahead.repaired)
