"""Derivatives of a plain function, by central differences that choose their own step."""

from __future__ import annotations

import numpy as np

from kalman_baselines.arrays import Array
from kalman_baselines.models.maps import Map
from kalman_baselines.tolerances import EPSILON

#: Where each step lies between the longest and the shortest, on a logarithmic scale.
_LADDER = np.linspace(0, 1, 10)[:, None]


@np.errstate(all="ignore")
def jacobian(function: Map, point: Array, spread: Array) -> tuple[Array, Array]:
    """Return the value and the Jacobian at a point whose entries have the deviations `spread`.

    No one step suits both a range of metres between coordinates of millions and an angle under a vague
    prior. So a ladder of steps is tried, and each entry takes the one with the least estimated error.
    None is longer than a deviation, unless rounding forces it. At the edge of the function's domain the
    difference is one-sided.
    """
    n, size = len(point), np.maximum(np.abs(point), spread)
    size = np.where(size > 0, size, 1)
    near = np.where(spread > 0, spread, 1e-6 * size)
    longest = np.clip(near, 1e6 * EPSILON * size, size / 10)
    shortest = np.maximum(1e-7 * np.minimum(near, 1), 1e3 * EPSILON * np.abs(point))
    steps = (point + longest * (shortest / longest) ** _LADDER) - point
    offsets = (steps * np.eye(n)[:, None, :]).reshape(n, -1)
    values = function.function(point[:, None] + np.hstack([np.zeros((n, 1)), offsets, -offsets]))
    value = function.require_finite(values[:, 0], "the estimate")
    probes = values[:, 1:].reshape(len(value), 2, len(_LADDER), n).swapaxes(0, 1)
    inside = np.isfinite(probes)
    ahead, behind = np.where(inside, probes, value[:, None, None])
    spans = steps * inside.sum(axis=0)

    slopes = function.wrapped(ahead - behind) / spans
    rounding = 2 * EPSILON * (np.abs(ahead) + np.abs(behind)) / spans
    change = np.abs(slopes[:, 1:] - slopes[:, :-1])
    # Long steps can agree by chance, as on the flat tail of a function. Shorter ones then contradict them.
    doubt = np.fmax.accumulate((change - 1e3 * rounding[:, 1:])[:, ::-1], axis=1)[:, ::-1]
    error = np.maximum(change, doubt) + rounding[:, 1:]
    best = np.where(np.isnan(error), np.inf, error).argmin(axis=1) + 1
    result = slopes[np.arange(len(value))[:, None], best, np.arange(n)]
    return value, function.require_finite(
        np.where(np.isfinite(result) | (spread > 0), result, 0), "points near the estimate"
    )
