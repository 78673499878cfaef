"""Bound the noise's reach along each state over a gap that no even grid resolves.

The cells grow with their distance from zero. On one of length h that starts at t, Cauchy–Schwarz bounds the
reach by h times the root mean square of ``exp(At) g(s)``. That is close where g changes little in a cell,
and 11% over where it oscillates. The mean squares of a length follow from those of half that length. They
are kept as a factor L, whose rounding joins it as more columns, so no absolute value is ever propagated.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.models.discretization.balls import TINY, Ball, row_norms, stacked
from setvalued.models.discretization.fixed_point import remember
from setvalued.models.discretization.flow import Flow
from setvalued.models.discretization.noise import Channels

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
