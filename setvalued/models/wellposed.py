"""Show that an LFR is well-posed: that ``I − D Δ`` is invertible for every admissible Δ.

Scalings (S, T, G) give ``q'Tq + 2 q'Gp − p'Sp ≥ 0`` whenever ``p = Δq``. If also
``N = S − D'TD − D'G − G'D ≻ 0``, then ``p = ΔDp`` forces ``p = 0``, which is the claim.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from setvalued.arrays import Array
from setvalued.errors import ModelError
from setvalued.models.blocks import Block, is_repeated, spans

#: N must exceed this share of S. Nearer to singular, rounding could decide the answer.
MARGIN = 1e-9


class WellPosedness(NamedTuple):
    """Scalings that prove well-posedness, and a `gain` with ``‖p‖ ≤ gain · ‖q − Dp‖``."""

    S: Array
    G: Array
    gain: float


def prove_well_posed(feedthrough: Array, blocks: Sequence[Block]) -> WellPosedness:
    """Return the proof, or raise `ModelError` with the reason why there is none."""
    D = feedthrough
    proof = _check(D, np.eye(D.shape[1]), np.eye(D.shape[0]), np.zeros(D.shape))
    if proof is None and (scalings := _search(D, blocks)) is not None:
        proof = _check(D, *scalings)
    if proof is None:
        raise ModelError(
            f"The LFR cannot be shown well-posed: feedthrough has norm {np.linalg.norm(D, 2):.4g}, and no "
            "scaling of these blocks proves that I − feedthrough·Δ is invertible for every ‖Δ‖ ≤ 1. "
            "The model error may be unbounded. Shrink feedthrough, or give Δ more structure with blocks."
        )
    return proof


def _check(D: Array, S: Array, T: Array, G: Array) -> WellPosedness | None:
    lowest = np.linalg.eigvalsh(S - D.T @ T @ D - D.T @ G - G.T @ D)[0]
    if not min(lowest, np.linalg.eigvalsh(S)[0]) > MARGIN * np.linalg.norm(S, 2):
        return None
    # With q = r + Dp the bound reads p'Np ≤ r'Tr + 2 r'(TD + G)p: a quadratic inequality in ‖p‖.
    cross = np.linalg.norm(T @ D + G, 2)
    gain = (cross + np.sqrt(cross**2 + lowest * np.linalg.norm(T, 2))) / lowest
    return WellPosedness(S, G, 1.001 * float(gain))


def _search(D: Array, blocks: Sequence[Block]) -> tuple[Array, Array, Array] | None:
    """Find the scalings with the widest margin, by a small semidefinite program."""
    import cvxpy as cp

    qs, ps = D.shape
    S: Any = np.zeros((ps, ps))
    T: Any = np.zeros((qs, qs))
    G: Any = cp.Constant(np.zeros((qs, ps)))
    for block, p, q in spans(blocks):
        to_p, to_q = np.eye(ps)[:, p], np.eye(qs)[:, q]
        if is_repeated(block):
            scaling = cp.Variable((block.rows, block.rows), symmetric=True)
            twist = cp.Variable((block.rows, block.rows))
            S, T = S + to_p @ scaling @ to_p.T, T + to_q @ scaling @ to_q.T
            G = G + to_q @ (twist - twist.T) @ to_p.T
        else:
            scaling = cp.Variable()
            S, T = S + scaling * (to_p @ to_p.T), T + scaling * (to_q @ to_q.T)
    margin = cp.Variable()
    N = S - D.T @ T @ D - D.T @ G - G.T @ D
    identity = np.eye(ps)
    constraints = [N >> margin * identity, S >> margin * identity, S << identity]
    try:
        cp.Problem(cp.Maximize(margin), constraints).solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return None
    return None if margin.value is None else (S.value, T.value, G.value)
