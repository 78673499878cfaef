"""Bound how far noise can move each state: ``∫ extent(g(s) − fit(s)) ds`` with ``g(s) = exp(As) G``.

The extent of a row r is the largest r·v over the centered noise. The fit joins given nodes by straight lines.
"""

from __future__ import annotations

from fractions import Fraction
from functools import cache
from math import ceil, isqrt, lcm
from operator import add, mul
from typing import NamedTuple

from setvalued.proofs.checker.fixed_point import (
    Ball,
    enclose,
    exponential,
    norm_bits,
    scaled,
    times,
    transpose,
)
from setvalued.proofs.checker.reading import Matrix, Vector

#: Over a long gap, the even grid covers this many spans.
START_SPANS = 16
#: A long gap is rounded up to this many binary digits, and each of its pieces has 2^SPLIT cells.
DIGITS, SPLIT = 13, 4


class Noise(NamedTuple):
    """``dx/dt = A x + G v``. v lies in the unit box, or in the ellipsoid of the `shape` matrix about zero."""

    A: Matrix
    G: Matrix
    shape: Matrix | None


def node_weights(count: int, seconds: Fraction) -> Vector:
    """Return the integral of each node's hat function."""
    return [seconds / (count - 1) / (1 if 0 < k < count - 1 else 2) for k in range(count)]


def even_reach(noise: Noise, seconds: Fraction, cells: int, nodes: list[Matrix], places: int) -> Vector:
    """Sample g on a grid of `cells`, a power of two, that includes the nodes.

    An extent is convex, so trapezoids bound it for the joined samples. They differ from g by at most
    ``h³/12 · max|g''|`` in integral over a cell, where ``g'' = A²g`` grows by at most ``exp(|A| h)``.
    """
    h, m = seconds / cells, len(noise.G[0])
    X, first = scaled(noise.A, h), enclose(noise.G, places)
    flow, samples = exponential(X, places), first
    for _ in range(cells.bit_length() - 1):
        flow, samples = flow @ flow, samples.beside(flow @ samples)
    bends = [[sum(row)] for row in _extents(enclose(times(X, X), places) @ samples, noise)]
    bends = times(exponential([list(map(abs, row)) for row in X], places).sizes(), bends)
    samples = samples.beside(flow @ first)
    if nodes:
        heights = [
            enclose(scaled(C, 1 / w), places).value
            for C, w in zip(nodes, node_weights(len(nodes), seconds), strict=True)
        ]
        length = cells // (len(nodes) - 1)
        for i, (values, errors) in enumerate(zip(samples.value, samples.error, strict=True)):
            for at in range(len(values)):
                point, j = divmod(at, m)
                k = min(point // length, len(nodes) - 2)
                t = point - k * length
                values[at] -= (heights[k][i][j] * (length - t) + heights[k + 1][i][j] * t) // length
                errors[at] += 2
    return [
        h * (Fraction(2 * sum(row) - row[0] - row[-1], 2 << places) + Fraction(bend, 12 << 2 * places))
        for row, (bend,) in zip(_extents(samples, noise), bends, strict=True)
    ]


def _extents(samples: Ball, noise: Noise) -> list[list[int]]:
    """Bound the extent of each state in each sample. The samples stand side by side."""
    m = len(noise.G[0])
    starts = range(0, len(samples.value[0]), m)
    if noise.shape is None:
        return [[sum(row[at : at + m]) for at in starts] for row in samples.sizes()]
    unit = lcm(*(c.denominator for row in noise.shape for c in row))
    P = [[int(c * unit) for c in row] for row in noise.shape]
    radius = isqrt(max(map(max, P)) // unit) + 1

    def extent(r: list[int], errors: list[int]) -> int:
        square = sum(c * sum(map(mul, row, r)) for c, row in zip(r, P, strict=True))
        return isqrt(square // unit) + 1 + radius * sum(errors)

    rows = zip(samples.value, samples.error, strict=True)
    return [[extent(row[at : at + m], errors[at : at + m]) for at in starts] for row, errors in rows]


class LongReach:
    """The reach with no nodes, over gaps of many spans. The cells grow with their distance from zero.

    Over a cell of length h, Cauchy–Schwarz bounds a channel's reach by h times the root of its mean square.
    The channels are the entries of a box, or the whole of an ellipsoid.
    """

    def __init__(self, noise: Noise, span: Fraction, cells: int, places: int) -> None:
        self._span, self._places = span, places
        self._flow, self._squares, self._cells = (
            cache(self._flow_over),
            cache(self._mean),
            cache(self._cells_of),
        )
        self._reaches = {START_SPANS: even_reach(noise, START_SPANS * span, cells, [], places)}
        # Over a time so short that ‖A‖h ≤ 2^−half, the squares change by under 3 · 2^−half of the largest.
        half, X, G = places // 2, scaled(noise.A, span), noise.G
        halvings = half + max(norm_bits(X), 0)
        squares = [[[a * b for b in g] for a in g] for g in transpose(G)]
        if noise.shape is not None:
            squares = [times(times(G, noise.shape), transpose(G))]
        self._first = [
            enclose(W, places, 1 + ceil(3 * max(map(max, W)) * 2 ** (places - half))) for W in squares
        ]
        self._one = exponential(scaled(X, Fraction(1, 2**halvings)), places)
        for _ in range(halvings):
            self._first, self._one = _doubled(self._first, self._one), self._one @ self._one

    def over(self, seconds: Fraction) -> Vector:
        """Return the reach along each state."""
        spans = max(ceil(seconds / self._span), START_SPANS)
        dropped = max(spans.bit_length() - DIGITS, 0)
        end, pieces = -(-spans >> dropped) << dropped, []
        while end not in self._reaches:
            level = min((end & -end).bit_length() - 1, (end - 1).bit_length() - 4)
            pieces.append((end, level))
            end -= 1 << level
        reach = self._reaches[end]
        for end, level in reversed(pieces):
            flow, roots = self._flow(end - (1 << level)), [0] * len(reach)
            for W in self._cells(level):
                sizes = _moved(W, flow).sizes()
                roots = [root + isqrt(sizes[i][i] << self._places) + 1 for i, root in enumerate(roots)]
            h = self._span * 2 ** max(level - SPLIT, 0) / 2**self._places
            reach = self._reaches[end] = list(map(add, reach, [h * root for root in roots]))
        return reach

    def _flow_over(self, spans: int) -> Ball:
        last = min(spans & -spans, spans // 2)
        return self._flow(spans - last) @ self._flow(last) if last else self._one

    def _mean(self, level: int) -> list[Ball]:
        """Return each channel's mean square over the first 2^level spans."""
        return _doubled(self._squares(level - 1), self._flow(1 << level - 1)) if level else self._first

    def _cells_of(self, level: int) -> list[Ball]:
        """Return the mean square of each channel and cell in the first 2^level spans."""
        finer = max(level - SPLIT, 0)
        later = range(1 << finer, 1 << level, 1 << finer)
        return self._squares(finer) + [_moved(W, self._flow(t)) for t in later for W in self._squares(finer)]


def _moved(W: Ball, flow: Ball) -> Ball:
    return flow @ W @ flow.transposed()


def _doubled(squares: list[Ball], flow: Ball) -> list[Ball]:
    return [W.mean(_moved(W, flow)) for W in squares]
