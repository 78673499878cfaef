"""Bounds for a column that moves with a bounded acceleration, or a bounded jerk.

A spline through the readings is one way in which the column may have moved. Bounds that hold for it are
therefore never contradicted by the log. Its knots are as far apart as they can be while it still follows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from setvalued.arrays import Array
from setvalued.files.starting.draft import Draft, rounded_up, state_names
from setvalued.identification.plant import chain, least_error, memory

#: The stamps between two knots.
SPACINGS = (4, 8, 16, 32, 64)
#: A spline follows the readings while their deviation from it is at most this many times the least.
FOLLOWING = 1.3
SUFFIXES = ("", "_rate", "_acceleration")


def motion_draft(y: Array, seconds: Array | None, order: int, margin: float, names: Sequence[str]) -> Draft:
    """Give each column `order` states: itself and its rates, per second, or per row without `seconds`."""
    times = np.arange(len(y), dtype=float) if seconds is None else seconds
    columns, n = len(names), len(names) * order
    bounds = np.array([_bounds(times, values, order, memory(n)) for values in y.T]) * margin * 1.001
    bounds = np.vectorize(rounded_up)(bounds, 2)
    firsts = [values[~np.isnan(values)][0] for values in y.T]
    return Draft(
        state_names(names, SUFFIXES[:order]),
        order,
        np.kron(firsts, np.eye(order)[0]) + 0.0,
        bounds[:, :order].ravel(),
        chain(columns, order) + np.eye(n) * (seconds is None),
        np.zeros((n, 0)),
        np.eye(n)[:, order - 1 :: order],
        np.zeros(columns),
        bounds[:, order],
        bounds[:, order + 1],
        continuous=seconds is not None,
    )


def _bounds(times: Array, values: Array, order: int, rows: int) -> list[float]:
    """Return bounds on the distance from the first reading, on `order` derivatives, and on the error."""
    seen = ~np.isnan(values)
    t, y = times[seen], values[seen] - values[seen][0]
    stamps = np.unique(t)
    gap = float(np.median(np.diff(stamps))) if len(stamps) > 1 else 1.0
    found = [_spline(t / gap, y, stamps / gap, spacing, order) for spacing in SPACINGS]
    splines = [spline for spline in found if spline] or [(0.0, [0.0] * (order + 1), np.abs(y).max())]
    least = min(deviation for deviation, _, _ in splines)
    _, sizes, error = [spline for spline in splines if spline[0] <= FOLLOWING * least][-1]
    error = max(error, least_error(values)) if error else abs(values[seen][0]) / 100 or 1.0
    # The motion must outgrow the error within so many rows, or older rows would matter for ever.
    rows = min(rows, len(stamps))
    sizes[order] = max(sizes[order], error * math.factorial(order) / rows**order)
    lead = (t[0] - times[0]) / gap  # Before its first reading, the spline goes on without noise.
    for i in range(order):
        sizes[i] = sum(sizes[j] * lead ** (j - i) / math.factorial(j - i) for j in range(i, order))
        sizes[i] += error / rows**i + sizes[order]
    return [*(size / gap**i for i, size in enumerate(sizes)), error]


def _spline(
    t: Array, y: Array, stamps: Array, spacing: int, order: int
) -> tuple[float, list[float], float] | None:
    """Return the readings' deviation from a spline, bounds on its derivatives, and the largest error."""
    from scipy.interpolate import BSpline
    from scipy.linalg import solveh_banded

    pieces = max(len(stamps) // spacing, 1)
    if len(stamps) < 2 * (pieces + order) and (pieces > 1 or len(stamps) <= order + 1):
        return None
    knots = stamps[np.linspace(0, len(stamps) - 1, pieces + 1).round().astype(int)]
    knots = np.pad(knots, order, "edge")
    # SciPy's own least-squares spline takes time that is quadratic in the knots.
    basis = BSpline.design_matrix(t, knots, order)
    gram = basis.T @ basis
    band = np.array([np.pad(gram.diagonal(k), (k, 0)) for k in range(order, -1, -1)])
    band[-1] *= 1 + 1e-12  # Any spline will do, so stamps that nearly coincide may cost it some fit.
    spline = BSpline(knots, solveh_banded(band, basis.T @ y), order)
    errors = y - spline(t)
    # A spline lies within the range of its coefficients.
    sizes = [float(np.abs((spline.derivative(i) if i else spline).c).max()) for i in range(order + 1)]
    return math.sqrt(errors @ errors / (len(y) - pieces - order)), sizes, float(np.abs(errors).max())
