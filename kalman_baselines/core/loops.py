"""The Kalman filter and the disturbance smoother, as compiled loops.

The filter serves long runs and fitting, with the arithmetic of `update.condition`. The smoother gives the
gradient of the log likelihood. With `r` and `N` the mean's and the covariance's adjoints of the state, and
`u` and `D` those of a reading, that is `½ Σ (r r' − N)` in the process covariance and `½ Σ (u u' − D)` in the
sensors'.

All compiled code is in this file, because Numba's cache does not notice changes to a function in another one.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import event

from kalman_baselines.arrays import Array
from kalman_baselines.core.caching import cached_njit
from kalman_baselines.core.update import LOG_2PI
from kalman_baselines.tolerances import CANCELLATION, STEEP

#: The root has settled when no entry moves by more than this share of its row's deviation: rounding alone.
SETTLED = 2.0**-51

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def _entry(function: Callable[..., Any]) -> Any:
    return cached_njit(function, **_OPTIONS)


def locked(array: Array) -> Array:
    """Give every argument the same layout and flags, since each other kind would compile anew."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


@numba.njit(**_OPTIONS)
def _fill(
    work: Array,
    root: Array,
    F: Array,
    G: Array,
    H: Array,
    N: Array,
    row: Array,
    moving: bool,
    share: float | None,
) -> None:
    """Write `[[H F L, H G, N], [F L, G, 0]]`, the root of `[y; x]`. A missing output gets zeros.

    So does an entry that cancels to under a `share` of its terms, if one is given.
    """
    m, n = H.shape
    width = n + G.shape[1]
    for i in range(n):
        for j in range(n):
            total = terms = 0.0
            for k in range(j, n):
                total += F[i, k] * root[k, j]
                if share is not None:
                    terms += share * abs(F[i, k] * root[k, j])
            if share is not None and abs(total) < terms:
                total = 0.0
            work[m + i, j] = total if moving else root[i, j]
        for j in range(n, width):
            work[m + i, j] = G[i, j - n] if moving else 0.0
        for j in range(N.shape[1]):
            work[m + i, width + j] = 0.0
    for i in range(m):
        missing = np.isnan(row[i])
        for j in range(width):
            total = terms = 0.0
            for k in range(n):
                total += H[i, k] * work[m + k, j]
                if share is not None:
                    terms += share * abs(H[i, k] * work[m + k, j])
            if share is not None and abs(total) < terms:
                total = 0.0
            work[i, j] = 0.0 if missing else total
        for j in range(N.shape[1]):
            work[i, width + j] = 0.0 if missing else N[i, j]


@numba.njit(**_OPTIONS)
def _triangulate(work: Array, lower: Array, terms: Array | None, largest: float) -> bool:
    """Gram–Schmidt on the rows of `work`. `lower` becomes `[[√S, 0], [K √S, √P]]`.

    Given the size of the `terms` in each entry, it clears those that cancel to rounding. Return whether there
    is need of that, where `largest` bounds the terms that `work` was summed from.
    """
    rows, columns = work.shape
    steep = False
    for i in range(rows):
        square = 0.0
        for k in range(columns):
            square += work[i, k] * work[i, k]
        inverse = 1 / square if square > 1e-300 else 0.0
        lower[i, i] = norm = np.sqrt(square)
        steep |= 0 < norm < STEEP * largest
        for j in range(i + 1, rows):
            share = size = 0.0
            for k in range(columns):
                share += work[j, k] * work[i, k]
                if terms is not None:
                    size += abs(work[j, k] * work[i, k]) * inverse
            share *= inverse
            lower[j, i] = share * norm
            for k in range(columns):
                work[j, k] -= share * work[i, k]
                if terms is not None:
                    terms[j, k] += size * abs(work[i, k])
                    if abs(work[j, k]) < CANCELLATION * terms[j, k]:
                        work[j, k] = terms[j, k] = 0.0
    return steep


@numba.njit(**_OPTIONS)
def _largest(matrix: Array) -> float:
    largest = 0.0
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            largest = max(largest, abs(matrix[i, j]))
    return largest


@numba.njit(**_OPTIONS)
def _with_care(
    work: Array, lower: Array, root: Array, F: Array, G: Array, H: Array, N: Array, row: Array, moving: bool
) -> None:
    _fill(work, root, F, G, H, N, row, moving, CANCELLATION)
    _triangulate(work, lower, np.abs(work), 0.0)


@_entry
def filter_runs(
    F: Array,
    B: Array,
    G: Array,
    H: Array,
    N: Array,
    start: Array,
    root: Array,
    values: Array,
    inputs: Array,
    mean: Array,
    cov: Array,
    nis: Array,
) -> float:
    """Filter runs that have the same gaps. Fill `mean`, `cov` and `nis`, and return `Σ log det(2π S)`."""
    runs, steps, m = values.shape
    n = len(F)
    work, lower = np.empty((m + n, n + G.shape[1] + m)), np.zeros((m + n, m + n))
    innovation, x, inverse = np.empty(m), np.empty(n), np.empty(m)
    moved, seen, pushed, noisy = max(_largest(F), 1.0), max(_largest(H), 1.0), _largest(G), _largest(N)
    settled, log_volume, total_volume = False, 0.0, 0.0
    for k in range(steps):
        same_gaps = k > 0
        for i in range(m):
            same_gaps = same_gaps and np.isnan(values[0, k, i]) == np.isnan(values[0, k - 1, i])
        if settled and same_gaps:  # The same root and the same gaps give the same gain again.
            for i in range(n):
                for j in range(n):
                    cov[k, i, j] = cov[k - 1, i, j]
        else:
            _fill(work, root, F, G, H, N, values[0, k], k > 0, None)
            if _triangulate(work, lower, None, seen * (moved * _largest(root) + pushed) + noisy):
                _with_care(work, lower, root, F, G, H, N, values[0, k], k > 0)
            settled, log_volume = k > 0, 0.0
            for i in range(m):
                inverse[i] = 1 / lower[i, i] if lower[i, i] > 0 else 0.0
                log_volume += LOG_2PI + 2 * np.log(lower[i, i]) if lower[i, i] > 0 else 0.0
            for i in range(n):
                change = 0.0
                for j in range(i + 1):
                    change = max(change, abs(lower[m + i, m + j] - root[i, j]))
                    root[i, j] = lower[m + i, m + j]
                    total = 0.0
                    for c in range(j + 1):
                        total += root[i, c] * root[j, c]
                    cov[k, i, j] = cov[k, j, i] = total
                settled = settled and change * change <= SETTLED**2 * cov[k, i, i]
        total_volume += log_volume

        for run in range(runs):
            for i in range(n):
                total = 0.0 if k else start[i]
                if k:
                    for j in range(n):
                        total += F[i, j] * mean[run, k - 1, j]
                    for j in range(B.shape[1]):
                        total += B[i, j] * inputs[run % len(inputs), k - 1, j]
                x[i] = total
            square = 0.0
            for i in range(m):
                total = values[run, k, i]
                for j in range(n):
                    total -= H[i, j] * x[j]
                for j in range(i):
                    total -= lower[i, j] * innovation[j]
                innovation[i] = total * inverse[i] if inverse[i] else 0.0
                square += innovation[i] * innovation[i]
            nis[run, k] = square
            for i in range(n):
                total = x[i]
                for j in range(m):
                    total += lower[m + i, j] * innovation[j]
                mean[run, k, i] = total
    return total_volume


@_entry
def innovations(
    F: Array,
    push: Array,
    G: Array,
    H: Array,
    N: Array,
    values: Array,
    x: Array,
    root: Array,
    factors: Array,
    white: Array,
) -> float:
    """Filter one run from `x` and `root`, and return its log likelihood.

    Each matrix is a stack of one, or of one for each row. For the outputs that are present, `factors` gets
    `[√S; K √S]` and `white` the whitened innovation.
    """
    (steps, m), n, total = values.shape, len(x), 0.0
    ahead = np.empty(n)
    for k in range(steps):
        count = 0
        for i in range(m):
            count += not np.isnan(values[k, i])
        h, noise, row, at = np.empty((count, n)), np.empty((count, m)), np.empty(count), 0
        for i in range(m):
            if not np.isnan(values[k, i]):
                for j in range(n):
                    h[at, j] = H[k % len(H), i, j]
                for j in range(m):
                    noise[at, j] = N[k % len(N), i, j]
                row[at] = values[k, i]
                at += 1
        work, lower = np.empty((count + n, n + G.shape[2] + m)), np.zeros((count + n, count + n))
        f, g = F[k % len(F)], G[k % len(G)]
        _fill(work, root, f, g, h, noise, row, k > 0, None)
        moved = max(_largest(f), 1.0) * _largest(root) + _largest(g)
        if _triangulate(work, lower, None, max(_largest(h), 1.0) * moved + _largest(noise)):
            _with_care(work, lower, root, f, g, h, noise, row, k > 0)
        for i in range(n):
            ahead[i] = push[k, i] if k else x[i]
            for j in range(n):
                ahead[i] += F[k % len(F), i, j] * x[j] if k else 0.0
                root[i, j] = lower[count + i, count + j]
        for i in range(count):
            for j in range(n):
                row[i] -= h[i, j] * ahead[j]
            for j in range(i):
                row[i] -= lower[i, j] * white[k, j]
            white[k, i] = row[i] / lower[i, i] if lower[i, i] > 0 else 0.0
            total -= (LOG_2PI + white[k, i] ** 2) / 2 + np.log(lower[i, i]) if lower[i, i] > 0 else 0.0
            for j in range(count + n):
                factors[k, j, i] = lower[j, i]
        for i in range(n):
            x[i] = ahead[i]
            for j in range(count):
                x[i] += lower[count + i, j] * white[k, j]
    return total


class CompileNotice(event.Listener):
    """Tell the user why the first long run is slow. Loading from the cache raises no such event."""

    def on_start(self, started: Any) -> None:
        tasks = {filter_runs: "the Kalman filter for long runs", innovations: "the likelihood for fit"}
        if task := tasks.get(started.data["dispatcher"]):
            print(f"Compiling {task}. This happens once.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


@numba.njit(**_OPTIONS)
def _add(total: Array, left: Array, right: Array) -> Array:
    """Add `left' right` to `total`, and return it."""
    for k in range(len(left)):
        for i in range(left.shape[1]):
            if left[k, i] != 0:
                for j in range(right.shape[1]):
                    total[i, j] += left[k, i] * right[k, j]
    return total


@numba.njit(**_OPTIONS)
def _times(left: Array, right: Array) -> Array:
    """Return `left' right`."""
    return _add(np.zeros((left.shape[1], right.shape[1])), left, right)


@_entry
def backward(
    F: Array,
    G: Array,
    H: Array,
    N: Array,
    values: Array,
    factors: Array,
    white: Array,
    process: Array,
    sensors: Array,
) -> None:
    """Add `[Σ r r', Σ N]` to `process` and `[Σ u u', Σ D]` to `sensors`, in the columns of `G` and `N`.

    `factors` and `white` come from `innovations`, which explains the other arguments.
    """
    (steps, m), n = values.shape, F.shape[1]
    r, information = np.zeros((n, 1)), np.zeros((n, n))
    for k in range(steps - 1, -1, -1):
        count = 0
        for i in range(m):
            count += not np.isnan(values[k, i])
        # The rows of H and N that are present, whitened like the innovation; and the gain of that.
        h, noise, gain = np.empty((count, n)), np.empty((count, m)), np.empty((n, count))
        keep, at = np.zeros((n, n)), 0
        for i in range(m):
            if not np.isnan(values[k, i]):
                inverse = 1 / factors[k, at, at] if factors[k, at, at] > 0 else 0.0
                for j in range(n + m):
                    total = H[k % len(H), i, j] if j < n else N[k % len(N), i, j - n]
                    for before in range(at):
                        total -= factors[k, at, before] * (h[before, j] if j < n else noise[before, j - n])
                    if j < n:
                        h[at, j], gain[j, at] = total * inverse, factors[k, count + j, at]
                    else:
                        noise[at, j - n] = total * inverse
                at += 1
        u, D = _times(gain, r), _times(gain, _times(information, gain))
        for i in range(count):
            u[i, 0] = white[k, i] - u[i, 0]
            D[i, i] += 1
        seen = _times(u, noise)
        _add(sensors[0], seen, seen)
        _add(sensors[1], noise, _times(D, noise))

        for i in range(n):
            keep[i, i] = 1
            for j in range(n):
                for c in range(count):
                    keep[i, j] -= gain[i, c] * h[c, j]
        _add(r, h, u)
        information = _add(_times(h, h), keep, _times(information, keep))
        if k:
            move, root = F[k % len(F)].copy(), G[k % len(G)].copy()
            seen = _times(r, root)
            _add(process[0], seen, seen)
            _add(process[1], root, _times(information, root))
            r, information = _times(move, r), _times(move, _times(information, move))
