"""Enclose what the noise adds over a gap, ``∫ g(s) v(s) ds`` with ``g(s) = exp(As) G``, for every signal v.

The noise set is a center and `Channels`. Each channel is a ball of its own, which varies freely in time.

`fit_nodes` fits g with ``Σ φ_k(s) C_k``, where the hat functions ``φ_k ≥ 0`` stand on evenly spaced nodes.
The noise set is convex, so ``∫ φ_k v ds`` lies in ``∫ φ_k ds`` times that set, whatever v does. Each node
thus gives one copy of the noise set. A box holds what the fit leaves over, bounded on a much finer grid.

`LongReach` bounds the reach along each state over a gap that no even grid resolves. Its cells grow with
their distance from zero. On one of length h that starts at t, Cauchy–Schwarz bounds the reach by h times the
root mean square of ``exp(At) g(s)``. That is close where g changes little in a cell, and 11% over where it
oscillates. The mean squares of a length follow from those of half that length. They are kept as a factor L,
whose rounding joins it as more columns, so no absolute value is ever propagated.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.models.discretization.flow import TINY, Ball, Flow, exactly, remember, row_norms, stacked
from setvalued.sets import Ellipsoid


class Channels:
    """The centered noise ``gain · v``. v is in an ellipsoid, which is one channel, or else in the unit box.

    `gain` has a row for each row of the flow, and `radius` bounds each entry of v.
    """

    def __init__(self, gain: Ball, ellipsoid: Ellipsoid | None) -> None:
        self.gain, self.ellipsoid = gain, ellipsoid
        self.pattern = (gain.value != 0) | (gain.error != 0)
        self._factor = None if ellipsoid is None else _outer_factor(ellipsoid)
        self.radius = np.ones(gain.value.shape[1]) if self._factor is None else row_norms(self._factor)

    def extent(self, gains: Array) -> Array:
        """Return how far ``gain · v`` reaches along each state, for a stack of gains."""
        return np.abs(gains) @ self.radius if self._factor is None else row_norms(gains @ self._factor)

    def balls(self) -> Ball:
        """Return a matrix for each channel. The noise lies in the sum of their images of the unit ball."""
        if self._factor is None:
            return Ball(self.gain.value.T[:, :, None], self.gain.error.T[:, :, None])
        return (self.gain @ exactly(self._factor)).at(None)


def _outer_factor(ellipsoid: Ellipsoid) -> Array:
    """Return an E with ``E E' ⪰ shape_matrix``. Its last columns cover what a factorization leaves over.

    They are far longer than the rounding of any product with E, so they cover that too.
    """
    radius, size = ellipsoid.radius, ellipsoid.dimension
    scale = np.where(radius > 0, radius, 1.0)
    unit = ellipsoid.shape_matrix / scale / scale[:, None]
    values, vectors = np.linalg.eigh(unit)
    root = vectors * np.sqrt(np.maximum(values, 0))
    rounding = (size + 6) * EPSILON * (np.abs(unit) + np.abs(root) @ np.abs(root.T))
    left_over = (np.abs(unit - root @ root.T) + rounding).sum(axis=1).max() + TINY
    return radius[:, None] * np.hstack([root, 2 * np.sqrt(left_over) * np.eye(size)])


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


#: The even grid covers this many spans at the start.
START_SPANS = 16
#: A gap is rounded up to this many binary digits.
DIGITS = 13
#: Each doubling widens the mean squares by this share, which pays for making rounding a part of them.
GROWTH = 2.0**-14


class LongReach:
    """The reach over any long gap of one model. `start` is that over the first `START_SPANS`."""

    def __init__(self, flow: Flow, channels: Channels, start: Array) -> None:
        self._flow, self._start = flow, start
        balls = channels.balls()
        count, n, _ = balls.value.shape
        self._split = 4 if count * n * n <= 4000 else 2  # Each piece of a gap has 2^split cells.
        value, error = flow.terms.at(np.s_[:, None]) @ balls
        error += 2 * len(value) * EPSILON * np.abs(value)
        factor = np.einsum("kcir,kj->cijr", value, _legendre(len(value))).reshape(count, n, -1)
        self._factors = {0: _compress(factor, error.sum(axis=(0, 3)))}
        self._cells: dict[int, Ball] = {}
        self._reaches: dict[int, Array] = {}

    def over(self, duration: float) -> Array:
        """Return half-widths that hold the noise's effect."""
        spans = math.ceil(duration / self._flow.span)
        dropped = max(spans.bit_length() - DIGITS, 0)
        end = -(-spans >> dropped) << dropped
        pieces = []
        while (reach := self._start if end == START_SPANS else self._reaches.get(end)) is None:
            level = min((end & -end).bit_length() - 1, (end - 1).bit_length() - 4)
            pieces.append((end, level))
            end -= 1 << level
        for end, level in reversed(pieces):
            moved = self._flow.whole(end - (1 << level)) @ self._cells_of(level)
            cell = math.ldexp(self._flow.span, max(level - self._split, 0))
            reach = reach + cell * (row_norms(moved.value) + moved.error.sum(axis=-1)).sum(axis=(0, 1))
            remember(self._reaches, end, reach, len(reach))
        return reach

    def _cells_of(self, level: int) -> Ball:
        """Return the factor of each cell and channel in the first ``2^level`` spans."""
        if (known := self._cells.get(level)) is not None:
            return known
        finer = max(level - self._split, 0)
        starts = stacked(map(self._flow.whole, range(0, 1 << level, 1 << finer)))
        cells = starts.at(np.s_[:, None]) @ self._factor(finer)
        self._cells[level] = cells
        return cells

    def _factor(self, level: int) -> Ball:
        """Return, for each channel, an L such that ``‖L'a‖²`` bounds the mean of ``‖g'a‖²`` over a cell."""
        if level not in self._factors:
            first = self._factor(level - 1)
            second = self._flow.whole(1 << level - 1) @ first
            both = np.concatenate([first.value, second.value], axis=-1) * math.sqrt(0.5)
            self._factors[level] = _compress(both, second.error.sum(axis=-1))
        return self._factors[level]


def _compress(wide: Array, errors: Array) -> Ball:
    """Return square L with ``‖L'a‖ ≥ ‖wide'a‖ + errors'|a|`` for all a, and a stack of wide matrices.

    The QR factorization is only a proposal: its residual joins the errors, and the norm of Q is measured.
    """
    n, columns = wide.shape[-2:]
    # (x + y)² ≤ (1 + GROWTH) (x² + y² / GROWTH), and (errors'|a|)² ≤ n ‖errors · a‖².
    errors = errors + 8 * (n + columns) * n * EPSILON * row_norms(wide) + TINY
    for _ in range(8):
        padding = 2 * math.sqrt(n / GROWTH) * errors[..., None] * np.eye(n)
        tall = np.concatenate([wide, padding], axis=-1).swapaxes(-1, -2)
        Q, R = np.linalg.qr(tall)
        residual = np.abs(tall - Q @ R) + (n + 1) * EPSILON * (np.abs(Q) @ np.abs(R))
        residual = row_norms(residual.swapaxes(-1, -2))
        # Half of the padding is for the errors, and half for this residual.
        if (2 * residual <= errors).all():
            stretch = np.abs(Q.swapaxes(-1, -2) @ Q).sum(axis=-1).max()
            return Ball(R.swapaxes(-1, -2) * math.sqrt(stretch * (1 + 2 * GROWTH)), np.zeros(R.shape))
        errors = np.maximum(errors, 4 * residual)
    raise OverflowError


@cache
def _legendre(count: int) -> Array:
    """Return the coordinates of 1, s, s², ... in the orthonormal Legendre polynomials of [0, 1]."""
    table = np.zeros((count, count))
    for k in range(count):
        for j in range(k + 1):
            table[k, j] = math.perm(k, j) / math.perm(k + j + 1, j + 1) * math.sqrt(2 * j + 1)
    return table
