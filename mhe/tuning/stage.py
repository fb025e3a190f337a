"""The filter behind the fits, over one reading and the interval after it.

It is the EKF, kept within the model's limits. Where a row is ``guided``, it is linearised ``at`` a given state.
The gate and the projection of ``mhe.filtering`` decide on numbers, so they cannot serve here: a whole pass is one
expression, which must be differentiated.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import casadi as ca

from mhe.algebra.censoring import censored
from mhe.algebra.kalman import Linearized
from mhe.algebra.manifold import Manifold, manifold_of
from mhe.algebra.sequential import absorb, decorrelate
from mhe.algebra.system import Belief, Interval, Reading, System
from mhe.arrays import Array, Expression
from mhe.filtering.kernels import prior_of
from mhe.linalg.matrices import product
from mhe.linalg.roots import cholesky, safe_inverse, safe_sqrt, spread
from mhe.model.equations import wrap
from mhe.model.model import Model
from mhe.runtime.compiler import Compiler
from mhe.runtime.layout import Layout

#: A channel that has been beyond its limit so many times in a row has really moved, and is taken again.
PATIENCE = 20
# The linearisations that find the state on a curved equality; and the most limits that hold an estimate at once.
_ROUNDS, _ACTIVE = 4, 3

Fields = dict[str, Expression]


class Family(NamedTuple):
    """Models that differ in a vector θ: the last inputs of ``model`` stand for it, and ``R`` is a function of it.

    ``delays`` has the place in θ of each input's dead time that is fitted.
    """

    model: Model
    R: Callable[[Expression], Expression]
    delays: Mapping[str, int] = {}

    def dead_times(self, theta: Array) -> dict[str, float]:
        return {
            name: max(theta[self.delays[name]], 0) if name in self.delays else it
            for name, it in self.model.delays.items()
        }


class Stage:
    """``carried`` is the layout of what one row hands to the next, and ``prior`` its first value, with θ at zero.

    In a ``row``, ``place`` counts the log's rows from 1, and is 0 between them. All before ``u`` is of the reading.
    """

    def __init__(self, family: Family, size: int, own_R: int, compiler: Compiler) -> None:
        system = self.system = System(family.model, compiler)
        n, ny, nu, inputs = system.n, system.ny, system.nu, len(family.model.inputs)
        reading = {"place": 1, "y": ny, "seen": ny, "limit": ny, "sides": len(system.saturating), "R": own_R}
        self.row = Layout(**reading, at=n, guided=1, u=nu, held=nu, dt=1, level=1)
        self.carried = Layout(theta=size, mean=n, root=ca.Sparsity.lower(n), streak=ny)
        mean, root, *_ = prior_of(family.model, ca.DM)
        first = self.carried.pack(theta=ca.DM.zeros(size), mean=mean, root=root, streak=ca.DM.zeros(ny))
        self.prior, self._theta = first.full().ravel(), slice(inputs - size, inputs)
        self.R = ca.Function("R", [theta := ca.SX.sym("theta", size)], [family.R(theta)])
        self._manifold, self._limits = manifold_of(system), _limits(system)

    def step(self, carried: Expression, row: Expression, gated: bool) -> tuple[Expression, Fields]:
        """What to carry on, and what the row gave. If ``gated``, a reading beyond its ``limit`` is not taken.

        By channel, ``e`` is the innovation given all before it over its standard deviation, which is ``exp(log_std)``.
        ``r`` and ``r_std`` are those given earlier rows alone. ``mean`` and ``std`` are of the state after the reading.
        """
        (theta, mean, root, streak), given = self.carried.unpack(carried).values(), self.row.unpack(row)
        u, held = (
            ca.vertcat(it[: self._theta.start, 0], theta, it[self._theta.stop :, 0])
            for it in (given["u"], given["held"])
        )
        system, manifold, R = self.system.at(given["level"]), self._manifold, _completed(self.R(theta), given["R"])
        belief = Belief(mean, root) if manifold and manifold.last else _on(manifold, Belief(mean, root), u, known=0)

        def linearised(seen: Expression) -> tuple[Expression, ...]:
            noise = R * (seen @ seen.T) + ca.diag(1 - seen) if system.additive_output else R
            reading = Reading(given["y"], seen, u, cholesky(noise))
            return Linearized().output(system, belief, reading, self._point(belief, given))

        r, H, Sv = output = linearised(seen := given["seen"])
        r_std = spread(ca.horzcat(Sv, product(H, belief.root)))
        if gated:
            beyond = seen * (ca.fabs(r) > given["limit"] * r_std)
            streak = ca.if_else(seen, beyond * (streak + 1), streak)
            seen = seen - beyond * ca.logic_or(streak <= PATIENCE, given["limit"] == 0)
            output = linearised(seen)
        belief, e, log_std = self._corrected(belief, given["sides"], *output)
        belief = self._within(_on(manifold, belief, u, known=1), u)
        at, dt = self._point(belief, given), given["dt"]
        ahead = Linearized().predict(system, belief, Interval(held, dt, system.noise_root(at, held, dt)), at)
        found = {"e": e, "log_std": log_std, "r": r, "r_std": r_std, "taken": seen}
        onward = self.carried.pack(theta=theta, mean=ahead.mean, root=ahead.root, streak=streak)
        return onward, found | {"mean": belief.mean, "std": spread(belief.root)}

    def _point(self, belief: Belief, given: Fields) -> Expression:
        """Where to linearise. Past a bound, a table has no slope that could bring the estimate back."""
        model = self.system.model
        near = belief.mean + wrap(given["at"] - belief.mean, [name in model.angles for name in model.states])
        point = near if model.angles else given["at"]
        return ca.if_else(given["guided"], point, self._clipped(belief.mean))

    def _clipped(self, x: Expression) -> Expression:
        """On a bound itself, ``fmax`` would halve the derivative."""
        lower, upper, finite = self.system.box
        x = ca.if_else(x < lower, ca.DM(ca.fmax(lower, -1e300)), x) if finite[0] else x
        return ca.if_else(x > upper, ca.DM(ca.fmin(upper, 1e300)), x) if finite[1] else x

    def _corrected(
        self, belief: Belief, sides: Expression, r: Expression, H: Expression, Sv: Expression
    ) -> tuple[Belief, Expression, Expression]:
        mean, S, *_ = belief
        if channels := self.system.saturating:
            rows = ca.horzcat(Sv, product(H, S)), ca.horzcat(ca.DM(S.shape[0], Sv.shape[1]), S)
            change, e, log_std, _, _ = censored(r, *rows, channels, sides)
            return Belief(mean + change.mean, change.root), e, log_std
        # One channel at a time, but all linearised at the prediction: the joint update, at a fraction of its cost.
        (r, H, unit), e, log_std = decorrelate(r, H, Sv), [], []
        for i in range(self.system.ny):
            residual = r[i] - H[i, :] @ (belief.mean - mean)
            belief, std = absorb(belief, residual, H[i, :])
            e.append(residual / std)
            log_std.append(ca.log(std * unit[i]))
        return belief, ca.vertcat(*e), ca.vertcat(*log_std)

    def _within(self, belief: Belief, u: Expression) -> Belief:
        """The most likely state within the limits: the worst excess is taken as an exact reading, and then the next."""
        x, S = belief.mean, belief.root
        for _ in range(min(self._limits.numel_out(0), self.system.n, _ACTIVE)):
            g, G = self._limits(x, u)
            size, first = spread(GS := product(G, S)), spread(product(G, belief.root))
            excess = ca.if_else(g > 0, g * safe_inverse(size, 1e-7 * first), 0)
            worst = (excess >= ca.mmax(excess)) * (excess > 0)
            length = safe_inverse(safe_sqrt(ca.sumsqr(direction := worst.T @ GS)))
            along = S @ direction.T * length
            x, S = x - along * (ca.dot(worst, g) * length), S - along @ direction * length
        return belief._replace(mean=self._clipped(x))


def _limits(system: System) -> ca.Function:
    """``(x, u)`` to all that must stay at or below zero, and its Jacobian."""
    x, u = system.equations.constraints.sx_in()
    g = ca.densify(ca.vertcat(system.equations.constraints(x, u), *system.box.excess(x)))
    return ca.Function("limits", [x, u], [g, ca.jacobian(g, x)])


def _on(manifold: Manifold | None, belief: Belief, u: Expression, known: int) -> Belief:
    """The belief given the equalities, as the EKF finds it."""
    if manifold is None:
        return belief
    after = belief
    for _ in range(_ROUNDS if manifold.curved else 1 - known):
        after = manifold.conditioned(belief, u, after.mean, known)[0]
    return after


def _completed(usual: Expression, own: Expression) -> Expression:
    """A reading's ``R``, from its ``own`` variances or matrix. Zeros get the usual variance or correlation."""
    if not own.numel():
        return usual
    whole = own.numel() > usual.shape[0]
    own = ca.reshape(own, usual.shape) if whole else own
    variances, before = ca.diag(own) if whole else own, ca.densify(ca.diag(usual))
    scale = ca.diag(ca.sqrt(ca.if_else(variances > 0, variances, before) / before))
    return ca.if_else(own != 0, own, scale @ usual @ scale) if whole else scale @ usual @ scale
