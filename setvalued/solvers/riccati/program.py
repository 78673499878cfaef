"""The programs of some stages as one CVXPY problem, for users to read, change or solve."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from setvalued.arrays import Array
from setvalued.solvers.riccati.conic import as_banded


def as_problem(stages: Array, row: int) -> cp.Problem:
    """Return the search for the multipliers of every side of one row. Its objective sums the widths.

    Each side has a column of multipliers y for the equations ``E v = f``. They cancel the states, and the
    bound is ``y'f`` plus the norm of what they leave on each ball.
    """
    banded = as_banded(stages, row)
    size, noises = banded.spans.shape[1], len(banded.singles) + banded.cones[:, 2].sum()
    costs = np.array([banded.objective(row, sign * axis) for axis in np.eye(size) for sign in (-1, 1)]).T
    units = np.abs(costs).max(axis=0)
    y = cp.Variable((len(banded.f), 2 * size), name="multipliers")
    rest = costs / units - banded.E.T @ y
    bounds: Any = banded.f @ y + cp.sum(cp.abs(rest[banded.singles[:, 0]]), axis=0)
    for first, _, count in banded.cones:
        bounds += cp.norm(rest[first : first + count], axis=0)
    return cp.Problem(cp.Minimize(units @ bounds), [rest[noises:] == 0])
