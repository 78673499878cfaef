"""Solve the KKT system ``[[D, A'], [A, 0]]`` for the equations A of a log, by banded LU.

D is a diagonal plus ``v v'`` in each ball. In the order of time the matrix is banded, and eliminating it is a
Kalman smoother. Pivoting makes it stable without the constant that general solvers add to the diagonal. That
would act as process noise, and a chain of integrators turns the least of that into a large drift.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from setvalued.arrays import Array

Indices = NDArray[np.int64]

#: A band is used while it holds at most this many times the matrix's own entries.
MOST_FILL = 12
#: A ball is not eliminated first if a coordinate enters more equations than this: the cost is their square.
MOST_ENTRIES = 6


class KKTSystem:
    """The pattern of the matrix. `ball` names the ball of each noise, and the states come before them.

    `ridge` is taken off the zero block's diagonal, for equations that may repeat others.

    A noise that enters one equation alone is eliminated first, which only adds to that equation's diagonal.
    Unless `careful`, so are the balls of several coordinates. That halves the work, but a ball's rounding
    can then pass for noise in a direction that has none.
    """

    def __init__(self, A: Any, ball: Indices, ridge: Array, careful: bool) -> None:
        self._A, self._transposed, self._ridge = A, A.T, ridge
        equations, unknowns = A.shape
        states = unknowns - len(ball)
        self._ball = ball = np.concatenate([np.arange(states), states + ball])
        round_ = np.bincount(ball)[ball] > 1
        entries = np.bincount(A.indices, minlength=unknowns)
        small = np.bincount(ball, entries > MOST_ENTRIES)[ball] == 0
        outer = np.where(round_, small & (not careful), entries < 2)
        outer[:states] = False
        self._curved = bool(round_.any())
        self._outer = np.flatnonzero(outer)
        self._kept = np.flatnonzero(~outer)
        self._inner, self._Z = A[:, self._kept].tocoo(), A[:, self._outer].tocsc()
        self._Zt, self._outer_ball = self._Z.T, np.unique(ball[outer], return_inverse=True)[1]

        # D between kept unknowns; Z Z' column by column; and (Z p)(Z p)' ball by ball.
        coupled = np.flatnonzero(round_[self._kept])
        a, b = self._coupled = coupled[_pairs(ball[self._kept][coupled])]
        column, row = np.repeat(np.arange(len(self._outer)), np.diff(self._Z.indptr)), self._Z.indices
        c, d = _pairs(column)
        self._squares = self._Z.data[c] * self._Z.data[d], column[c]
        touched = round_[outer][column]
        ends, end = np.unique(
            self._outer_ball[column[touched]] * equations + row[touched], return_inverse=True
        )
        e, f = _pairs(ends // equations)
        self._ends = end, column[touched], self._Z.data[touched], e, f

        # The nodes are the equations, and then the unknowns that are kept.
        self._size = equations + len(self._kept)
        own, rows, columns = np.arange(self._size), self._inner.row, equations + self._inner.col
        self._rows = np.concatenate([own, equations + a, row[c], ends[e] % equations, rows, columns])
        j = np.concatenate([own, equations + b, row[d], ends[f] % equations, columns, rows])
        self._place, self._width = _narrow_order(self._rows, j, equations, self._size)
        self._order, self._i, self._j = np.argsort(self._place), self._place[self._rows], self._place[j]
        self._banded = (3 * self._width + 1) * self._size <= MOST_FILL * len(j)
        self._cells = self._j * (3 * self._width + 1) + 2 * self._width + self._i - self._j

    def factor(self, diagonal: Array, v: Array, scale: Array, weight: Array) -> Callable[[Array, int], Array]:
        """Return a function of the right side and the number of refinements. It gives NaN if singular.

        `scale` weighs each unknown's row in the choice of pivots, and `weight` each equation.
        """
        A, kept, outer, ball, count = self._A, self._kept, self._outer, self._outer_ball, len(diagonal)
        # For the unknowns that are eliminated first, D⁻¹ is a diagonal less p p' in each ball.
        inverse = 1 / diagonal[outer]
        p = v[outer] * inverse
        p /= np.sqrt(1 + np.bincount(ball, p * v[outer]))[ball]
        end, column, gain, e, f = self._ends
        reach, (a, b) = np.bincount(end, gain * p[column]), v[kept][self._coupled]
        values = [-self._ridge, diagonal[kept], a * b, -self._squares[0] * inverse[self._squares[1]]]
        values += [reach[e] * reach[f], self._inner.data, self._inner.data]
        weights = np.concatenate([weight, scale[kept]])
        eliminate = (self._band if self._banded else self._general)(
            np.concatenate(values) * weights[self._rows]
        )

        def divided(force: Array) -> Array:
            return (
                force * inverse - p * np.bincount(ball, p * force)[ball] if self._curved else force * inverse
            )

        def once(right: Array) -> Array:
            solution, force = np.empty(len(right)), right[outer]
            reduced = np.concatenate([right[count:] - self._Z @ divided(force), right[kept]]) * weights
            reduced = eliminate(reduced[self._order])[self._place]
            solution[count:], solution[kept] = reduced[: len(weight)], reduced[len(weight) :]
            solution[outer] = divided(force - self._Zt @ solution[count:])
            return solution

        def solve(right: Array, refinements: int) -> Array:
            solution = once(right)
            for _ in range(refinements):
                w, multipliers = solution[:count], solution[count:]
                top = diagonal * w + self._transposed @ multipliers
                if self._curved:
                    top += v * np.bincount(self._ball, v * w)[self._ball]
                solution += once(right - np.concatenate([top, A @ w - self._ridge * multipliers]))
            return solution

        return solve

    def _band(self, values: Array) -> Callable[[Array], Array]:
        width = self._width
        band = np.bincount(self._cells, values, self._size * (3 * width + 1))
        factors, pivots, singular = dgbtrf(band.reshape(self._size, -1).T, width, width, overwrite_ab=True)
        if singular:
            return lambda right: right * np.nan
        return lambda right: dgbtrs(factors, width, width, right, pivots, overwrite_b=True)[0]

    def _general(self, values: Array) -> Callable[[Array], Array]:
        matrix = sparse.csc_matrix((values, (self._i, self._j)), shape=(self._size, self._size))
        try:
            solve: Callable[[Array], Array] = splu(matrix, diag_pivot_thresh=0.1, relax=1, panel_size=1).solve
        except RuntimeError:
            return lambda right: right * np.nan
        return solve


def _pairs(groups: Indices) -> Indices:
    """Return, as two rows, every pair of places in a sorted list that hold the same value."""
    first, after = np.searchsorted(groups, groups), np.searchsorted(groups, groups, side="right")
    left = np.repeat(np.arange(len(groups)), after - first)
    return np.array([left, np.arange(len(left)) - np.repeat(np.cumsum(after - first) - after, after - first)])


def _narrow_order(i: Indices, j: Indices, equations: int, size: int) -> tuple[Indices, int]:
    """Return a place for each node, and the half-width of the band that the edges (i, j) then lie in.

    Parts that share nothing go one after the other. Within one, the equations start in the order of time,
    and each node then moves a few times to the middle of its neighbours.
    """
    graph = sparse.csr_array((np.ones(len(i)), (i, j)), shape=(size, size))
    part, starts = connected_components(graph, connection="strong")[1], graph.indptr[:-1]

    def middles(keys: Array) -> Array:
        around = keys[graph.indices]
        return np.asarray(np.fmin.reduceat(around, starts) + np.fmax.reduceat(around, starts)) / 2

    keys = np.concatenate([np.arange(equations), np.full(size - equations, np.nan)])
    for _ in range(2):  # A noise whose reading is missing has only its ball for neighbours.
        keys = np.where(np.isnan(keys), middles(keys), keys)
    keys, best = np.nan_to_num(keys), (np.arange(size), size)
    while True:
        place = np.empty(size, dtype=np.int64)
        place[np.argsort(part * float(size) + keys, kind="stable")] = np.arange(size)
        width = int((place[i] - place[j]).max())
        if width >= best[1]:
            return best
        best, keys = (place, width), (place + middles(place.astype(float))) / 2
