"""Taking a reading in one channel at a time."""

from dataclasses import dataclass

import casadi as ca

from mhe.algebra.kalman import Innovation, Linearized, Rule, log_density
from mhe.algebra.system import Belief, Interval, Reading, System
from mhe.arrays import Expression
from mhe.linalg.householder import triangular
from mhe.linalg.roots import solve_lower, spread


def decorrelate(r: Expression, H: Expression, Sv: Expression) -> tuple[Expression, Expression, Expression]:
    """Rewrite ``r = H δx + Sv ν`` with independent unit noises. Also gives what each row was divided by."""
    L = Sv if Sv.is_square() and Sv.is_tril() else triangular(Sv)
    return solve_lower(L, r), solve_lower(L, H), ca.fabs(ca.diag(L))


def absorb(belief: Belief, residual: Expression, h: Expression) -> tuple[Belief, Expression]:
    """Potter's update for ``residual = h δx + ν``, and the residual's standard deviation. The root comes out full."""
    a = h @ belief.root
    variance, covariance = 1 + ca.sumsqr(a), belief.root @ a.T
    std = ca.sqrt(variance)
    mean = belief.mean + covariance * (residual / variance)
    return Belief(mean, belief.root - covariance / (variance + std) @ a), std


@dataclass(frozen=True)
class Sequential(Rule):
    """Solberg's update: each channel is linearised at the estimate that the channels before it gave."""

    rule: Linearized

    @property
    def takes_matrices(self) -> bool:  # type: ignore[override]
        return self.rule.takes_matrices

    def correct(self, system: System, belief: Belief, reading: Reading) -> tuple[Belief, Innovation]:
        value, H, Sv = self.rule.output(system, belief, reading)
        std, whitened, stds = spread(ca.horzcat(Sv, H @ belief.root)), [], []
        for i in range(system.ny):
            r, H, unit = decorrelate(*self.rule.output(system, belief, reading))
            belief, size = absorb(belief, r[i], H[i, :])
            whitened.append(r[i] / size)
            stds.append(size * unit[i])
        nis = ca.sumsqr(ca.vertcat(*whitened))
        return belief, Innovation(value, std, nis, log_density(nis, ca.vertcat(*stds), reading.seen))

    def predict(self, system: System, belief: Belief, interval: Interval) -> Belief:
        return self.rule.predict(system, belief, interval)
