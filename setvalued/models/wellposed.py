"""Show that an LFR is well-posed: that ``I − D Δ`` is invertible for every admissible Δ.

Scalings (S, T, G) give ``q'Tq + 2 q'Gp − p'Sp ≥ 0`` whenever ``p = Δq``. If also
``N = S − D'TD − D'G − G'D ≻ 0``, then ``p = ΔDp`` forces ``p = 0``, which is the claim.
A solver only proposes scalings. They are given their structure exactly, and checked with room for rounding.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.errors import ModelError
from setvalued.models.blocks import Block, is_repeated, spans
from setvalued.sets.rounding import largest_eigenvalue, norm_up

#: N must exceed this share of S. Nearer to singular, rounding could decide the answer.
MARGIN = 1e-9
#: Entries must stay below this, so that no product of them overflows.
LARGEST = 1e50


class WellPosedness(NamedTuple):
    """Scalings that prove well-posedness, and a `gain`: ‖p‖ and ‖q‖ are at most ``gain · ‖q − Dp‖``."""

    S: Array
    G: Array
    gain: float


def prove_well_posed(feedthrough: Array, blocks: Sequence[Block]) -> WellPosedness:
    """Return the proof, or raise `ModelError` with the reason why there is none."""
    D = feedthrough
    proof = None
    if np.abs(D).max() < LARGEST:
        proof = _check(D, np.eye(D.shape[1]), np.eye(D.shape[0]), np.zeros(D.shape))
        if proof is None and (scalings := _search(D, blocks)) is not None:
            proof = _check(D, *_structured(*scalings, blocks))
    if proof is None:
        raise ModelError(
            f"The LFR cannot be shown well-posed: feedthrough has norm {np.linalg.norm(D, 2):.4g}, and no "
            "scaling of these blocks proves that I − feedthrough·Δ is invertible for every ‖Δ‖ ≤ 1. "
            "The model error may be unbounded. Shrink feedthrough, or give Δ more structure with blocks."
        )
    return proof


def _check(D: Array, S: Array, T: Array, G: Array) -> WellPosedness | None:
    """Check scalings that have the right structure. Then S and T have the same eigenvalues."""
    cross = T @ D + G
    N = S - D.T @ cross - G.T @ D
    # Each entry is wrong by at most `unit` times the sum of its terms' sizes, and a norm by at most the sum
    # of the entries' errors. Underflow is far below that.
    unit, sizes = (len(D) + 4) * EPSILON, np.abs(D).sum(axis=1)
    terms = np.abs(T) @ sizes + 2 * np.abs(G).sum(axis=1)
    lowest = -largest_eigenvalue(-(N + N.T) / 2) - 2 * unit * float(np.abs(S).sum() + sizes @ terms)
    largest = largest_eigenvalue(S)
    if not min(lowest, -largest_eigenvalue(-S)) > MARGIN * max(largest, 1 / LARGEST):
        return None
    # With q = r + Dp the bound reads p'Np ≤ r'Tr + 2 r'(TD + G)p: a quadratic inequality in ‖p‖.
    slope = norm_up(cross) + unit * float(terms.sum())
    to_p = 1.001 * (slope + math.sqrt(slope**2 + lowest * largest)) / lowest
    # The factor 1.001 covers the rounding of these few positive terms, many times over.
    return WellPosedness(S, G, max(to_p, (1 + to_p * norm_up(D)) * (1 + 2 * EPSILON)))


def _structured(S: Array, G: Array, blocks: Sequence[Block]) -> tuple[Array, Array, Array]:
    """Return S, T and G near those proposed, with exactly the symmetries and the zeros that Δ asks for."""
    on_p, on_q, twist = np.zeros(S.shape), np.zeros((len(G), len(G))), np.zeros(G.shape)
    for block, p, q in spans(blocks):
        if is_repeated(block):
            on_p[p, p] = on_q[q, q] = (S[p, p] + S[p, p].T) / 2
            twist[q, p] = (G[q, p] - G[q, p].T) / 2
        else:
            scaling = S[p.start, p.start]
            on_p[p, p], on_q[q, q] = scaling * np.eye(block.rows), scaling * np.eye(block.cols)
    return on_p, on_q, twist


def _search(D: Array, blocks: Sequence[Block]) -> tuple[Array, Array] | None:
    """Propose the S and G with the widest margin, by a small semidefinite program."""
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
    if margin.value is None or not max(np.abs(S.value).max(), np.abs(G.value).max()) < LARGEST:
        return None
    return S.value, G.value
