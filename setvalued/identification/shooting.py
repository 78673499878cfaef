"""Fit the matrices of a `Plant` by multiple shooting.

The log is cut into stretches, each simulated from a free first state, and the squared errors are minimised.
Short stretches suit a disturbed plant and long ones a noisy sensor. Missing readings and unstable plants need
nothing special. All but the free rows of `transition` enter linearly, and are projected out (Golub and
Pereyra, 1973), with the Jacobian of Kaufman (1975).
"""

from __future__ import annotations

from collections.abc import Iterator
from math import comb
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from setvalued.arrays import Array
from setvalued.identification.plant import Plant, chain, filled

#: The rows of a stretch, beyond twice the order.
LENGTHS = (2, 10, 32, 100)
#: The stretches of one length hold at most about this many readings.
MOST_READINGS = 6_000
#: Over one stretch, no mode may grow by more than this.
MOST_GROWTH = 1e10
ITERATIONS = 30


def candidates(y: Array, u: Array, order: int) -> Iterator[Plant]:
    """Yield a plant by one-step least squares, and one for each length. The data should be standardised."""
    free = _one_step(y, u, order)
    for extra in LENGTHS:
        length = 2 * order + extra
        if 2 * length > len(y):
            break
        stretches = _Stretches(y, u, order, length)
        if extra == LENGTHS[0] and np.isfinite(stretches.errors(free.ravel())).all():
            yield stretches.plant
        # Sensor noise pulls the one-step fit towards fast poles, so slow ones are tried too.
        slow: Any = np.kron(
            np.eye(y.shape[1]), [-comb(order, i) * (3 / length) ** (order - i) for i in range(order)]
        )
        starts = [s.ravel() for s in (free, slow) if np.isfinite(stretches.errors(s.ravel())).all()]
        options = {"x_scale": "jac", "max_nfev": ITERATIONS, "ftol": 1e-5, "gtol": None}
        fits = [least_squares(stretches.errors, start, stretches.slopes, **options) for start in starts]
        free = min(fits, key=lambda fit: fit.cost).x
        stretches.errors(free)
        yield stretches.plant


def _one_step(y: Array, u: Array, order: int) -> Array:
    """Regress each column's highest difference on the lower ones and on the inputs."""
    rows, z = len(y) - order, filled(y)
    lower = np.stack([np.diff(z, i, axis=0)[:rows] for i in range(order)], axis=2).reshape(rows, -1)
    known = np.column_stack([lower, *(u[i : i + rows] for i in range(order)), np.ones(rows)])
    return _solve(known, np.diff(z, order, axis=0))[: lower.shape[1]].T


def _solve(matrix: Array, target: Array, sizes: Array | None = None) -> Array:
    """Solve least squares. A column that others explain, to a small share of its size, gets no weight."""
    sizes = np.linalg.norm(matrix, axis=0) if sizes is None else sizes
    sizes = np.where(sizes > 0, sizes, 1.0)
    left, values, right = np.linalg.svd(matrix / sizes, full_matrices=False)
    kept = values > 1e-9
    return np.asarray((right[kept].T / values[kept] / sizes[:, None]) @ (left[:, kept].T @ target))


class _Stretches:
    """Stretches of one length. `errors` sets `plant` to the best one with the given free rows."""

    def __init__(self, y: Array, u: Array, order: int, length: int) -> None:
        count = max(min(4 * len(y) // length, MOST_READINGS // (length * y.shape[1])), 2)
        rows = np.unique(np.linspace(0, len(y) - length, count).astype(int))[:, None] + np.arange(length)
        self._order, self._u, self._columns = order, u[rows], y.shape[1]
        self._seen = ~np.isnan(y[rows]).reshape(len(rows), -1, 1)
        self._y = np.nan_to_num(y[rows]).reshape(self._seen.shape)
        self._last = slice(order - 1, None, order)
        self._lags = np.maximum(np.subtract.outer(np.arange(length), np.arange(length)), 0)

    def errors(self, free: Array) -> Array:
        """Return the errors of the simulated readings."""
        (count, length, m), n = self._u.shape, self._columns * self._order
        A = np.eye(n) + chain(self._columns, self._order)
        A[self._last] += free.reshape(self._columns, n)
        effects = Plant(self._order, A, A[:, :0], A[0]).responses(length)
        if not np.abs(effects).max() < MOST_GROWTH:
            return np.full(self._y.size, np.inf)
        self._delayed = np.concatenate([0 * effects[:1], effects])[self._lags]
        self._start = effects.reshape(-1, n) * self._seen
        sizes = np.linalg.norm(effects.reshape(-1, n), axis=0)
        self._inverse = np.linalg.pinv(self._start / sizes, rcond=1e-13) / sizes[:, None]
        ones = np.ones((count, length, 1))
        driven = np.concatenate([self._driven(self._u, slice(None)), self._driven(ones, self._last)], axis=2)
        self._linear, self._sizes = self._projected(driven), np.linalg.norm(driven, axis=(0, 1))
        gains = _solve(self._linear, self._projected(self._y), self._sizes)
        drift = np.zeros(n)
        drift[self._last] = gains[n * m :, 0]
        self.plant = Plant(self._order, A, gains[: n * m].reshape(n, m), drift)
        self._rest = self._y - driven @ gains
        return self._projected(self._rest).ravel()

    def slopes(self, free: Array) -> Array:
        """Return the Jacobian of `errors`. A change of the free rows acts as if the states were inputs."""
        self.errors(free)
        _, A, B, drift = self.plant
        x = [(self._inverse @ self._rest)[..., 0]]
        for u in self._u.transpose(1, 0, 2)[:-1]:
            x.append(x[-1] @ A.T + u @ B.T + drift)
        slopes = self._projected(self._driven(np.stack(x, axis=1), self._last))
        return self._linear @ _solve(self._linear, slopes, self._sizes) - slopes

    def _driven(self, signals: Array, states: slice) -> Array:
        """Return the effect on the readings of each signal, when it is added to each of some states."""
        effect = np.einsum("tkpi,skr->stpir", self._delayed[..., states], signals, optimize=True)
        return effect.reshape(*self._seen.shape[:2], effect.shape[3] * effect.shape[4]) * self._seen

    def _projected(self, values: Array) -> Array:
        """Take away what the first states can explain."""
        return (values - self._start @ (self._inverse @ values)).reshape(self._y.size, -1)
