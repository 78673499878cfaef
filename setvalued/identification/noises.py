"""Share a fit's errors out between the plant and its sensors.

Bounds alone cannot tell the two apart: a log fits a quiet plant with a bad sensor as well as the reverse. So
the likeliest Gaussian deviations come first, and the bounds are the cheapest that lie above those.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sparse
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded
from scipy.optimize import linprog, minimize

from setvalued.arrays import Array
from setvalued.identification.plant import Plant

#: Of a long log, some stretches are used that have about this many states in all, and at least so many rows.
MOST_STATES, FEWEST_ROWS, STRETCHES = 3_000, 400, 4
#: The bounds are chosen for a narrow forecast of this many rows.
HORIZON = 30
#: No bound is less than this many deviations. Uniform noise has √3.
LEAST_DEVIATIONS = 1.5
#: Deviations are sought within these factors of the one-step error.
RANGE = (1e-4, 1e2)


class Noises:
    """Every noise of some rows as ``target + matrix x``, where x is the states' distance from `Plant.follow`.

    There is one kind of noise for each state, and then one for each column. `misfit` is −2 log likelihood at
    the likeliest `deviations`, plus a charge for each number in the plant (Schwarz, 1978). The rows
    are sampled as for a model with so many `states`.
    """

    def __init__(self, plant: Plant, y: Array, u: Array, states: int | None = None) -> None:
        self.plant, (order, A, B, drift) = plant, plant
        n, columns, x = len(A), y.shape[1], plant.follow(y, u)
        errors = x[1:] - x[:-1] @ A.T - u[:-1] @ B.T - drift
        rows = sampled_rows(len(y) - order + 1, states or n)
        moves, seen = np.flatnonzero(np.diff(rows) == 1), ~np.isnan(y[rows]).ravel()
        errors = errors[rows[moves]]
        size = np.maximum(np.sqrt(np.mean(errors[:, order - 1 :: order] ** 2, axis=0)), 1e-9)
        unit, pick = size.repeat(order), sparse.eye_array(len(rows), format="csr")
        motion = sparse.kron(pick[moves + 1], np.eye(n)) - sparse.kron(pick[moves], A * unit / unit[:, None])
        readings = sparse.csr_array(sparse.kron(pick, np.eye(n)[::order]))[seen]
        self._matrix = sparse.vstack([motion, readings], format="csr")
        self._matrix.eliminate_zeros()
        self._target = np.append(errors / unit, np.zeros(seen.sum()))
        self._kinds = np.append(np.tile(np.arange(n), len(moves)), n + np.flatnonzero(seen) % columns)
        self._units = np.append(unit, size)
        self._bands = np.array(
            [_band(self._matrix[self._kinds == kind], 2 * n) for kind in range(n + columns)]
        )
        start = np.log(np.append(np.tile(0.2 ** np.arange(1, order + 1), columns), np.full(columns, 0.3)))
        limits, options = [np.log(RANGE)] * len(start), {"maxiter": 40, "eps": 1e-4, "ftol": 1e-6}
        best = minimize(self._misfit, start, method="L-BFGS-B", bounds=limits, options=options)
        self.deviations = np.exp(best.x) * self._units
        rescaling = np.log(self._units[self._kinds]).sum() - len(rows) * np.log(unit).sum()
        charge = np.log(len(rows)) * (np.count_nonzero(A) + np.count_nonzero(B))
        self.misfit = float(best.fun * seen.sum() ** 0.5 + 2 * rescaling + charge)

    def _misfit(self, logarithms: Array) -> float:
        """Integrate the states out. The result is scaled so that the search takes steps of a good size."""
        weights = np.exp(-2 * logarithms)
        band = np.tensordot(weights, self._bands, 1)
        band[0] += 1e-8 + 1e-14 * band[0]
        try:
            root = cholesky_banded(band, lower=True, check_finite=False)
        except LinAlgError:
            return 1e12
        each = weights[self._kinds]
        x = cho_solve_banded((root, True), self._matrix.T @ (each * self._target), check_finite=False)
        squares = each @ (self._target - self._matrix @ x) ** 2
        total = squares + 2 * np.log(root[0]).sum() + 2 * logarithms[self._kinds].sum()
        return float(total / np.count_nonzero(self._kinds >= len(self.plant.transition)) ** 0.5)

    def reach(self) -> Array:
        """Return how much each unit of each bound widens each column's forecast, ``(columns, kinds)``."""
        effects = np.abs(self.plant.responses(HORIZON))
        return np.hstack([effects.sum(axis=0), 2 * np.eye(effects.shape[1])])

    def radii(self, floors: Array) -> Array:
        """Return a bound on each kind of noise that these rows obey, for the narrowest forecast."""
        least = np.maximum(LEAST_DEVIATIONS * self.deviations, floors)
        reach, (count, states) = self.reach(), self._matrix.shape
        prices = (reach / (reach @ least)[:, None]).sum(axis=0) * self._units
        own = sparse.csr_array((np.ones(count), (np.arange(count), self._kinds)), (count, len(least)))
        found = linprog(
            np.append(np.zeros(states), prices / prices.max()),
            sparse.block_array([[self._matrix, -own], [-self._matrix, -own]]),
            np.append(self._target, -self._target),
            bounds=[(None, None)] * states + [(bound, None) for bound in least / self._units],
            method="highs-ipm",
            options={"time_limit": 30},
        )
        # These are only proportions. Their common scale is found from every row, and checked.
        return np.maximum(found.x[states:] * self._units, least) if found.success else least


def sampled_rows(rows: int, states: int) -> np.ndarray:
    """Return all rows, or those of a few stretches that are spread over a long log."""
    length = max(MOST_STATES // states, FEWEST_ROWS) // STRETCHES
    if rows <= length * STRETCHES:
        return np.arange(rows)
    return np.unique(np.linspace(0, rows - length, STRETCHES).astype(int)[:, None] + np.arange(length))


def _band(matrix: sparse.csr_array, width: int) -> Array:
    """Return the lower band of ``matrix' matrix``."""
    gram = matrix.T @ matrix
    return np.array([np.append(gram.diagonal(-k), np.zeros(k)) for k in range(width)])
