"""Theorem 4 of Zhu (2012), equations (56)–(70), written from the paper with none of the library's code.

Every signal is a matrix that multiplies ξ = [1; unknowns]. A box is one bound for each side.
"""

import cvxpy as cp
import numpy as np
from scipy.linalg import null_space

import setvalued as sv
from tests.oracles import square_root


def optimal_objective(model, prior, measurement, weights):
    """Return the least ``Σ weights[j] · P[j, j]`` for one motion from `prior` and the measurement."""
    stages = [model.at(0), *(sensor.at(1) for sensor in model.sensors)]
    sizes = [s.noise_gain.shape[1] + (s.uncertainty.left.shape[1] if s.uncertainty else 0) for s in stages]
    unused = iter(np.eye(1 + model.size + sum(sizes)))
    one = next(unused)[None]
    Xi, Pi, constraints = [one.T @ one], [], []

    def unknowns(count):
        return np.array([next(unused) for _ in range(count)])

    def point_of(region):
        u, boxed = unknowns(region.dimension), isinstance(region, sv.Box)
        for ball in u[:, None] if boxed else [u]:
            Xi.append(cp.Variable(nonneg=True) * (ball.T @ ball - one.T @ one))
        return (
            region.center[:, None] * one
            + (np.diag(region.radius) if boxed else square_root(region.shape_matrix)) @ u
        )

    def output(stage, x):
        noise, lfr = point_of(stage.noises[0]), stage.uncertainty
        nominal = stage.matrix @ x + stage.noise_gain @ noise
        if lfr is None:
            return nominal
        all_p = unknowns(lfr.left.shape[1])
        all_q = (
            lfr.right @ x
            + lfr.feedthrough @ all_p
            + (0 if lfr.right_noise is None else lfr.right_noise @ noise)
        )
        i = j = 0
        for block in lfr.blocks:
            p, q, i, j = all_p[i : i + block.rows], all_q[j : j + block.cols], i + block.rows, j + block.cols
            if isinstance(block, sv.FullBlock) or block.size == 1:
                Pi.append(cp.Variable(nonneg=True) * (q.T @ q - p.T @ p))
            else:
                S, G = cp.Variable((block.size,) * 2, PSD=True), cp.Variable((block.size,) * 2)
                constraints.append(G + G.T == 0)
                Pi.append(q.T @ S @ q + q.T @ G @ p + p.T @ G.T @ q - p.T @ S @ p)
        return nominal + lfr.left @ all_p

    moved = output(stages[0], point_of(prior))
    Psi = np.vstack([output(stage, moved) for stage in stages[1:]]) - measurement[:, None] * one
    complement = null_space(Psi[~np.isnan(measurement)])
    P, center = cp.Variable((model.size,) * 2, symmetric=True), cp.Variable((model.size, 1))
    Phi = (moved - center @ one) @ complement
    lmi = cp.bmat([[-P, Phi], [Phi.T, complement.T @ (sum(Pi) - sum(Xi)) @ complement]]) << 0
    problem = cp.Problem(cp.Minimize(weights @ cp.diag(P)), [lmi, *constraints])
    problem.solve(solver=cp.CLARABEL)
    return problem.value
