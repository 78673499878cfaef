"""The gradient of the log likelihood in the noise covariances, from one backward pass.

This is the disturbance smoother. With `r` and `N` the mean's and the covariance's adjoints of the state, and
`u` and `D` those of a reading, the gradient is `½ Σ (r r' − N)` in the process covariance and
`½ Σ (u u' − D)` in the sensors'.
"""

from __future__ import annotations

import numba
import numpy as np

from kalman_baselines.arrays import Array
from kalman_baselines.core.caching import cached_njit


@numba.njit(nogil=True, error_model="numpy")
def _add(total: Array, left: Array, right: Array) -> Array:
    """Add `left' right` to `total`, and return it."""
    for k in range(len(left)):
        for i in range(left.shape[1]):
            if left[k, i] != 0:
                for j in range(right.shape[1]):
                    total[i, j] += left[k, i] * right[k, j]
    return total


@numba.njit(nogil=True, error_model="numpy")
def _times(left: Array, right: Array) -> Array:
    """Return `left' right`."""
    return _add(np.zeros((left.shape[1], right.shape[1])), left, right)


def _backward(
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

    `factors` and `white` come from `loops.innovations`, which explains the other arguments.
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


backward = cached_njit(_backward, nogil=True, error_model="numpy")
