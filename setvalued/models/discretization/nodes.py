"""Enclose what the noise adds over a gap, ``∫ g(s) v(s) ds`` with ``g(s) = exp(As) G``, for every signal v.

Fit g with ``Σ φ_k(s) C_k``, where the hat functions ``φ_k ≥ 0`` stand on evenly spaced nodes. The noise set
is convex, so ``∫ φ_k v ds`` lies in ``∫ φ_k ds`` times that set, whatever v does. Each node thus gives one
copy of the noise set. A box holds what the fit leaves over, which is bounded on a much finer grid.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.models.discretization.balls import TINY, Ball, exactly
from setvalued.models.discretization.flow import Flow
from setvalued.models.discretization.noise import Channels

#: The grid resolves a gap of up to this many spans.
MAX_GRID_SPANS = 512
#: Each node costs the solver its own unknowns. So many serve if no state's reach grows by more than this.
#: With the most nodes, a state whose reach still does is left wholly to the box.
EXCESS = {3: 0.0005, 5: 0.006, 9: 0.018}
#: The same for a noise with more than `FEW_ENTRIES`, whose nodes cost more.
COARSE_EXCESS, FEW_ENTRIES = {3: 0.002, 5: 0.04}, 2
#: A box alone serves if no state has more than this share of its reach from noise that others share.
SHARED = 0.001


class Samples(NamedTuple):
    """g on an even grid. `blur` bounds the reach of the difference between g and the joined samples."""

    gains: Array
    weights: Array
    blur: Array


class Sampler:
    """Samples g over any gap of one model."""

    def __init__(self, flow: Flow, channels: Channels) -> None:
        self._flow, self._channels = flow, channels
        step, gain = exactly(flow.matrix * flow.span), channels.gain
        step.error[flow.matrix != 0] = TINY
        self._slope = step @ gain
        both = Ball(*map(np.hstack, zip(gain, step @ self._slope, strict=True)))
        value, error = flow.terms @ both
        self._terms = Ball(value, error + 2 * len(value) * EPSILON * np.abs(value)).reshape(len(value), -1)
        self._underflow = TINY * (1 + np.abs(self._terms.value).sum(axis=0))

    def straight_nodes(self, duration: float) -> tuple[Array, Array]:
        """Return three nodes on a straight g, and the half-widths of their rounding."""
        (points, weights), gain, slope = _grid(2), self._channels.gain, self._slope
        spans = duration / self._flow.span
        nodes = (gain.value + spans * points[:, None, None] * slope.value) * (duration * weights)[
            :, None, None
        ]
        size = np.abs(gain.value) + spans * np.abs(slope.value)
        return nodes, duration * (
            gain.error + spans * slope.error + 2 * EPSILON * size
        ) @ self._channels.radius

    def cells(self, spans: float) -> int:
        """Return how many cells resolve so many spans. The end of a long chain of states needs more."""
        return 1 << math.ceil(math.log2(max(4 * spans, min(8 * len(self._flow.matrix), 1024), 64)))

    def sample(self, duration: float) -> Samples:
        """`duration` must be short enough in binary digits for the times of the grid to be exact."""
        flow, channels = self._flow, self._channels
        (n, m), spans = channels.gain.value.shape, duration / flow.span
        cells = self.cells(spans)
        if spans < 1:  # The times are a fixed grid times one number, and so are their powers.
            powers = _grid_powers(cells, len(self._terms.value)) * flow.powers(spans)
        else:
            wholes, shares = np.divmod(_grid(cells)[0] * spans, 1)
            powers = flow.powers(shares)
        both = Ball(powers @ self._terms.value, powers @ self._terms.error + self._underflow)
        both = both.reshape(cells + 1, n, 2 * m)
        if spans >= 1:
            both = flow.first(int(spans) + 1).at(wholes.astype(int)) @ both
        weights, cell = duration * _grid(cells)[1], spans / cells
        errors = (weights @ both.error.reshape(cells + 1, -1)).reshape(n, 2, m) @ channels.radius
        # Joining the samples errs by h³/12 · max|g''| in integral over a cell, and g'' = A²g grows by
        # at most exp(|A| h) within it. The first sample has half a weight, and is counted again.
        bends = channels.extent(both.value[:-1, :, m:]).sum(axis=0) * weights[1] + 2 * errors[:, 1]
        blur = errors[:, 0] + cell**2 / 12 * (flow.growth(cell) @ bends)
        return Samples(both.value[:, :, :m], weights, blur)


def whole_reach(samples: Samples, channels: Channels) -> Array:
    """Bound the noise's reach along each state. An extent is convex, so trapezoids lie above it."""
    return samples.weights @ channels.extent(samples.gains) + samples.blur


def fit_nodes(samples: Samples, channels: Channels) -> tuple[Array, Array]:
    """Return the gain of each copy of the noise set, and the half-widths of the box."""
    gains, weights, blur = samples
    whole, flat = whole_reach(samples, channels), gains.reshape(len(gains), -1)
    if len(whole) == 1 or _is_a_box(samples, channels, whole):
        return gains[:0], whole
    duration = weights[1] * (len(weights) - 1)
    for count, excess in (EXCESS if gains.shape[2] <= FEW_ENTRIES else COARSE_EXCESS).items():
        hats, fit = _hats(len(gains) - 1, count)
        values = fit @ flat
        nodes = (duration * _grid(count - 1)[1][:, None] * values).reshape(count, *gains.shape[1:])
        rest = weights @ channels.extent((flat - hats @ values).reshape(gains.shape)) + blur
        rest += 4 * EPSILON * np.abs(nodes).sum(axis=0) @ channels.radius
        fitted = channels.extent(nodes).sum(axis=0) + rest <= (1 + excess) * whole
        if fitted.all():
            return nodes, rest
    if np.count_nonzero(nodes[:, fitted].any(axis=(0, 2))) < 2:
        return gains[:0], whole
    return nodes * fitted[:, None], np.where(fitted, rest, whole)


def _is_a_box(samples: Samples, channels: Channels, whole: Array) -> bool:
    """Tell whether each channel moves little but one state, so that the states' reaches are independent."""
    shares = (samples.weights @ np.abs(samples.gains).reshape(len(samples.gains), -1)).reshape(len(whole), -1)
    shares *= channels.radius / (whole[:, None] + TINY)
    if channels.ellipsoid is not None:
        shares = shares.sum(axis=1, keepdims=True)
    shares[shares.argmax(axis=0), np.arange(shares.shape[1])] = 0
    return bool(shares.sum(axis=1).max() <= SHARED)


@cache
def _grid(cells: int) -> tuple[Array, Array]:
    """Return the points and the trapezoid weights of the unit interval. Both are exact."""
    weights = np.full(cells + 1, 1 / cells)
    weights[[0, -1]] /= 2
    return np.arange(cells + 1) / cells, weights


@cache
def _grid_powers(cells: int, count: int) -> Array:
    return np.vander(_grid(cells)[0], count, increasing=True)


@cache
def _hats(cells: int, count: int) -> tuple[Array, Array]:
    """Return the hat functions on the grid, which are exact, and the map to their least-squares fit."""
    points, weights = _grid(cells)
    hats = np.maximum(1 - np.abs(points[:, None] * (count - 1) - np.arange(count)), 0)
    return hats, np.linalg.solve(hats.T * weights @ hats, hats.T * weights)
