"""Enclose the motion of a continuous model over one interval, for every admissible noise signal.

The noise adds ``∫ g(s) v(s) ds`` with ``g(s) = exp(As) G``. Replace g by its linear interpolant on a grid,
``Σ φ_i(s) g(s_i)`` with hat functions ``φ_i ≥ 0``. The noise set is convex, so ``∫ φ_i v ds`` lies in
``∫ φ_i ds`` times that set, whatever v does between the nodes. Each node thus gives one copy of the noise
set, with the weight of the trapezoid rule. A box holds the interpolation error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.errors import UnboundedError
from setvalued.models.stage import Stage
from setvalued.sets import Box, Ellipsoid, Set
from setvalued.sets.box import trusted_box
from setvalued.sets.ellipsoid import trusted_ellipsoid

#: The grid is refined until the interpolation error is this share of the noise's effect on each state.
REMAINDER_SHARE = 0.002
#: Each node costs the solver its own unknowns. Past this many, nodes are merged.
MAX_NODES = 5
#: A longer interval than this many cells can resolve is halved, and its noise enclosed in a box.
MAX_CELLS = 2048


class Motion(NamedTuple):
    """``x⁺ = stage(x) + input_gain u + drift``, up to ``rounding @ [|x|, |u|, 1]`` in each state."""

    stage: Stage
    input_gain: Array
    drift: Array
    rounding: Array


def discretize(stage: Stage, input_gain: Array, duration: float) -> Motion:
    """Return the motion over `duration` seconds of ``dx/dt = stage(x) + input_gain u``."""
    try:
        with np.errstate(over="raise", invalid="raise"):
            motion = _motion(stage, input_gain, duration)
        if np.isfinite(motion.rounding).all() and np.isfinite(motion.stage.noise_gain).all():
            return motion
    except (FloatingPointError, OverflowError):
        pass
    raise UnboundedError(f"The dynamics overflow over a gap of {duration:.6g} s. Check time_unit.")


def _motion(stage: Stage, input_gain: Array, duration: float) -> Motion:
    n = len(stage.matrix)
    noise = stage.noises[0] if stage.noises else None
    # The noise's center is one more input. Multiplying it in last keeps its cancellation in the allowance.
    center = noise.center if noise else np.zeros(0)
    driven = center != 0
    inputs = n + input_gain.shape[1]
    joint = np.zeros((inputs + driven.sum(),) * 2)
    joint[:n] = np.hstack([stage.matrix, input_gain, stage.noise_gain[:, driven]]) * duration
    flow, rounding = (part[:n] for part in _exponential(joint))
    steady = flow[:, inputs:]
    blur = (rounding[:, inputs:] + len(center) * EPSILON * np.abs(steady)) @ np.abs(center[driven])
    gain = np.zeros((n, 0))
    noises: tuple[Set, ...] = ()
    if noise and duration > 0:
        gain, noises = _noise_effect(stage.matrix, stage.noise_gain, _centered(noise), duration)
    return Motion(
        Stage(flow[:, :n], gain, noises),
        flow[:, n:inputs],
        steady @ center[driven],
        np.column_stack([rounding[:, :inputs], blur]),
    )


def _exponential(matrix: Array) -> tuple[Array, Array]:
    """Return ``exp(matrix)`` and an entrywise allowance for its rounding, whatever the states' units."""
    from scipy.linalg import expm

    size = len(matrix)
    identity = np.eye(size)
    if not (np.abs(matrix) @ np.abs(matrix)).any():
        return identity + matrix, 4 * EPSILON * (identity + np.abs(matrix))
    # Scaling and squaring, with a running error bound. The spectral radius of |matrix| ignores units.
    speed = np.abs(np.linalg.eigvals(np.abs(matrix))).max()
    squarings = int(np.ceil(np.log2(max(2 * speed, 1))))
    small = matrix / 2**squarings
    flow, reach = expm(small), np.abs(expm(np.abs(small)))
    unit = 8 * (size + 2) * EPSILON
    drift = np.abs(flow @ expm(-small) - identity) @ reach
    error = unit * reach @ reach + 2 * drift
    for _ in range(squarings):
        magnitude = np.abs(flow)
        error = magnitude @ error + error @ (magnitude + error) + unit * magnitude @ magnitude
        flow = flow @ flow
    return flow, error


def _centered(noise: Set) -> Set:
    if isinstance(noise, Ellipsoid):
        return trusted_ellipsoid(np.zeros(noise.dimension), noise.shape_matrix)
    radius = noise.radius + EPSILON * np.abs(noise.center)
    return trusted_box(-radius, radius)


def _extent(gains: Array, noise: Set) -> Array:
    """Return the half-width of ``gain · noise`` along each state, for a stack of gains."""
    if isinstance(noise, Box):
        return np.abs(gains) @ noise.radius
    squares = ((gains @ noise.shape_matrix) * gains).sum(axis=-1)
    return np.sqrt(np.abs(squares) + 8 * noise.dimension * EPSILON * (np.abs(gains) @ noise.radius) ** 2)


def _noise_effect(A: Array, G: Array, noise: Set, duration: float) -> tuple[Array, tuple[Set, ...]]:
    """Return a gain and sets whose image holds ``∫ exp(As) G v(s) ds`` for every v in the centered noise."""
    if not (np.abs(A) @ np.abs(G)).any():
        return duration * G, (noise,)
    speed = np.abs(np.linalg.eigvals(np.abs(A))).max()
    halvings = int(np.ceil(np.log2(max(16 * speed * duration / MAX_CELLS, 1))))
    span = duration / 2**halvings
    cells = 2 ** int(np.ceil(np.log2(max(2 * speed * span, 2))))
    while True:
        gains, remainder = _trapezoids(A, G, noise, span, cells)
        total = _extent(gains, noise).sum(axis=0)
        if cells >= MAX_CELLS or (remainder <= REMAINDER_SHARE * total).all():
            break
        cells *= 2

    if halvings:
        remainder, gains = remainder + total, gains[:0]
        for doubling in range(halvings):
            flow, error = _exponential(A * span * 2**doubling)
            remainder = remainder + (np.abs(flow) + error) @ remainder
    elif len(gains) > MAX_NODES:
        gains, remainder = _merge_nodes(gains, remainder, noise)
    noises: tuple[Set, ...] = (noise,) * len(gains)
    columns = list(gains)
    if remainder.any() or not columns:
        columns.append(np.diag(remainder))
        noises += (trusted_box(-np.ones(len(A)), np.ones(len(A))),)
    return np.hstack(columns), noises


def _trapezoids(A: Array, G: Array, noise: Set, span: float, cells: int) -> tuple[Array, Array]:
    """Return the weighted gain of each node, and the half-widths of the interpolation error."""
    h = span / cells
    flow, _ = _exponential(A * h)
    gains = np.empty((cells + 1, *G.shape))
    gains[0] = G
    for i in range(cells):
        gains[i + 1] = flow @ gains[i]
    # Over one cell the interpolant errs by at most h³/12 · max|g''| in integral, with g'' = A² g.
    growth, _ = _exponential(np.abs(A) * h)
    remainder = h**3 / 12 * np.abs(growth) @ _extent(A @ A @ gains[:-1], noise).sum(axis=0)
    gains *= h
    gains[[0, -1]] /= 2
    # Where A²G is zero by its pattern alone, g is linear and a box of rounding would only add unknowns.
    if (np.abs(A) @ np.abs(A) @ np.abs(G)).any():
        remainder = remainder + 1e3 * cells * len(A) * EPSILON * _extent(gains, noise).sum(axis=0)
    return gains, remainder


def _merge_nodes(gains: Array, remainder: Array, noise: Set) -> tuple[Array, Array]:
    """Enclose the nodes with fewer: either merged onto a coarse grid, or all in the box, if that is narrower.

    Each fine gain is a combination of its two neighbours on the coarse grid, plus a rest that joins the box.
    """
    total = _extent(gains, noise).sum(axis=0)
    scale = np.divide(1, total, out=np.zeros_like(total), where=total > 0)[:, None]
    nodes = np.linspace(0, len(gains) - 1, MAX_NODES).round().astype(int)
    shares = np.zeros(MAX_NODES)
    rest = remainder.copy()
    for i in range(MAX_NODES - 1):
        ends = gains[nodes[i : i + 2]]
        fine = gains[nodes[i] + (i > 0) : nodes[i + 1] + 1]
        basis, targets = (scale * ends).reshape(2, -1), (scale * fine).reshape(len(fine), -1)
        mix = np.linalg.lstsq(basis.T, targets.T, rcond=1e-8)[0]
        shares[i : i + 2] += np.abs(mix).sum(axis=1)
        rest += _extent(fine - np.tensordot(mix.T, ends, 1), noise).sum(axis=0)
    merged = shares[:, None, None] * gains[nodes]
    if (_extent(merged, noise).sum(axis=0) + rest <= 1.05 * total).all():
        return merged, rest
    return gains[:0], remainder + total
