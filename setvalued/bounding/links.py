"""Write a model's stages, and sets, as links."""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.bounding.kernels import layout
from setvalued.bounding.slabs import Region, Slabs
from setvalued.models.blocks import is_repeated, spans
from setvalued.models.lfr import LFR
from setvalued.models.stage import Stage
from setvalued.sets import Box, Set


def set_link(kind: int, region: Region) -> Array:
    """Return the link that defines the state as a point of `region` (MOVE) or keeps it there (WITHIN)."""
    if isinstance(region, Slabs):
        return _slabs_link(region)
    size = region.dimension
    if isinstance(region, Box):
        packed = np.empty(layout.set_link_length(size, size))
        layout.write_box_link(packed, 0, kind, region.lower, region.upper)
    else:
        packed = np.empty(layout.set_link_length(size, 1))
        layout.write_ellipsoid_link(packed, 0, kind, region.center, region.shape_matrix)
    return packed


def _slabs_link(slabs: Slabs) -> Array:
    count, size = slabs.directions.shape
    packed = layout.new_link(layout.WITHIN, size, count, count, 0, count)
    link, middle = layout.open_link(packed, 0, size), slabs.lower / 2 + slabs.upper / 2
    radius = np.maximum(slabs.upper - middle, middle - slabs.lower) * (1 + 2 * EPSILON)
    link.matrix[:, 0], link.matrix[:, 1 : 1 + size] = middle, -slabs.directions
    link.matrix[:, 1 + size :], link.owners[:] = np.diag(radius), range(count)
    link.groups[:], link.starts[:] = layout.BALL, 1
    return packed


def stage_link(kind: int, stage: Stage) -> Array:
    """Return the link ``output = matrix x + noise_gain v + left p``, with its values still zero.

    The unknowns are the noises in unit balls, then p, then one idle unknown for each entry of a repeated
    scalar. The bounds are those of the noises, then those of Δ's blocks.
    """
    outputs, size = stage.matrix.shape
    center, factor, owners = _unit_noises(stage.noises)
    lfr, noises, balls = stage.uncertainty, len(owners), max(owners, default=-1) + 1
    on_state, on_noise, on_p = stage.matrix, stage.noise_gain, np.zeros((outputs, 0))
    if lfr is not None:
        right_noise = np.zeros((len(lfr.right), noises)) if lfr.right_noise is None else lfr.right_noise
        on_state, on_noise = np.vstack([on_state, lfr.right]), np.vstack([on_noise, right_noise])
        on_p = np.vstack([lfr.left, lfr.feedthrough])
    matrix = np.hstack([(on_noise @ center)[:, None], on_state, on_noise @ factor, on_p])
    errors = (noises + 1) * EPSILON * np.abs(on_noise) @ (np.abs(center) + np.abs(factor).sum(axis=1))

    scalings = _Scalings([], [], [], 0) if lfr is None else _scalings(lfr)
    unknowns = noises + len(scalings.owners)
    packed = layout.new_link(
        kind, size, outputs, unknowns, len(scalings.squares), balls + len(scalings.bounds)
    )
    link = layout.open_link(packed, 0, size)
    link.matrix[:outputs, : matrix.shape[1]], link.errors[:outputs] = matrix[:outputs], errors[:outputs]
    link.owners[:noises], link.groups[:balls], link.starts[:balls] = owners, layout.BALL, 1
    if lfr is not None and scalings.squares:
        # The signals are p and the idle unknowns, which are columns of the link, and then q.
        signals = np.zeros((len(scalings.owners) + len(lfr.right), link.matrix.shape[1]))
        signals[: len(scalings.owners), 1 + size + noises :] = np.eye(len(scalings.owners))
        signals[len(scalings.owners) :, : matrix.shape[1]] = matrix[outputs:]
        blur = np.concatenate([np.zeros(len(scalings.owners)), errors[outputs:]])
        bound, weight, first, sign, second = (
            np.array(column) for column in zip(*scalings.squares, strict=True)
        )
        link.matrix[outputs:] = signals[first] + sign[:, None] * signals[second]
        link.errors[outputs:] = blur[first] + np.abs(sign) * blur[second]
        link.owners[noises:], link.weights[:] = balls + np.concatenate([scalings.owners, bound]), weight
        link.groups[balls:], link.starts[balls:], link.free[balls:] = np.array(scalings.bounds).T
        layout.set_signals(packed, len(lfr.right), scalings.gain)
    return packed


def _unit_noises(noises: tuple[Set, ...]) -> tuple[Array, Array, list[int]]:
    """Write the noises as ``center + factor u``. Return these and the ball that holds each entry of u."""
    total = sum(noise.dimension for noise in noises)
    center, factor = np.zeros(total), np.zeros((total, total))
    owners: list[int] = []
    for noise in noises:
        link = layout.open_link(set_link(layout.MOVE, noise), 0, noise.dimension)
        span = slice(len(owners), len(owners) + noise.dimension)
        center[span], factor[span, span] = link.matrix[:, 0], link.matrix[:, 1 + noise.dimension :]
        balls = max(owners, default=-1) + 1
        owners += [balls + int(owner) for owner in link.owners]
    return center, factor, owners


class _Scalings(NamedTuple):
    owners: list[int]  # the bound of each entry of p, and of each idle unknown
    squares: list[tuple[int, float, int, int, int]]  # (bound, w, a, s, b) adds w·(signal a + s·signal b)²
    bounds: list[tuple[int, float, bool]]  # group, start, free
    gain: float


def _scalings(lfr: LFR) -> _Scalings:
    """Write ``p'Sp − q'Tq − 2 q'Gp ≤ 0`` as signed squares, with one multiplier per entry of S and G.

    A full block has ``S = T = λI`` and ``G = 0``. A repeated scalar has any ``S = T ⪰ 0`` and skew G. Its
    multipliers are the diagonal of S and then, for each pair a < b, S[a, b] and G[a, b]. Products become
    differences of squares. The term ``t'St`` in idle unknowns t changes nothing, since t may be zero, but
    with it A ≻ 0 implies S ≻ 0.
    """
    ps = lfr.feedthrough.shape[1]
    idle = sum(block.rows for block in lfr.blocks if is_repeated(block))
    proof = lfr.well_posedness
    owners, diagonal, pairs = [], [], []
    idle_owners: list[int] = []
    bounds: list[tuple[int, float, bool]] = []
    for number, (block, p, q) in enumerate(spans(lfr.blocks)):
        group, count = (number if proof is None else 0), (block.rows if is_repeated(block) else 1)
        S = np.eye(block.rows) if proof is None else proof.S[p, p]
        G = np.zeros((block.cols, block.rows)) if proof is None else proof.G[q, p]
        p0, t0, q0, first = p.start, ps + len(idle_owners), ps + idle + q.start, len(bounds)
        bounds += [(group, float(S[a, a]), False) for a in range(count)]
        owners += [first + a % count for a in range(block.rows)]
        diagonal += [(first + a % count, -1.0, q0 + a, 0, 0) for a in range(block.cols)]
        idle_owners += range(first, first + count) if count > 1 else []
        for a, b in combinations(range(count), 2):
            s, g = len(bounds), len(bounds) + 1
            bounds += [(group, float(S[a, b]), True), (group, float(G[a, b]), True)]
            products = [(s, 1, p0 + a, p0 + b), (s, 1, t0 + a, t0 + b), (s, -1, q0 + a, q0 + b)]
            products += [(g, -1, q0 + a, p0 + b), (g, 1, q0 + b, p0 + a)]
            pairs += [(j, w * sign / 2, x, sign, y) for j, w, x, y in products for sign in (1, -1)]
    return _Scalings(owners + idle_owners, diagonal + pairs, bounds, 1.0 if proof is None else proof.gain)
