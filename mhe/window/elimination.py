"""One stage of the linearised window, eliminated by an orthogonal transformation.

Write a stage's state as ``mean + S ξ``. All its unknowns ``(ν, ω, ξ)`` then have unit cost, and the reading and
the next state are linear in them. Triangularising that map is the square-root Kalman filter's step; undoing
the same reflections is the smoother's. Neither inverts a covariance, so any of them may be singular.
"""

import casadi as ca

from mhe.algebra.roots import factorize, triangular
from mhe.arrays import Expression
from mhe.runtime.kernel import Kernel
from mhe.window.problem import Problem


def smoothed_covariances(problem: Problem, stages: int) -> Kernel:
    """``(root of the arrival cost, data, iterate)`` to each stage's covariance given the whole window."""
    system, n = problem.system, problem.system.n
    S = ca.SX.sym("S", ca.Sparsity.lower(n))
    data, iterate = problem.data.symbol("data"), problem.iterate.symbol("iterate")
    stage = problem.stage(data, iterate)
    _, H, Sv = system.linear_output(stage.x, problem.weighted(stage), stage.v)
    _, A, G = system.linear_step(stage.x, stage.interval, stage.w)
    factors = factorize(ca.horzcat(ca.diagcat(Sv, G @ stage.interval.root), ca.vertcat(H, A) @ S))
    # ξ in terms of what the reading fixes, the next stage's ξ, and what no data will ever tell.
    width = factors.reflectors.shape[0]
    blend = ca.densify(factors.restore(ca.SX.eye(width)[:, system.ny :])[width - n :, :])
    forward = ca.Function("forward", [S, data, iterate], [_lower(factors.lower[-n:, -n:]), S, blend])

    later, weights = ca.SX.sym("later", ca.Sparsity.lower(n)), ca.SX.sym("blend", *blend.shape)
    root = triangular(weights[:, :n] @ later, weights[:, n:])
    backward = ca.Function(
        "backward", [later, S, weights], [_lower(root), ca.vec(ca.densify((S @ root) @ (S @ root).T))]
    )

    first = ca.MX.sym("root", S.nnz())
    tables = [ca.MX.sym("table", layout.size, stages) for layout in (problem.data, problem.iterate)]
    _, roots, blends = forward.mapaccum(stages)(ca.sparsity_cast(first, S.sparsity()), *tables)
    _, P = backward.mapaccum(stages)(ca.DM.eye(n), _backwards(roots, stages), _backwards(blends, stages))
    return Kernel("smoothed", [first, *tables], [_backwards(P, stages)])


def _lower(S: Expression) -> Expression:
    return ca.project(S, ca.Sparsity.lower(S.shape[0]))


def _backwards(blocks: Expression, stages: int) -> Expression:
    return ca.horzcat(*ca.horzsplit(blocks, blocks.shape[1] // stages)[::-1])
